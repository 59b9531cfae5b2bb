"""The one place that decides how a table holds its trajectories.

Options come first, then headings, then columns that count up, then the lengths of the lines and
the direction in which labels persist. Clear evidence is followed. Evidence against the obvious
reading is an error that names the option which settles it. With none, each row is a trajectory,
and a warning says so.
"""

import itertools
import re
from dataclasses import replace

import numpy as np

from ..._base.errors import InputError, plural
from ..._data.counts import is_whole
from ..._data.persistence import (
    EVIDENT,
    HINT,
    OVERWHELMING,
    Persistence,
    Share,
    agreement,
    persistence,
)
from ..._data.trajectories import is_time_column
from ..files import ONE_LABEL_A_FRAME
from ..options import ReadOptions, spelt
from ..runs import Runs, pooled
from . import evidence, margins
from .edges import find_edges
from .headings import Role, is_series, role, series_role
from .sheet import Sheet
from .table import Array, Table

_NARROW = 10  # so few columns may each be something else
_LINE, _LONG_LINE = 25, 100  # labels that programs write on a line before they wrap it
_STATISTIC = re.compile(
    "mean|avg|aver|max|longest|std|frac|share|popul|percent|occup|size|count|members|frames|life"
    "|cent(er|re|roid)",
    re.IGNORECASE,
)
_MEMBERS = re.compile(r"\d+(,? \d+){2,}")

_ROWS, _COLUMNS, _WRAPPED = (spelt("layout", name) for name in ("rows", "columns", "wrapped"))


def trajectories_in(
    table: Table, options: ReadOptions, doubts: list[str], rows_expected: bool = False
) -> Runs:
    """`rows_expected` is for sources in which one trajectory a row is the convention."""
    with np.errstate(invalid="ignore"):  # unreadable cells are infinite
        sets = [_decide(_sheet(part, options, doubts), rows_expected) for part in table.sets()]
    return sets[0] if len(sets) == 1 else pooled(sets, f"from {len(sets):,} Grace sets")


def _sheet(table: Table, options: ReadOptions, doubts: list[str]) -> Sheet:
    table = table.trimmed()
    if options.header is None and margins.has_numeric_header(table):
        top = [f"{value:g}" for value in table.blocks[0][0]]
        below = table.below_first_row()
        table = replace(below, header=[""] * (below.width - len(top)) + top)
    elif options.header is None and margins.has_stray_top(table):
        raise InputError(
            f"{table.place(0)} is unlike the labels below it; pass over it with "
            f"{spelt('header', True)}, or keep it with {spelt('header', False)}"
        )
    elif options.header and not table.header and table.height > 1:
        top = table.blocks[0][0]
        only_first_column = evidence.counts_up(table.column(0)) and table.width > 1
        if margins.may_be_numbering(top) or not only_first_column:
            table = replace(table.below_first_row(), header=[f"{value:g}" for value in top])
    return Sheet(table, options, doubts)


def _decide(sheet: Sheet, rows_expected: bool) -> Runs:
    options, table = sheet.options, sheet.table
    _refuse_summary(sheet)
    if options.column is None:
        _refuse_one_hot(sheet)
    if options.column is not None or options.run_column is not None:
        return _by_chosen_columns(sheet)
    if options.layout == "rows" and len(sheet.numeric) > 1:
        return sheet.by_rows(_persistence(sheet).across)
    if options.layout == "wrapped":
        return sheet.wrapped()
    if options.layout is not None:
        return sheet.by_columns(_persistence(sheet).down)
    _refuse_edge_list(sheet)
    _refuse_named_states(sheet)
    if found := _by_headings(sheet):
        return found
    if len(sheet.numeric) == 1:
        _refuse_settings(sheet)
        return sheet.down(sheet.numeric)
    if table.height == 1:
        return sheet.by_rows(Share(0, 0))
    return _by_clocks(sheet) or _by_direction(sheet, rows_expected)


