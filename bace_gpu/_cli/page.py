"""Pieces of a self-contained HTML page. Plain strings are always escaped."""

import html
from collections.abc import Iterable, Sequence

from .._report.charts import Chart
from .svg import svg

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem; margin-bottom: .2rem } h2 { font-size: 1.25rem; margin-top: 2.2rem }
header p, figcaption, .note { color: #545d68; font-size: .92rem } header p { margin-top: 0 }
.answer { background: #eef5fb; border-left: 4px solid #0b61a4; padding: .3rem 1.1rem }
figure { margin: 1rem 0 } svg { width: 100% }
.table { overflow: auto; max-height: 38rem; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #dde2e7 }
th { position: sticky; top: 0; background: #fff; vertical-align: bottom }
.settings td, .settings th { text-align: left }
summary { cursor: pointer; font-weight: 600; margin: .5rem 0 }
"""


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *children: object, kind: str = "") -> Markup:
    inside = "".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children)
    attribute = f' class="{kind}"' if kind else ""
    return Markup(f"<{name}{attribute}>{inside}</{name}>")


def table(columns: dict[str, Sequence[object]], kind: str = "") -> Markup:
    head = tag("tr", *(tag("th", name) for name in columns))
    rows = (tag("tr", *(tag("td", c) for c in row)) for row in zip(*columns.values(), strict=True))
    return tag(
        "div", tag("table", tag("thead", head), tag("tbody", *rows), kind=kind), kind="table"
    )


def figure(chart: Chart, title: str, caption: str) -> Markup:
    return tag("figure", Markup(svg(chart, title)), tag("figcaption", caption))


def document(title: str, body: Iterable[Markup]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,">{tag("title", title)}<style>{_STYLE}</style></head>\n'
        "<body>\n" + "\n".join(body) + "\n</body></html>\n"
    )
