"""Taking the trajectories out of a table: along its rows, wrapped, or down its columns."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ..._base.errors import InputError
from ..._data.trajectories import is_time_column
from ..options import spelt
from ..runs import UNWEIGHTED, WEIGHTS, RunInfo, Runs, phrase, timed_infos
from . import numbering, patterns
from .cells import plain_name
from .headed import HeadedTable
from .headings import Role, time_rank
from .table import GAP_ADVICE, Array, Table

# A step of the time may differ by this share from the usual one, since printed times are rounded.
_ROUNDING = 0.45
_KEPT_APART = "the runs {!r} and {!r} were kept apart, although {why}; name them alike to join them"
_JOINED = (
    "line {} is blank or a comment, and the frames around it were joined; write -1 for a missing "
    f"frame, and split runs with {spelt('lengths')}"
)


def along_rows(headed: HeadedTable, may_ask: bool = False) -> Runs:
    if any(n > 0 for n in headed.table.texts):
        raise headed.ask_for_column(headed.numeric, "its rows hold text, and are no trajectories")
    first, how, starts, infos = headed.numeric[0], "one a row", np.empty(0, np.int64), [RunInfo()]
    if headed.has_time_row():
        times = headed.table.first_row[first:]
        starts = np.flatnonzero(times[1:] <= times[0]) + 1
        infos = timed_infos("".join(headed.table.row_names()[:1]), times, starts)
        headed.doubts.append(numbering.DROPPED.format("row"))
        headed.table, how = headed.table.below_first_row(), f"{how}, below a row of times"
    else:
        numbering.drop_frame_numbers(headed, may_ask)
    table = headed.table
    if first == 0 and table.usual_width > 1:
        if headed.options.header is not False and numbering.begin_with_lengths(table):
            first, how = 1, f"{how}, after its length"
        elif numbering.numbers_runs(headed, "column", table.column(0), table.column(1), may_ask):
            first, how = 1, f"{how}, after its number"
    if first and table.width == 2 and table.height > 1:
        raise InputError("its columns are the time and the state; read it without a layout")
    rows = [_without_padding(table, row[first:], n, first) for n, row in enumerate(table.rows())]
    found = Runs([], how.removeprefix("one a row, ") if len(rows) == 1 else how, [])
    for row, name in itertools.zip_longest(rows, table.row_names()):
        _add(found, row, starts, [info._replace(name=name) for info in infos] if name else infos)
    return found


def wrapped(headed: HeadedTable) -> Runs:
    table = headed.table
    if table.texts or headed.index is not None:
        raise InputError("its rows have names or numbers, and are not one wrapped trajectory")
    cells = np.concatenate([section.ravel() for section in table.sections])
    if not np.isfinite(cells).all():
        cells = np.concatenate([_without_padding(table, r, n) for n, r in enumerate(table.rows())])
    headed.doubts += [_JOINED.format(line) for line in table.interruptions().values()][:1]
    return Runs([cells], f"wrapped over {table.height:,} lines", [RunInfo()])


def down_columns(
    headed: HeadedTable, labels: list[int], runs: Sequence[int] = (), times: Sequence[int] = ()
) -> Runs:
    """The columns of `labels`, split where a column of `runs` changes or a time starts again."""
    table, titles = headed.table, headed.titles()
    runs = [n for n in runs if n not in labels]
    times = [n for n in times or _time_columns(headed) if n not in {*labels, *runs}]
    times.sort(key=lambda n: time_rank(titles[n]))
    # Where a heading names the time, another column that rises and falls splits nothing.
    if times and time_rank(titles[times[0]]) < 2 and times[0] in headed.with_role(Role.TIME):
        times = [n for n in times if headed.roles[n] is Role.TIME]
    if not (runs or times or headed.is_chosen):
        _refuse_unnamed_runs(headed, labels)
    table.check_short_lines()
    order, new_run, names = group_runs(table, runs, timed=bool(times))
    starts, infos = new_run, [RunInfo(name) for name in names]
    if times:
        starts, infos = _split_by_time(headed, labels, times, order, new_run, names)
    elif order is None:
        inside = (line for row, line in table.interruptions().items() if row not in starts)
        headed.doubts += map(_JOINED.format, itertools.islice(inside, 1))
    headed.doubts += _similar_names(names)
    weights = (n for n in headed.other_than(*labels) if WEIGHTS.fullmatch(titles[n]))
    if any(np.ptp(table.column(n)) > 0 for n in weights):
        headed.doubts.append(UNWEIGHTED)

    where = f"in column {headed.option_for(labels[0])!r}" if table.width > 1 else ""
    how = ["one a column" if len(labels) > 1 else where]
    how += ["beside the time"] * (bool(times) and len(starts) == len(new_run))
    how += [f"split by column {headed.option_for(n, True)!r}" for n in runs if len(new_run)]
    how += ["split where the time starts again"] * (len(starts) > len(new_run))
    found = Runs([], phrase(*how), [])
    for number in labels:
        if len(labels) == 1 or order is not None:
            cells = _complete(table, number, order, GAP_ADVICE)
        else:
            cells = _without_padding(table, table.column(number), column=number)
        if cells.base is not None and len(labels) < table.width:
            cells = cells.copy()  # or it would keep the whole table alive
        title = titles[number] if len(labels) > 1 else ""
        own = [info._replace(name=phrase(title, info.name or "")) for info in infos if title]
        _add(found, cells, starts, own or infos)
    return found


def _add(found: Runs, cells: Array, starts: Array, infos: list[RunInfo]) -> None:
    """Adds the trajectories into which `starts` cut these cells."""
    ends = [*starts[starts < len(cells)].tolist(), len(cells)] if len(starts) else [len(cells)]
    found.trajectories.extend(cells[start:end] for start, end in itertools.pairwise([0, *ends]))
    found.infos.extend(infos[: len(ends)])


def _time_columns(headed: HeadedTable) -> list[int]:
    """The columns of times, or else row numbers that run like one."""
    table = headed.table
    times = headed.time_columns() if table.width > 1 else []
    if headed.is_chosen:  # a heading alone is then no reason to split
        times = [n for n in times if patterns.is_time(table.column(n), least=2)]
    if times or headed.index is None:
        return times
    return [0] if is_time_column(table.column(0)) or patterns.is_time(table.column(0)) else []


def _refuse_unnamed_runs(headed: HeadedTable, labels: list[int]) -> None:
    for number in set(range(headed.table.width)) - set(labels):
        if patterns.names_runs(headed.table.column(number)):
            column = headed.option_for(number, with_runs=True)
            raise InputError(
                f"column {column!r} may tell runs apart: if so, give "
                f"{spelt('run_column', column)}; if not, {_option_to_take(headed, labels)}"
            )


def _option_to_take(headed: HeadedTable, labels: list[int]) -> str:
    """The option that takes these columns, whatever the others hold."""
    if len(labels) > 1:
        return spelt("layout", "columns")
    return spelt("column", headed.option_for(labels[0]))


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
    by_column = [
        [words[int(code)] if words else f"{code:.15g}" for code in codes[firsts].tolist()]
        for codes, words in named
    ]
    return order, starts, list(map("/".join, zip(*by_column, strict=True)))


def _similar_names(names: Sequence[str | None]) -> list[str]:
    """A warning if two runs' names differ only in case, spacing or zeros, as `wt_1` and `WT 01`."""
    seen: dict[str, str] = {}
    for name in dict.fromkeys(filter(None, names)):
        key = unicodedata.normalize("NFKC", plain_name(name)).casefold()
        key = re.sub(r"(?<![\d.])0+(?=\d)|(?<=[^\W\d])[ _.-]+|[ _.-]+(?=[^\W\d])", "", key)
        if (other := seen.setdefault(re.sub("[ _-]", " ", key), name)) != name:
            return [_KEPT_APART.format(other, name, why="their names are nearly the same")]
    return []