def _by_chosen_columns(sheet: Sheet) -> Runs:
    runs = sheet.chosen_runs()
    if (column := sheet.chosen_column()) is not None:
        labels = [column]
    else:
        others = [n for n in sheet.numeric if n not in {*runs, *sheet.clocks()}]
        labels = [n for n in sheet.with_role(Role.STATE) if n in others] or others
        if len(labels) != 1 and not is_series(sheet.named(labels)):
            raise sheet.ask_for_column(labels, "it is not clear which column holds the labels")
    sheet.drop_column_numbers(_persistence(sheet).down)
    return sheet.down(labels, runs)


def _refuse_edge_list(sheet: Sheet) -> None:
    edges = find_edges(sheet.table)
    if edges is None or (sheet.table.height == sheet.table.width and not edges.headed):
        return
    message = "this lists counts as from, to and count; read it without a lag"
    if not edges.headed:
        values = edges.table.padded()[:, edges.columns]
        if evidence.is_run_and_frame(values[:, 0], values[:, 1]):
            both = (
                f"{spelt('run_column', edges.columns[0])} and {spelt('column', edges.columns[2])}"
            )
            message += f". If its columns are run, frame and state instead, give {both}"
        elif not evidence.has_heavy_stays(values):
            message += f". If it holds trajectories instead, say so with {_ROWS} or {_COLUMNS}"
    raise InputError(message)


def _refuse_summary(sheet: Sheet) -> None:
    """A summary has statistics or lists of members, no time, and a name for each row."""
    table, roles = sheet.table, list(map(role, sheet.headings))
    statistics = any(map(_STATISTIC.search, sheet.headings))
    statistics |= any(_MEMBERS.fullmatch(words[0]) for words in table.texts.values() if words)
    states = [n for n, found in enumerate(roles) if found is Role.STATE and n not in table.texts]
    if table.height < 2 or not (statistics or len(states) > 1):
        return
    if len(states) == 1:
        keys = states
    else:
        keys = [n for n, words in table.texts.items() if statistics or not is_series(words)]
    if (chosen := sheet.chosen_column()) is not None or sheet.options.layout is not None:
        keys = [n for n in keys if n == chosen]
    keys = [n for n in keys if not evidence.repeats(table.column(n))]
    times = (table.column(n) for n, found in enumerate(roles) if found is Role.TIME)
    if keys and not any(evidence.is_clock(cells, least=2) for cells in times):
        raise InputError(
            f"this is a summary, with a line for each cluster or the like; {ONE_LABEL_A_FRAME}"
        )


def _refuse_one_hot(sheet: Sheet) -> None:
    table = sheet.table
    if len(sheet.numeric) < 2 or table.is_ragged or table.blocks[-1][-1, -1] not in (0, 1):
        return
    others = {*sheet.clocks(), *sheet.run_columns()}
    columns = [n for n in sheet.numeric if n not in others]
    if len(columns) > 1 and np.isin(table.blocks[-1][-1, columns], (0, 1)).all():
        values = table.padded()[int(sheet.has_time_row()) :, columns]
        for name, cells in ("column", values), ("row", values.T):
            if evidence.is_one_hot(cells):
                raise InputError(
                    f"it has a {name} for each state, with a 1 where the frame is in that state; "
                    f"{ONE_LABEL_A_FRAME}, which is the number of the {name} with the 1"
                )


def _refuse_named_states(sheet: Sheet) -> None:
    """Where the states are text, the numbers beside them are something else."""
    texts = sheet.table.texts
    if not texts or sheet.with_role(Role.STATE):
        return
    headed = [n for n in texts if sheet.headings and sheet.roles[n] is Role.STATE]
    times = sheet.with_role(Role.TIME)
    others = (sheet.table.column(n) for n in sheet.numeric if n not in times)
    only_times = len(sheet.numeric) < 3 and all(map(is_time_column, others))
    if headed or (only_times and (max(texts) > 0 or len(texts[0]) < sheet.table.height)):
        word = texts[(headed or sorted(texts))[-1]][0]
        raise InputError(f"states must be whole numbers, and not text such as {word!r}")


