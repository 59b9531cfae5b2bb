"""Trajectories that run down a table's columns, split where a run ends or the time starts again."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..runs import RunInfo, phrase
from .cells import plain_name
from .table import GAP_ADVICE, Array, Table

# A step of the time may differ by this share from the usual one, since printed times are rounded.
_ROUNDING = 0.45


class Columns(NamedTuple):
    """What each of a table's columns is for. Others are not read."""

    labels: Sequence[int]
    clocks: Sequence[int] = ()  # the first gives the trajectories their times
    runs: Sequence[int] = ()


class Split(NamedTuple):
    trajectories: list[Array]
    infos: list[RunInfo]
    by_run: bool
    by_time: bool
    uneven: str | None  # tells of the first step of the time that is not the usual one
    joined_at: int | None  # a blank line or a comment inside a trajectory


class _Clock(NamedTuple):
    times: Array
    restarts: Array  # the rows at which the time starts again or goes back
    fault: str | None
    is_exact: bool  # whether all the steps of a run are equal


def split_columns(table: Table, columns: Columns, titles: Sequence[str]) -> Split:
    """`titles` has the heading and unit of each column."""
    check_lines(table)
    order, new_run, names = group_runs(table, columns.runs, timed=bool(columns.clocks))
    clocks = [_follow(table, number, order, new_run) for number in columns.clocks]
    starts = np.unique(np.concatenate([new_run, *(clock.restarts for clock in clocks)]))
    run_names = [names[run] for run in np.searchsorted(new_run, [0, *starts], "right").tolist()]
    if clocks:
        title, clock = titles[columns.clocks[0]], clocks[0]
        shared = timed_infos(run_names, title, clock.times, starts, clock.is_exact)
    else:
        shared = [RunInfo(name) for name in run_names]
    trajectories, infos = [], []
    for number in columns.labels:
        if len(columns.labels) == 1 or order is not None:
            labels = _complete(table, number, GAP_ADVICE)
        else:
            labels = without_padding(table, table.column(number), column=number)
        if order is not None:
            labels = labels[order]
        elif labels.base is not None and len(columns.labels) < table.width:
            labels = labels.copy()  # or it would keep the whole table alive
        ends = [*starts[starts < len(labels)].tolist(), len(labels)]
        trajectories += [labels[start:end] for start, end in itertools.pairwise([0, *ends])]
        own = shared[: len(ends)]
        if len(columns.labels) > 1 and titles[number]:
            own = [info._replace(name=phrase(titles[number], info.name or "")) for info in own]
        infos += own
    inside = (line for row, line in table.interruptions() if row not in starts)
    joined_at = None if clocks or order is not None else next(inside, None)
    uneven = next((clock.fault for clock in clocks if clock.fault), None)
    by_time = len(starts) > len(new_run)
    return Split(trajectories, infos, len(new_run) > 0, by_time, uneven, joined_at)


def timed_infos(
    names: Iterable[str | None], title: str, times: Array, starts: Array, is_exact: bool = False
) -> list[RunInfo]:
    """One for each stretch of the clock; `starts` are the rows at which the later ones begin."""
    firsts, ends = np.append(0, starts), np.append(starts, len(times))
    begin = times[firsts].astype(np.float64)
    steps = (times[ends - 1] - begin) / np.maximum(ends - firsts - 1, 1)
    kept = [None] * len(firsts) if is_exact else np.split(times.copy(), starts)
    return list(map(RunInfo, names, itertools.repeat(title), begin.tolist(), steps.tolist(), kept))


def similar_names(infos: Sequence[RunInfo]) -> list[str]:
    """A warning if two runs' names differ only in case, spacing or zeros, as `wt_1` and `WT 01`."""
    seen: dict[str, str] = {}
    for name in dict.fromkeys(info.name for info in infos if info.name):
        key = re.sub(r"(?<![\d.])0+(?=\d)", "", plain_name(name).casefold())
        key = re.sub(r"(?<=[^\W\d])[ _.-]+|[ _.-]+(?=[^\W\d])", "", key)
        if (other := seen.setdefault(re.sub("[ _-]", " ", key), name)) != name:
            return [
                f"the runs {other!r} and {name!r} were kept apart, although their names are "
                "nearly the same; if they are one run, spell them alike"
            ]
    return []