def _split_by_time(
    headed: HeadedTable,
    labels: list[int],
    columns: list[int],
    order: Array | None,
    new_run: Array,
    names: Sequence[str | None],
) -> tuple[Array, list[RunInfo]]:
    """The rows at which trajectories start. The first of the `columns` gives them their times."""
    table, titles = headed.table, headed.titles()
    times = [_complete(table, number, order) for number in columns]
    restarts, faults = zip(*(_follow(table, own, order, new_run) for own in times), strict=True)
    if (fault := next(filter(None, faults), "")) and not headed.is_chosen:
        raise InputError(
            f"{fault}; space the frames evenly, with -1 for a missing one, or take every line as "
            f"the next frame with {_option_to_take(headed, labels)}"
        )
    if fault and (table.width > 2 or headed.options.column is None):
        headed.doubts.append(f"{fault}, and the frames were taken as evenly spaced")
    starts = np.unique(np.concatenate([new_run, *restarts]))
    for number, own in zip(columns, restarts, strict=True):
        is_best = time_rank(titles[number]) == time_rank(titles[columns[0]]) < 2
        if is_best and not len(own) and len(starts) > len(new_run):
            headed.doubts.append(
                f"it was split where a time starts again, but {titles[number]!r} goes on"
            )
    own_names = [names[run] for run in np.searchsorted(new_run, [0, *starts], "right").tolist()]
    infos = timed_infos(titles[columns[0]], times[0], starts, own_names)
    # Where other runs start their time again, one that goes on from the last may be misspelt.
    rises = times[0][new_run].astype(np.float64) - times[0][new_run - 1]
    goes_on = np.flatnonzero((rises > 0) & np.isclose(rises, max(info.step for info in infos)))
    if len(goes_on) and (rises < 0).any():
        headed.doubts.append(_KEPT_APART.format(*names[goes_on[0] :], why="the time goes on"))
    return starts, infos