def _refuse_settings(sheet: Sheet) -> None:
    """Lines such as `lag 50` are no frames."""
    names, table = sheet.table.texts.get(0, []), sheet.table
    if len(names) == table.height and not is_series(names) and table.height < 100:
        raise sheet.ask_for_column(sheet.numeric, f"it lists named values, such as {names[0]!r}")
    if table.height == 1 and len(table.header) > 1 and not sheet.with_role(Role.STATE):
        raise InputError("it holds text and a single number, and no trajectory")


def _by_headings(sheet: Sheet) -> Runs | None:
    states, runs = sheet.with_role(Role.STATE), sheet.run_columns()
    others = [n for n in sheet.numeric if n not in {*runs, *sheet.with_role(Role.TIME)}]
    if len(sheet.numeric) == 1 and not runs:
        return None
    timed = bool(sheet.with_role(Role.TIME))
    if len(states) == 1 and not timed and evidence.is_clock(sheet.table.column(states[0])):
        problem = f"the column {sheet.headings[states[0]]!r} counts up, as in a table of states"
        raise sheet.ask_for_column([n for n in others if n not in states], problem)
    if len(states) == 1:
        spans = not timed and sheet.with_role(Role.COUNT) + sheet.with_role(Role.TO)
        if spans and sheet.table.height > 2 and np.diff(sheet.table.column(states[0])).all():
            raise sheet.ask_for_column(
                states, "no state repeats, as in a list of visits", " only if each line is a frame"
            )
        return sheet.down(states, runs)
    series = series_role(sheet.named(others))
    if series is Role.RUN or (series is Role.STATE and _are_independent(sheet, others)):
        if _persistence(sheet).for_rows < OVERWHELMING:
            return sheet.down(others, runs)
    elif len(states) > 1 and len(sheet.numeric) > 2:
        raise sheet.ask_for_column(states, "several columns may hold the labels")
    elif len(others) == 1 and runs and timed:
        return sheet.down(others, runs)
    return None


def _by_clocks(sheet: Sheet) -> Runs | None:
    """Tables in which all columns but one are the time or the run."""
    numeric, table = sheet.numeric, sheet.table
    if len(numeric) > 4 or table.usual_width < table.width:
        return None
    first = sheet.table.column(numeric[0])
    first = first[np.isfinite(first)] if first.dtype.kind == "f" else first
    if len(numeric) == 2 and (evidence.is_rough_clock(first) or is_time_column(first)):
        return sheet.down(numeric[1:], clocks=numeric[:1])
    clocks = [n for n in numeric if evidence.is_clock(sheet.table.column(n), least=3)]
    runs = [
        n
        for n, clock in itertools.product(numeric, clocks)
        if evidence.is_run_and_frame(sheet.table.column(n), sheet.table.column(clock))
    ]
    if not runs or table.height < evidence.SURE:
        clocks, runs = sheet.clocks(), []
    labels = [n for n in numeric if n not in {*clocks, *runs}]
    if len(labels) == 1 and table.height > len(numeric) + 1:
        return sheet.down(labels, runs[:1], clocks)
    return None


def _by_direction(sheet: Sheet, rows_expected: bool) -> Runs:
    table = sheet.table
    trend, size = _persistence(sheet), f"a table of {table.height:,} rows and {table.width} columns"
    tall = table.height > len(sheet.numeric)
    _refuse_count_matrix(sheet, rows_expected)
    if any(n > 0 for n in table.texts):
        raise sheet.ask_for_column(sheet.numeric, "it has columns of text, and no known headings")
    if table.height == 2 and sheet.has_time_row():
        return sheet.by_rows(trend.across)
    if trend.for_columns > (HINT if tall else EVIDENT):
        clear = trend.for_columns > OVERWHELMING and table.height >= _NARROW
        return _as_columns(sheet, trend, clear and not rows_expected)
    could_be_cut = table.usual_width == 3 or (tall and bool(sheet.clocks()))
    if table.usual_width < 3 or (could_be_cut and trend.for_rows < EVIDENT):
        table.check_rectangle()
    by_rows = trend.for_rows > EVIDENT or series_role(sheet.named(sheet.numeric)) is Role.TIME
    if tall and not by_rows:
        _refuse_unlike_columns(sheet, trend)
    if table.width == 2 and not rows_expected:
        raise sheet.ask(f"{size} is ambiguous", f"{_ROWS}, {_COLUMNS} or {spelt('column')}")
    if not rows_expected:
        _check_wrapping(sheet, trend)
    narrow = len(sheet.numeric) < _NARROW and table.height > 10 * len(sheet.numeric)
    if not (by_rows or rows_expected or _has_free_lengths(table) or table.texts):
        timed = tall and table.height > 4 and is_time_column(sheet.table.column(sheet.numeric[0]))
        if (narrow or timed or (tall and _has_holes(sheet))) and not table.is_ragged:
            raise sheet.ask(f"{size} is ambiguous", f"{_ROWS}, {_COLUMNS} or {spelt('column')}")
        sheet.doubts.append(
            f"nothing shows whether the rows or the columns of {size} are its trajectories, and "
            f"the rows were taken; say which with {_ROWS} or {_COLUMNS}"
        )
    return sheet.by_rows(trend.across, may_ask=trend.for_rows > EVIDENT)


