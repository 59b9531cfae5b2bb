"""The text files of the output folder."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._data.lumping import Labels
from .._lumpings.consensus import Consensus
from .._trees.tree import Tree
from .columns import columns_of
from .findings import Findings, Frame, Level


def of_tree(tree: Tree, ks: Iterable[int]) -> dict[str, str]:
    costs = zip(range(tree.most - 1, 0, -1), tree.scores.tolist(), strict=False)
    maps = {f"map{k}.dat": _labels(tree.spread(tree.cut(k))) for k in ks if tree.has_level(k)}
    return maps | {"bayesFactors.dat": "".join(f"{m} {cost:.9g}\n" for m, cost in costs)}


def of_levels(findings: Findings) -> dict[str, str]:
    tables: dict[str, str] = {}
    for level in findings.levels:
        tables |= of_lumping(level) | {f"macrostates{level.k}.csv": _macrostates(level)}
        if level.frames:
            tables[f"frames{level.k}.csv"] = _frames(level.frames)
    return tables


def of_lumping(level: Level) -> dict[str, str]:
    """The files with a line for each microstate."""
    tables = {f"labels{level.k}.dat": _labels(level.labels)}
    if level.refined is not None:
        tables[f"refined{level.k}.dat"] = _labels(level.refined)
    if level.consensus is not None:
        tables[f"consensus{level.k}.csv"] = _votes(level.consensus)
    return tables


def frame_columns(frames: Sequence[Frame]) -> dict[str, list[Any]]:
    """By heading. `run` and `time` are there only if an input has its own."""
    names = *Frame._fields, "run", "time"
    columns = {name: [getattr(frame, name) for frame in frames] for name in names}
    return {
        name: ["" if cell is None else cell for cell in cells]
        for name, cells in columns.items()
        if set(cells) != {None}
    }


def _frames(frames: Sequence[Frame]) -> str:
    columns = frame_columns(frames)
    columns["file"] = list(map(_inert, columns["file"]))
    if "run" in columns:
        columns["run"] = list(map(inert_text, columns["run"]))
    return csv_text({name: list(map(str, cells)) for name, cells in columns.items()})


def _labels(labels: Labels) -> str:
    lines = np.array([f"{label}\n" for label in range(-1, labels.max() + 1)], object)
    return "".join(lines[labels + 1].tolist())


def _votes(consensus: Consensus) -> str:
    # Most numbers may be unused, so their rows are made a stretch at a time.
    parts, start, n = ["state,macrostate,confidence\n"], 0, len(consensus.labels)
    for state in [*np.flatnonzero(consensus.labels >= 0).tolist(), n]:
        parts.append(",-1,0.000000\n".join([*map(str, range(start, state)), ""]))
        if state < n:
            parts.append(f"{state},{consensus.labels[state]},{consensus.confidence[state]:.6f}\n")
        start = state + 1
    return "".join(parts)


def _macrostates(level: Level) -> str:
    """Every column is always there; a figure that is not known is an empty cell."""
    unknown = np.full((2, level.k), np.nan)
    columns: dict[str, Any] = {"macrostate": np.arange(level.k)}
    for column in columns_of(level):
        columns[column.heading] = unknown[0] if column.values is None else column.values
        if name := column.interval_name:
            bounds = unknown if column.interval is None else column.interval
            columns[f"{name}_low"], columns[f"{name}_high"] = bounds
    return csv_text({heading: values.tolist() for heading, values in columns.items()})


def csv_text(columns: Mapping[str, Sequence[object]]) -> str:
    """Floats get six digits, and NaN an empty cell."""

    def cell(value: object) -> object:
        return value if not isinstance(value, float) else "" if value != value else f"{value:.6g}"

    text, rows = io.StringIO(), (map(cell, row) for row in zip(*columns.values(), strict=True))
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    return text.getvalue()


def inert_text(text: str) -> str:
    """Not a formula to a spreadsheet, which shows what follows an apostrophe as text."""
    return re.sub(r"^(?=\s*[=+@-])(?![+-][0-9.]+$)", "'", text)


def _inert(path: str) -> str:
    """The same file, under a name that a spreadsheet will not take for a formula."""
    return f"./{path}" if path.lstrip().startswith(tuple("=+-@")) else path