def _follow(table: Table, times: Array, order: Array | None, new_run: Array) -> tuple[Array, str]:
    """The rows at which the time starts again or goes back, and its first uneven step, if any."""

    def place(frame: int) -> str:
        return table.place(frame if order is None else order[frame])

    steps = np.full(len(times), np.nan)  # from the frame before; NaN at the start of a run
    np.subtract(times[1:], times[:-1], out=steps[1:], dtype=np.float64)
    steps[new_run] = np.nan
    stalls = np.flatnonzero(steps <= 0)
    first_of_run = np.append(0, new_run)[np.searchsorted(new_run, stalls, side="right")]
    again = (times[stalls] == times[first_of_run]) & (steps > 0).any()
    restarts = stalls[again | (steps[stalls] < 0)]
    steps[stalls[again]] = np.nan
    firsts = np.flatnonzero(np.isnan(steps))
    ends = np.append(firsts[1:], len(times))
    low, high = np.fmin.reduceat(steps, firsts), np.fmax.reduceat(steps, firsts)
    for run in np.flatnonzero((low <= 0) | (high > 1.51 * low)):  # as 0.25 rounds to 0.2 or 0.3
        own = steps[firsts[run] + 1 : ends[run]]
        usual = np.quantile(own[own > 0], 0.5, method="lower") if high[run] > 0 else np.inf
        if len(odd := np.flatnonzero(~(np.abs(own / usual - 1) < _ROUNDING))):
            at = int(firsts[run] + 1 + odd[0])
            before, after, where = times[at - 1], times[at], f"at frame {at} ({place(at)})"
            if before == after:
                return restarts, f"the time {after:.10g} is repeated {where}"
            where += f", where the usual step is {usual:g}" if high[run] > 0 else ""
            return restarts, f"the time goes from {before:.10g} to {after:.10g} {where}"
    if np.fmax.reduce(low) > 1.51 * np.fmin.reduce(high):
        fine, coarse = np.nanargmin(high), np.nanargmax(low)
        return restarts, (
            f"the run from {place(firsts[fine])} has a time step of {high[fine]:g}, and the "
            f"run from {place(firsts[coarse])} a step of {low[coarse]:g}"
        )
    return restarts, ""


def _without_padding(table: Table, cells: Array, row: int | None = None, column: int = 0) -> Array:
    """A column, or a `row` from `column` on, without the missing cells at its end."""
    if cells.dtype.kind != "f":
        return cells
    cells = cells[: len(cells) - int(np.argmax(~np.isnan(cells[::-1])))]
    if not (finite := np.isfinite(cells)).all():
        at = int(np.argmin(finite))
        place = (at, column) if row is None else (row, column + at)
        raise table.bad_cell(*place, GAP_ADVICE)
    return cells


def _complete(table: Table, number: int, order: Array | None, advice: str = "") -> Array:
    """A column in which no cell may be missing."""
    cells = table.column(number)
    if cells.dtype.kind == "f" and not (finite := np.isfinite(cells)).all():
        raise table.bad_cell(int(np.argmin(finite)), number, advice)
    return cells if order is None else cells[order]