def _as_columns(sheet: Sheet, trend: Persistence, clear: bool) -> Runs:
    sheet.check_lines()
    _refuse_unlike_columns(sheet, trend)
    labels = [n for n in sheet.numeric if n not in sheet.clocks()]
    if not _are_independent(sheet, labels):
        problem = "its columns change at the same frames, like several descriptions of one run"
        raise sheet.ask_for_column(labels, problem, f"; if each is a run, give {_COLUMNS}")
    if not clear or len(labels) < 3:
        one = f", or take one with {spelt('column')}" if len(labels) < _NARROW else ""
        rows = f"; if the rows are trajectories after all, give {_ROWS}"
        raise sheet.ask(
            "the table is ambiguous, and its labels persist down the columns",
            f"{_COLUMNS}{one}{rows if trend.for_columns < OVERWHELMING else ''}",
        )
    return sheet.by_columns(trend.down, may_ask=True)


def _refuse_unlike_columns(sheet: Sheet, trend: Persistence) -> None:
    """Columns that are all trajectories resemble each other."""
    labels = [n for n in sheet.numeric if n not in sheet.clocks()]
    names = sheet.named(labels)
    each = f"; if each is a trajectory, give {_COLUMNS}"
    if len(labels) < _NARROW:
        whole = [n for n in labels if is_whole(np.nan_to_num(sheet.table.column(n)))]
        if 0 < len(whole) < len(labels):
            raise sheet.ask_for_column(whole, "only some of its columns hold whole numbers")
    headed = bool(sheet.table.header) or trend.for_columns > HINT
    if headed and len(names) > 1 and not is_series(names) and not sheet.table.is_ragged:
        problem = f"its columns are named {', '.join(names[:8])}, and may not all be labels"
        raise sheet.ask_for_column(labels, problem, each)
    if trend.for_columns <= HINT:
        return
    first = sheet.table.column(labels[0])
    if evidence.names_runs(first) and (len(labels) == 2 or evidence.counts_runs(first)):
        runs = spelt("run_column", sheet.option_for(labels[0], with_runs=True))
        raise sheet.ask("its first column may number the runs", f"{runs} if it does{each}")
    for number in labels if len(labels) < _NARROW else ():
        cells = sheet.table.column(number)
        own = evidence.stays(cells)
        restless = own.rate < trend.down.rate / 3 and trend.down.above(own) > EVIDENT
        constant = len(labels) < 5 and len(cells) > 50 and own.rate == 1
        if restless or (constant and np.ptp(cells) == 0):
            problem = f"column {sheet.option_for(number)!r} is unlike the others"
            raise sheet.ask_for_column(labels, problem, each)