def without_padding(table: Table, cells: Array, row: int | None = None, column: int = 0) -> Array:
    """A column, or a `row` from `column` on, without the missing cells at its end."""
    if cells.dtype.kind != "f":
        return cells
    present = ~np.isnan(cells)
    cells = cells[: len(cells) - int(np.argmax(present[::-1]))]
    if not (finite := np.isfinite(cells)).all():
        at = int(np.argmin(finite))
        place = (at, column) if row is None else (row, column + at)
        raise table.bad_cell(*place, GAP_ADVICE)
    return cells


def check_lines(table: Table) -> None:
    """Short lines may be those below the end of a column, if it is clear which cells they lack."""
    short_rows = np.diff(table.starts)[table.widths < table.width].sum()
    cut = short_rows == 1 and table.widths[-1] < table.width
    wider_below = table.widths[0] < table.width and len(table.header) < table.width
    if table.spaced or cut or wider_below or table.widths[0] < table.usual_width:
        table.check_rectangle()


def _complete(table: Table, number: int, advice: str = "") -> Array:
    cells = table.column(number)
    if cells.dtype.kind == "f" and not (finite := np.isfinite(cells)).all():
        raise table.bad_cell(int(np.argmin(finite)), number, advice)
    return cells


def group_runs(
    table: Table, columns: Sequence[int], timed: bool
) -> tuple[Array | None, Array, Sequence[str | None]]:
    """The order that brings each run's rows together, where runs then start, and their names."""
    if not columns:
        return None, np.empty(0, np.int64), [None]
    named = [table.names(number) for number in columns]
    keys = np.column_stack([codes for codes, _ in named])
    order, starts = None, np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1
    firsts = np.append(0, starts)
    _, seen, run = np.unique(keys[firsts], axis=0, return_index=True, return_inverse=True)
    # Without a time, a name that comes again after a long while may as well be another run's.
    if len(seen) < len(firsts) and (timed or len(firsts) > len(keys) / 2):
        first_seen = np.repeat(seen[run.ravel()], np.diff(firsts, append=len(keys)))
        order = np.argsort(first_seen, kind="stable")
        starts = np.flatnonzero(np.diff(first_seen[order])) + 1
        firsts = order[np.append(0, starts)]
    parts = [
        [words[int(code)] if words else f"{code:.15g}" for code in codes[firsts].tolist()]
        for codes, words in named
    ]
    return order, starts, list(map("/".join, zip(*parts, strict=True)))


def _follow(table: Table, column: int, order: Array | None, new_run: Array) -> _Clock:
    """Go along a column of times, and find where it starts again and its first fault."""

    def place(frame: int) -> str:
        return table.place(frame if order is None else order[frame])

    times = _complete(table, column) if order is None else _complete(table, column)[order]
    steps = np.full(len(times), np.nan)  # from the frame before; NaN at the start of a run
    np.subtract(times[1:], times[:-1], out=steps[1:], dtype=np.float64)
    steps[new_run] = np.nan
    stalls = np.flatnonzero(steps <= 0)
    first_of_run = np.append(0, new_run)[np.searchsorted(new_run, stalls, side="right")]
    again = (times[stalls] == times[first_of_run]) & (steps > 0).any()
    restarts = stalls[again | (steps[stalls] < 0)]
    steps[stalls[again]] = np.nan
    firsts = np.flatnonzero(np.isnan(steps))
    low, high = np.fmin.reduceat(steps, firsts), np.fmax.reduceat(steps, firsts)
    clock = _Clock(times, restarts, None, not (high - low > 1e-6 * low).any())

    ends = np.append(firsts[1:], len(times))
    for run in np.flatnonzero((low <= 0) | (high > 1.51 * low)):  # as 0.25 rounds to 0.2 or 0.3
        own = steps[firsts[run] + 1 : ends[run]]
        usual = np.quantile(own[own > 0], 0.5, method="lower") if high[run] > 0 else np.inf
        if len(odd := np.flatnonzero(~(np.abs(own / usual - 1) < _ROUNDING))):
            at = int(firsts[run] + 1 + odd[0])
            before, after, where = times[at - 1], times[at], f"at frame {at} ({place(at)})"
            if before == after:
                return clock._replace(fault=f"the time {after:.10g} is repeated {where}")
            where += f", where the usual step is {usual:g}" if high[run] > 0 else ""
            return clock._replace(fault=f"the time goes from {before:.10g} to {after:.10g} {where}")
    if np.fmax.reduce(low) > 1.51 * np.fmin.reduce(high):
        fine, coarse = np.nanargmin(high), np.nanargmax(low)
        return clock._replace(
            fault=f"the run from {place(firsts[fine])} has a time step of {high[fine]:g}, and the "
            f"run from {place(firsts[coarse])} a step of {low[coarse]:g}"
        )
    return clock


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
