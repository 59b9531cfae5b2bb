"""Sphinx's settings for `make docs`, which fails on any warning, such as a broken link."""

import bace_gpu

project = "bace_gpu"
release = bace_gpu.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4  # as GitHub makes them, so that one link works in both places
smartquotes = False  # they would turn the -- of an option into a dash

default_role = "code"  # docstrings put code in single backticks
autodoc_typehints = "none"  # the docstrings give the types in words
# Docstrings may describe several names in one entry, which only this style of list keeps together.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"  # it uses the reader's own fonts, and loads nothing from the network
html_title = f"{project} {release}"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def hide_constructors(app, kind, name, value, options, signature, returned):
    """Results come from functions, so their constructors are not public. `Ensemble`'s is."""
    if kind == "class" and value is not bace_gpu.Ensemble:
        return "", None
    return None


def skip_tuple_fields(app, kind, name, value, skip, options):
    """Python's own docstring for a field of a named tuple tells nothing."""
    return skip or str(value.__doc__).startswith("Alias for field number")


def setup(app):
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("autodoc-process-signature", hide_constructors)