def _refuse_count_matrix(sheet: Sheet, rows_expected: bool) -> None:
    height, width = sheet.table.height, len(sheet.numeric)
    if abs(height - width) > 1 or sheet.table.usual_width < sheet.table.width:
        return
    values, side = sheet.table.padded()[:, sheet.numeric[0] :], min(height, width)
    margin = values[0] if height > width else values[:, 0]
    if height != width and not evidence.counts_up(margin):
        return
    by_convention = rows_expected or sheet.table.is_ragged or (height != width and side < 6)
    heavy = side > 1 and evidence.has_heavy_diagonal(values[-side:, -side:])
    corner = values[-side:, -side:]
    if heavy and side > 2 and 2 * corner.trace() > corner.sum():
        raise InputError(
            f"a square table ({side} by {side}) with so heavy a diagonal may be a count matrix, "
            "and is hardly trajectories; read it without a lag"
        )
    if heavy or (not by_convention and height >= width):
        raise sheet.ask(
            f"a square table ({side} by {side}) may be a count matrix, which needs no lag",
            f"{_ROWS} or {_COLUMNS} if it holds trajectories",
        )
    if rows_expected and height == width > 2 and _persistence(sheet).for_rows < HINT:
        sheet.doubts.append(
            f"each row of a square table ({side} by {side}) was read as a trajectory; if it is a "
            f"count matrix, read it without a lag, and if not, say so with {_ROWS}"
        )


def _check_wrapping(sheet: Sheet, trend: Persistence) -> None:
    """One trajectory written over many lines looks like many short ones."""
    table, width = sheet.table, sheet.table.usual_width
    if table.height < 3 or table.texts or sheet.index is not None:
        return
    starts, ends = sheet.row_ends()
    seams = agreement(ends[:-1], starts[1:])
    full_lines = np.diff(table.starts)[table.widths == table.width].sum()
    short_last = full_lines == table.height - 1 and table.widths[-1] < table.width
    broken = trend.across.above(seams) > EVIDENT
    if broken and seams.above(trend.chance) < EVIDENT and not (short_last and _is_small(table)):
        return  # a row has nothing to do with the end of the one before
    goes_on = evidence.continuation(starts, ends)
    short_lines = width <= _LINE and (bool(table.lines) or width < _NARROW)
    many = table.height > width
    if short_last and width <= _LONG_LINE:
        sign = f"all lines have {plural(width, 'label')} but the last, {table.place(full_lines)}"
        persists = trend.for_rows > HINT or trend.across.rate > 0.7
        expected = min(trend.across.rate / 2, 2 * trend.chance.rate)
        joined_up = table.height > 3 and persists and seams.rate > expected
        refuse = goes_on > HINT or (short_lines and (joined_up or (many and not persists)))
    elif goes_on > (HINT if short_lines and many else EVIDENT) and (table.lines or short_lines):
        sign, refuse = "each row goes on where the one before it ended", short_lines and many
    elif short_lines and (many or seams.above(trend.chance) > HINT):
        if broken or trend.for_rows < HINT:
            return
        sign = "the table is ambiguous: its rows are short, and may go on from each other"
        refuse = width < _NARROW and table.height > 10 * width
    else:
        return
    settle = f"{_WRAPPED} if they are one trajectory, or {_ROWS} if each is one"
    if refuse:
        raise sheet.ask(sign, settle)
    sheet.doubts.append(f"{sign}, and each was read as a trajectory; give {settle}")


def _is_small(table: Table) -> bool:
    """So few seams between short lines may all break by chance."""
    return table.height < _NARROW and table.width <= _LINE


def _has_free_lengths(table: Table) -> bool:
    """Lines that get longer again cannot be the ends of columns."""
    steps = np.diff(table.widths)
    is_triangle = len(steps) > 1 and (steps == 1).all()
    return bool((steps > 0).any() and not is_triangle)


def _has_holes(sheet: Sheet) -> bool:
    last: Array = sheet.table.blocks[-1][-1]
    missing = np.isnan(last.astype(np.float64))
    return bool((missing[:-1] & ~missing[1:]).any())


def _are_independent(sheet: Sheet, labels: list[int]) -> bool:
    columns = list(map(sheet.table.column, labels[:_NARROW]))
    pairs = itertools.combinations(columns, 2) if len(labels) < _NARROW else [columns[:2]]
    return not any(itertools.starmap(evidence.change_together, pairs))


def _persistence(sheet: Sheet) -> Persistence:
    return persistence(sheet.inner())
