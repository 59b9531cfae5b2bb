"""Trajectories that run down a table's columns, split where a run ends or the time starts again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.errors import InputError
from .table import Array, Table


class Columns(NamedTuple):
    """What each of a table's columns is for. Others are not read."""

    labels: Sequence[int]
    clocks: Sequence[int] = ()
    runs: Sequence[int] = ()


class Split(NamedTuple):
    trajectories: list[Array]
    by_run: bool
    by_time: bool
    uneven: str | None  # tells of the first step of the time that is not the usual one
    joined_at: int | None  # a blank line or a comment inside a trajectory


def split_columns(table: Table, columns: Columns) -> Split:
    check_lines(table)
    clocks = [_complete(table, number) for number in columns.clocks]
    order, new_run = _runs(table, columns.runs, timed=bool(clocks))
    starts, uneven = new_run, None
    for clock in clocks:
        restarts, fault = _follow(table, clock, order, new_run)
        starts, uneven = np.union1d(starts, restarts), uneven or fault
    trajectories = []
    for number in columns.labels:
        if len(columns.labels) == 1:
            labels = _complete(table, number)
        else:
            labels = without_padding(table, table.column(number), column=number)
        if order is not None:
            labels = _complete(table, number)[order]
        elif labels.base is not None and (clocks or len(columns.labels) < table.width):
            labels = labels.copy()  # or it would keep the whole table alive
        trajectories += np.split(labels, starts[starts < len(labels)])
    inside = (line for row, line in table.interruptions() if row not in starts)
    joined_at = None if clocks or order is not None else next(inside, None)
    return Split(trajectories, len(new_run) > 0, len(starts) > len(new_run), uneven, joined_at)


def without_padding(table: Table, cells: Array, row: int | None = None, column: int = 0) -> Array:
    """A column, or a `row` from `column` on, without the missing cells at its end."""
    if cells.dtype.kind != "f":
        return cells
    present = ~np.isnan(cells)
    cells = cells[: len(cells) - int(np.argmax(present[::-1]))]
    if not (finite := np.isfinite(cells)).all():
        at = int(np.argmin(finite))
        raise table.bad_cell(at, column) if row is None else table.bad_cell(row, column + at)
    return cells


def check_lines(table: Table) -> None:
    """Short lines may be those below the end of a column, if it is clear which cells they lack."""
    short_rows = np.diff(table.starts)[table.widths < table.width].sum()
    cut = short_rows == 1 and table.widths[-1] < table.width
    wider_below = table.widths[0] < table.width and len(table.header) < table.width
    if table.spaced or cut or wider_below or table.widths[0] < table.usual_width:
        table.check_rectangle()


def _complete(table: Table, number: int) -> Array:
    cells = table.column(number)
    if "" in table.texts.get(number, ()):
        cells = np.where(cells == table.texts[number].index(""), np.nan, cells)
    if cells.dtype.kind == "f" and not (finite := np.isfinite(cells)).all():
        raise table.bad_cell(int(np.argmin(finite)), number)
    return cells


def _runs(table: Table, columns: Sequence[int], timed: bool) -> tuple[Array | None, Array]:
    """The order that brings each run's rows together, if needed, and where new runs then start."""
    if not columns:
        return None, np.empty(0, np.int64)
    keys = np.column_stack([_complete(table, number) for number in columns])
    starts = np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1
    firsts = np.append(0, starts)
    _, seen, run = np.unique(keys[firsts], axis=0, return_index=True, return_inverse=True)
    # Without a time, a name that comes again after a long while may as well be another run's.
    if len(seen) == len(firsts) or not (timed or len(firsts) > len(keys) / 2):
        return None, starts
    first_seen = np.repeat(seen[run.ravel()], np.diff(firsts, append=len(keys)))
    order = np.argsort(first_seen, kind="stable")
    return order, np.flatnonzero(np.diff(first_seen[order])) + 1


def _follow(
    table: Table, clock: Array, order: Array | None, new_run: Array
) -> tuple[Array, str | None]:
    """Where the time starts again or goes back, and its first fault."""
    times = clock if order is None else clock[order]
    steps = np.subtract(times[1:], times[:-1], dtype=np.float64)
    within = np.ones(len(steps), np.bool_)
    within[new_run - 1] = False
    rises = steps[within & (steps > 0)]
    usual = float(np.median(rises, overwrite_input=True)) if len(rises) else np.inf
    odd = np.flatnonzero(within & ~((steps > 0.55 * usual) & (steps < 1.45 * usual))) + 1
    first_of_run = np.append(0, new_run)[np.searchsorted(new_run, odd, side="right")]
    again = (steps[odd - 1] <= 0) & (times[odd] == times[first_of_run]) & (len(rises) > 0)
    restarts = odd[again | (steps[odd - 1] < 0)]
    if again.all():
        return restarts, None
    at = int(odd[~again][0])
    before, after = times[at - 1], times[at]
    place = f"at frame {at} ({table.place(at if order is None else order[at])})"
    if before == after:
        return restarts, f"the time {after:.10g} is repeated {place}"
    step = f", where the usual step is {usual:g}" if len(rises) else ""
    return restarts, f"the time goes from {before:.10g} to {after:.10g} {place}{step}"


def column_number(table: Table, headings: list[str], wanted: int | str, skipped: int = 0) -> int:
    """By its heading, or by its place after the first `skipped` columns."""
    if isinstance(wanted, str):
        for same in (str, str.casefold):
            found = [n for n, heading in enumerate(headings) if same(heading) == same(wanted)]
            if len(found) == 1:
                return found[0]
        known = f"the headings are {', '.join(headings[:20])}" if headings else "it has no headings"
        problem = "several columns are" if found else "no column is"
        raise InputError(f"{problem} called {wanted!r}: {known}; give its place, counted from 0")
    if wanted + skipped >= table.width:
        besides = " besides the rows' names" if skipped else ""
        raise InputError(
            f"there is no column {wanted}: the table has {table.width - skipped}{besides}, "
            "counted from 0"
        )
    return wanted + skipped
