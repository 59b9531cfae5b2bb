"""Building blocks of a self-contained HTML page. Plain strings are always escaped."""

import html
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff;
       max-width: 48rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem; margin-bottom: .2rem } h2 { font-size: 1.25rem; margin: 2rem 0 .5rem }
h3 { font-size: 1rem; margin: 1rem 0 .2rem }
header p, figcaption, .note, small { color: #545d68; font-size: .9rem } header p { margin: 0 }
.answer { background: #eef5fb; border-left: 4px solid #0b61a4; padding: .8rem 1rem; margin: 1rem 0 }
.answer.doubtful { background: #fdf3e7; border-color: #c2570c }
.answer p { margin: .3rem 0 } .answer p:first-child { font-size: 1.2rem; font-weight: 600 }
.checks { list-style: none; padding: 0; margin: 0 }
.checks li { padding-left: 1.6rem; margin: .4rem 0 }
.checks li span { float: left; margin-left: -1.6rem; font-weight: 700; color: #545d68 }
.checks .passed span { color: #1a7f37 } .checks .failed span { color: #c2410c }
figure { margin: 1rem 0 } svg { display: block; width: 100%; max-width: 42rem; height: auto }
.table { overflow: auto; max-height: 38rem; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #dde2e7 }
td { white-space: nowrap } th { position: sticky; top: 0; background: #fff; vertical-align: bottom }
td small { display: inline-block; min-width: 7.2rem; margin-left: .3rem; text-align: left }
td i { display: inline-block; width: .7em; height: .7em; margin-right: .4em; border-radius: 50% }
.matrix { font-size: .85rem }
.matrix small { display: block; min-width: 0; text-align: right; font-size: .7rem }
.text td, .text th { text-align: left }
.text td:not(.number) { white-space: normal; overflow-wrap: anywhere; min-width: 6rem }
summary { cursor: pointer; font-weight: 600; margin: .5rem 0 }
@media (max-width: 34rem) {
  body { padding: 0 .6rem } table { font-size: .85rem } th, td { padding: .2rem .3rem }
  td small { display: block; min-width: 0; text-align: right; font-size: .72rem }
}
"""


class Markup(str):
    """Text that is HTML already."""


def join(*children: object) -> Markup:
    return Markup("".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children))


def tag(name: str, *children: object, kind: str = "") -> Markup:
    attribute = f' class="{kind}"' if kind else ""
    return Markup(f"<{name}{attribute}>{join(*children)}</{name}>")


def table(columns: Mapping[str, Sequence[object]], kind: str = "") -> Markup:
    head = tag("tr", *(tag("th", name) for name in columns))
    rows = (tag("tr", *map(_cell, row)) for row in zip_longest(*columns.values(), fillvalue=""))
    return tag(
        "div", tag("table", tag("thead", head), tag("tbody", *rows), kind=kind), kind="table"
    )


def _cell(value: object) -> Markup:
    return tag("td", value, kind="" if isinstance(value, str) else "number")  # which must not wrap


def note(*children: object) -> Markup:
    return tag("p", *children, kind="note")


def folded(title: str, *children: object) -> Markup:
    return tag("details", tag("summary", title), *children)


def document(title: str, body: Iterable[Markup]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,">{tag("title", title)}<style>{_STYLE}</style></head>\n'
        "<body>\n" + "\n".join(body) + "\n</body></html>\n"
    )
