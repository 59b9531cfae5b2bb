"""How a table holds a count matrix: as a square, or as a list of from, to and count."""

from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._data.counts import check_shape
from ..._data.persistence import persistence
from ..options import ReadOptions, spelt
from . import cells, patterns
from .edges import EDGES, edge_matrix, find_edges
from .headings import headings_of
from .patterns import counts_up
from .table import Array, Table

_EVERY_NUMBER = f"if every number is a count, give {spelt('header', False)}"


def matrix_in(table: Table, options: ReadOptions, doubts: list[str]) -> tuple[Any, str]:
    """The counts, not yet checked, and how they were found."""
    if len(table.sets()) > 1:
        raise InputError("it holds several Grace sets; for trajectories, give a lag (--lag)")
    declared = options.layout == "edges"
    edges = find_edges(table, declared)
    if declared and edges is None:
        raise InputError(f"{EDGES} needs three columns of numbers: from, to and count")
    if edges is None or not (declared or edges.headed):
        if options.header is None:
            _refuse_few_edges(table, edges is not None)
        if edges is None or edges.table.height <= 3 + (options.header is not None):
            return _square(table, options.header, doubts), ""
    headings, how = headings_of(table), "listed as from, to and count"
    if edges.headed and len(edges.columns) == 3 < sum(map(bool, headings)):
        how += f", in column {headings[edges.columns[2]]!r}"
    return edge_matrix(edges, options, doubts), how


def _refuse_few_edges(table: Table, like_edges: bool) -> None:
    """Up to three lines may be a matrix, and four a matrix under its states' numbers."""
    if table.height > 4 or set(table.widths) != {3} or table.header or table.texts:
        return
    values = table.padded()
    if table.height == 4 and counts_up(values[0]) and like_edges:
        raise InputError(
            f"it may list from, to and count ({EDGES}), or be a matrix of three states under "
            f"their numbers ({spelt('header', True)})"
        )
    states, counts = values[:, :2], values[:, 2]
    heavy = np.median(counts) > 3 or (counts[0] > 3 and states[0, 0] == states[0, 1])
    if 1 < table.height < 4 and states.max() <= 3 and counts.min() > 0 and heavy:
        raise InputError(f"it may list from, to and count: if so, give {EDGES}; {_EVERY_NUMBER}")


def _square(table: Table, header: bool | None, doubts: list[str]) -> Array:
    """The numbers without the row of column numbers and the column of row numbers."""
    if table.texts.keys() - {0}:
        raise InputError("it has columns of text, and is no count matrix")
    columns, rows = list(map(cells.plain_name, table.header)), table.row_names()
    top, *rest = table.sections
    if rest and len(top) == 1 and top.shape[1] == rest[0].shape[1] - 1 and counts_up(top[0]):
        columns, table = _texts(top[0]), table.below_first_row()
    table.check_rectangle()
    values = table.padded()[:, 1:] if rows else table.padded()
    if table.lines:
        columns, rows, values = _without_numbering(columns, rows, values, header)
    _check_size(table, columns, rows, values)
    if table.lines and header is not False and _has_totals(values):
        raise InputError(
            f"its last row and column hold totals; remove them from the table, or {_EVERY_NUMBER}"
        )
    if rows and len(columns) - len(values) in (0, 1):
        check_names(rows, columns[-len(values) :], doubts)
    return values


def _has_totals(values: Array) -> bool:
    if len(values) < 3 or values[-1, -1] != values[-1, :-1].sum() or not values[-1, -1]:
        return False
    return all(np.allclose(side[:-1].sum(axis=0), side[-1]) for side in (values, values.T))


