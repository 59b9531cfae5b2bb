"""`bace-gpu contrast`: `contrast`, and a few lines on its result."""

import os
from argparse import Namespace

from .._base.errors import InputError
from .._contrast.contrast import contrast


def main(arguments: Namespace) -> int:
    options = vars(arguments).copy()
    del options["command"]
    systems = _by_name("--system", options.pop("system"))
    for key in "features", "coordinates", "topology":
        given = options[key] or []
        if len(given) > 1 or (given and given[0][0] in systems and given[0][1:]):
            options[key] = _by_name(f"--{key}", given)
        elif given:  # the same for all systems
            options[key] = given[0] if len(given[0]) > 1 else given[0][0]
    print(contrast(systems, **options))
    print(f"report: {arguments.output / 'report.html'}")
    return 0


def _by_name(flag: str, uses: list[list[str]]) -> dict[str, object]:
    """From each use of a flag, whose first word is a system's name."""
    found: dict[str, object] = {}
    for name, *files in uses:
        if not files or name in found:
            problem = "comes twice" if files else "needs files after the system's name"
            raise InputError(f"{flag} {name} {problem}")
        if os.path.isfile(name) and name not in files:  # as a name, that run would be lost
            raise InputError(f"{flag} needs the system's name first, and {name} is a file")
        found[name] = files if len(files) > 1 else files[0]
    return found