def doubt_square(values: Array, doubts: list[str]) -> None:
    """As many trajectories as frames make a square too."""
    if len(values) < 10 or values.dtype.kind not in "iuf":
        return
    corner = values[:150, :150].astype(np.float64)
    trend = persistence(corner - 1)  # so that zeros, which persist in any matrix, are gaps
    if max(trend.for_rows, trend.for_columns) > 6 and not patterns.has_heavy_diagonal(corner):
        doubts.append(
            "its numbers repeat along its rows or columns like labels; if these are trajectories "
            "and no counts, give a lag (--lag)"
        )


def _without_numbering(
    columns: list[str], rows: list[str], values: Array, header: bool | None
) -> tuple[list[str], list[str], Array]:
    height, width = values.shape
    if height == width + 1 > 2 and (counts_up(values[0]) or rows[1:] == _texts(values[0])):
        return _texts(values[0]), rows[1:], values[1:]
    if width == height + 1 and not rows:
        if (counts_up(values[:, 0]) and (height > 1 or columns)) or (
            sorted(_texts(values[:, 0])) == sorted(columns[-height:])
        ):
            return columns, _texts(values[:, 0]), values[:, 1:]
    elif height == width and header:
        return _texts(values[0, 1:]), _texts(values[1:, 0]), values[1:, 1:]
    elif height == width and header is None:
        if height > 3 and counts_up(values[0, 1:]) and counts_up(values[1:, 0]):
            raise InputError(
                "its first row and column count up like state numbers; say whether they are with "
                "header=True or False (--header, --no-header)"
            )
        below_header = height > 1 and counts_up(values[0]) and not columns
        if below_header and values[1, 0] > 3 and patterns.has_heavy_diagonal(values[1:, :-1]):
            raise InputError(
                "its first row counts up like state numbers, and a row of counts is then missing; "
                f"is the file truncated? If not, and {_EVERY_NUMBER}"
            )
    return columns, rows, values


def _check_size(table: Table, columns: list[str], rows: list[str], values: Array) -> None:
    height, width = values.shape
    numbered = len(columns) > 1 and all(map(str.isdecimal, columns[1:]))
    cornered = columns[:1] == [""] or (numbered and width > 2 and not columns[0].isdecimal())
    if cornered and not rows and len(columns) == width:
        raise InputError("the table has a column of row numbers, but too few columns of counts")
    if (cornered or numbered) and len(columns) > width + 1 and (cornered or not table.spaced):
        raise InputError("the table has more headings than columns; is the file truncated?")
    if values.size == 1 and (rows or columns) and rows[-1:] != columns[-1:]:
        raise InputError("it holds text and a single number, and no count matrix")
    not_square = f"a count matrix must be square, and this has shape {values.shape}"
    if width == 3 and height > 3 and not rows:
        advice = f"if its columns are from, to and count, give {EDGES}"
        raise InputError(f"{not_square}; {advice}, and if it holds trajectories, a lag (--lag)")
    if table.lines and 1 < height < width and patterns.has_heavy_diagonal(values[:, :height]):
        raise InputError(f"{not_square}; is it truncated?")
    check_shape(values.shape)


def check_names(rows: list[str], columns: list[str], doubts: list[str]) -> None:
    both_count_up = _are_positions(rows) and _are_positions(columns)
    if rows != columns and set(rows) & set(columns) and not both_count_up:
        row, column = next(pair for pair in zip(rows, columns, strict=True) if pair[0] != pair[1])
        raise InputError(
            f"row {row!r} has the place of column {column!r}; rows and columns must list the same "
            "states in the same order"
        )
    if rows != columns and both_count_up:
        doubts.append(
            f"its rows are numbered from {rows[0]} and its columns from {columns[0]}, and both "
            "were taken to list the same states"
        )
    if all(map(str.isdecimal, rows)) and not _are_positions(rows):
        doubts.append(
            "the table's state numbers have gaps; states are numbered from 0 by their position"
        )


def _are_positions(names: list[str]) -> bool:
    return any(names == [str(first + i) for i in range(len(names))] for first in (0, 1))


def _texts(values: Array) -> list[str]:
    return [f"{value:.15g}" for value in values.tolist()]
