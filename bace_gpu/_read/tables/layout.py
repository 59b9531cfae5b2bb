"""The one place that decides how a table holds its trajectories.

The rules in `_RULES` are tried in turn. Each gives the trajectories, or None if it does not apply.
Where a table could be read in two ways, a rule raises an error that names the option to give.
"""

import itertools
import re

import numpy as np

from ..._base.errors import InputError, plural
from ..._data.counts import is_whole
from ..._data.persistence import EVIDENT, HINT, OVERWHELMING, agreement
from ..._data.trajectories import is_time_column
from ..files import ONE_LABEL_A_FRAME
from ..options import ReadOptions, spelt
from ..runs import Runs, pooled
from . import patterns
from .edges import find_edges
from .extract import along_rows, down_columns, wrapped
from .headed import NARROW, HeadedTable
from .headings import Role, is_series, role, series_role
from .numbering import drop_column_numbers, with_numeric_header
from .table import Table

_LINE, _LONG_LINE = 25, 100  # labels that programs write on a line before they wrap it
_STATISTIC = re.compile(
    "(?i)mean|avg|aver|max|longest|std|frac|share|popul|percent|occup|size|count|members|frames"
    "|life|cent(er|re|roid)"
)
_MEMBERS = re.compile(r"\d+(,? \d+){2,}")
_ROWS, _COLUMNS, _WRAPPED = (spelt("layout", name) for name in ("rows", "columns", "wrapped"))


def trajectories_in(
    table: Table, options: ReadOptions, doubts: list[str], rows_expected: bool = False
) -> Runs:
    """`rows_expected` is for sources in which one trajectory a row is the convention."""
    found = []
    with np.errstate(invalid="ignore"):  # unreadable cells are infinite
        for one in table.sets():
            one = with_numeric_header(one.trimmed(), options.header)
            headed = HeadedTable(one, options, doubts, rows_expected)
            found.append(next(filter(None, (rule(headed) for rule in _RULES))))
    return found[0] if len(found) == 1 else pooled(found, f"from {len(found):,} Grace sets")


def _refuse_summary(headed: HeadedTable) -> None:
    """A summary has a line for each state or name, and no time."""
    table, roles = headed.table, [role(title) for title in headed.titles()]
    states = [n for n, found in enumerate(roles) if found is Role.STATE and n not in table.texts]
    statistics = any(map(_STATISTIC.search, headed.headings))
    statistics |= any(_MEMBERS.fullmatch(words[0]) for words in table.texts.values() if words)
    if len(states) == 1:
        numbered = len(headed.numeric) > 1 and patterns.is_time(table.column(states[0]))
        keys = states if statistics or (numbered and not headed.is_chosen) else []
    else:
        keys = [
            n for n, words in table.texts.items() if statistics or (states and not is_series(words))
        ]
    if headed.is_chosen:
        wanted = headed.options.column
        keys = [n for n in keys if wanted is not None and n == headed.find_column(wanted)]
    keys = [n for n in keys if table.height > 1 and not patterns.repeats(table.column(n))]
    times = (table.column(n) for n, found in enumerate(roles) if found is Role.TIME)
    if keys and not any(patterns.is_time(cells, least=2) for cells in times):
        raise InputError(
            f"this is a summary, with a line for each cluster or the like; {ONE_LABEL_A_FRAME}"
        )


def _refuse_one_hot(headed: HeadedTable) -> None:
    table, last = headed.table, headed.table.sections[-1][-1]
    if headed.options.column is not None or table.is_ragged or last[-1] not in (0, 1):
        return
    columns = headed.other_than(*headed.time_columns(), *headed.run_columns())
    if len(columns) > 1 and np.isin(last[columns], (0, 1)).all():
        values = table.padded()[int(headed.has_time_row()) :, columns]
        for name, cells in ("column", values), ("row", values.T):
            if patterns.is_one_hot(cells):
                raise InputError(
                    f"it has a {name} for each state, with a 1 where the frame is in that state; "
                    f"{ONE_LABEL_A_FRAME}, which is the number of the {name} with the 1"
                )


def _by_chosen_columns(headed: HeadedTable) -> Runs | None:
    column, run_column = headed.options.column, headed.options.run_column
    if column is None and run_column is None:
        return None
    runs = headed.run_columns() if run_column is None else [headed.find_column(run_column)]
    if column is None:
        others = headed.other_than(*runs, *headed.time_columns())
        labels = [n for n in headed.with_role(Role.STATE) if n in others] or others
        if len(labels) != 1 and not is_series(headed.named(labels)):
            raise headed.ask_for_column(labels, "it is not clear which column holds the labels")
    else:
        labels = [headed.find_column(column)]
        if words := headed.table.texts.get(labels[0]):
            raise InputError(f"column {column!r} holds text, such as {words[0]!r}, and no labels")
        if labels == runs and run_column is not None:
            raise InputError(f"column {column!r} cannot hold both the labels and the runs")
    drop_column_numbers(headed)
    return down_columns(headed, labels, runs)


def _by_chosen_layout(headed: HeadedTable) -> Runs | None:
    if headed.options.layout == "rows" and len(headed.numeric) > 1:
        return along_rows(headed)
    if headed.options.layout == "wrapped":
        return wrapped(headed)
    return _all_columns(headed) if headed.options.layout else None


def _all_columns(headed: HeadedTable, may_ask: bool = False) -> Runs:
    drop_column_numbers(headed, may_ask)
    runs = headed.run_columns() if headed.with_role(Role.STATE) else []
    labels = headed.other_than(*headed.time_columns(), *runs)
    return down_columns(headed, labels or headed.numeric, runs)


def _refuse_edge_list(headed: HeadedTable) -> None:
    edges = find_edges(headed.table)
    if edges is None or (headed.table.height == headed.table.width and not edges.headed):
        return
    message = "this lists counts as from, to and count; read it without a lag"
    if not edges.headed:
        values = edges.table.padded()[:, edges.columns]
        both = f"{spelt('run_column', edges.columns[0])} and {spelt('column', edges.columns[2])}"
        if patterns.is_run_and_frame(values[:, 0], values[:, 1]):
            message += f". If its columns are run, frame and state instead, give {both}"
        elif not patterns.has_heavy_stays(values):
            message += f". If it holds trajectories instead, say so with {_ROWS} or {_COLUMNS}"
    raise InputError(message)


def _refuse_named_states(headed: HeadedTable) -> None:
    """Where the states are text, the numbers beside them are something else."""
    texts = headed.table.texts
    if not texts or headed.with_role(Role.STATE):
        return
    states = [n for n in texts if headed.headings and headed.roles[n] is Role.STATE]
    others = map(headed.table.column, headed.other_than(*headed.with_role(Role.TIME)))
    only_times = len(headed.numeric) < 3 and all(map(is_time_column, others))
    if states or (only_times and (max(texts) > 0 or len(texts[0]) < headed.table.height)):
        word = texts[max(states or texts)][0]
        raise InputError(f"states must be whole numbers, and not text such as {word!r}")


def _by_headings(headed: HeadedTable) -> Runs | None:
    states, times = headed.with_role(Role.STATE), headed.with_role(Role.TIME)
    runs = headed.run_columns()
    if len(headed.numeric) == 1 and not runs:
        return None
    if len(states) == 1:
        spans = not times and headed.with_role(Role.COUNT) + headed.with_role(Role.TO)
        if spans and headed.table.height > 2 and np.diff(headed.table.column(states[0])).all():
            problem = "no state repeats, as in a list of visits"
            raise headed.ask_for_column(states, problem, " only if each line is a frame")
        return down_columns(headed, states, runs)
    others = headed.other_than(*runs, *times)
    series = series_role(headed.named(others))
    if series is Role.RUN or (series is Role.STATE and _are_independent(headed.table, others)):
        return down_columns(headed, others, runs) if headed.trend.for_rows < OVERWHELMING else None
    if len(states) > 1 and len(headed.numeric) > 2:
        raise headed.ask_for_column(states, "several columns may hold the labels")
    return down_columns(headed, others, runs) if len(others) == 1 and runs and times else None


def _by_single_line(headed: HeadedTable) -> Runs | None:
    """One column or one row of numbers. Lines such as `lag 50` are no frames."""
    names, table = headed.table.texts.get(0, []), headed.table
    if len(headed.numeric) > 1:
        return along_rows(headed) if table.height == 1 else None
    if len(names) == table.height < 100 and not is_series(names):
        raise headed.ask_for_column(headed.numeric, f"it lists named values, such as {names[0]!r}")
    if table.height == 1 and len(table.header) > 1 and not headed.with_role(Role.STATE):
        raise InputError("it holds text and a single number, and no trajectory")
    return down_columns(headed, headed.numeric)


def _by_times(headed: HeadedTable) -> Runs | None:
    """Tables in which all columns but one are the time or the run."""
    numeric, table = headed.numeric, headed.table
    if len(numeric) > 4 or table.usual_width < table.width:
        return None
    first = table.column(numeric[0])
    first = first[np.isfinite(first)] if first.dtype.kind == "f" else first
    if len(numeric) == 2 and patterns.may_be_time(first):
        return down_columns(headed, numeric[1:], times=numeric[:1])
    times = [n for n in numeric if patterns.is_time(table.column(n), least=3)]
    pairs = itertools.product(numeric, times)
    runs = [n for n, time in pairs if patterns.is_run_and_frame(*map(table.column, (n, time)))]
    if not runs or table.height < patterns.SURE:
        times, runs = headed.time_columns(), []
    labels = headed.other_than(*times, *runs)
    if len(labels) == 1 and table.height > len(numeric) + 1:
        return down_columns(headed, labels, runs[:1], times)
    return None


def _refuse_count_matrix(headed: HeadedTable) -> None:
    table, height, width = headed.table, headed.table.height, len(headed.numeric)
    if abs(height - width) > 1 or table.usual_width < table.width:
        return
    values, side = table.padded()[:, headed.numeric[0] :], min(height, width)
    if height != width and not patterns.counts_up(values[0] if height > width else values[:, 0]):
        return
    counts, square = values[-side:, -side:], f"a square table ({side} by {side})"
    heavy = side > 1 and patterns.has_heavy_diagonal(counts)
    problem = f"{square} may be a count matrix, which needs no lag"
    if heavy and side > 2 and 2 * counts.trace() > counts.sum():
        raise InputError(f"{problem}; with so heavy a diagonal, it is hardly trajectories")
    by_convention = headed.rows_expected or table.is_ragged or (height != width and side < 6)
    if heavy or (not by_convention and height >= width):
        raise headed.ask(problem, f"{_ROWS} or {_COLUMNS} if it holds trajectories")
    if headed.rows_expected and height == width > 2 and headed.trend.for_rows < HINT:
        headed.doubts.append(
            f"each row of {square} was read as a trajectory; if it is a count matrix, read it "
            f"without a lag, and if not, say so with {_ROWS}"
        )


def _by_persistence_in_columns(headed: HeadedTable) -> Runs | None:
    """Labels repeat along a trajectory, so those that repeat downwards run down the columns."""
    table, shown = headed.table, headed.trend.for_columns
    if any(n > 0 for n in table.texts):
        raise headed.ask_for_column(headed.numeric, "it has columns of text, and no known headings")
    if table.height == 2 and headed.has_time_row():
        return along_rows(headed)
    if shown <= (HINT if table.height > len(headed.numeric) else EVIDENT):
        return None
    table.check_short_lines()
    labels = headed.other_than(*headed.time_columns())
    _refuse_unlike_columns(headed, labels)
    if not _are_independent(table, labels):
        problem = "its columns change at the same frames, like several descriptions of one run"
        raise headed.ask_for_column(labels, problem, f"; if each is a run, give {_COLUMNS}")
    if shown <= OVERWHELMING or table.height < NARROW or headed.rows_expected or len(labels) < 3:
        one = f", or take one with {spelt('column')}" * (len(labels) < NARROW)
        rows = f"; if the rows are trajectories after all, give {_ROWS}" * (shown < OVERWHELMING)
        problem = "the table is ambiguous, and its labels persist down the columns"
        raise headed.ask(problem, f"{_COLUMNS}{one}{rows}")
    return _all_columns(headed, may_ask=True)


def _by_rows(headed: HeadedTable) -> Runs:
    """The obvious reading. If nothing bears it out, a warning says so."""
    table, shown, width = headed.table, headed.trend.for_rows, len(headed.numeric)
    size, tall = f"a table of {table.height:,} rows and {table.width} columns", table.height > width
    could_be_cut = table.usual_width == 3 or (tall and bool(headed.time_columns()))
    if table.usual_width < 3 or (could_be_cut and shown < EVIDENT):
        table.check_rectangle()
    is_clear = shown > EVIDENT or series_role(headed.named(headed.numeric)) is Role.TIME
    if tall and not is_clear:
        _refuse_unlike_columns(headed, headed.other_than(*headed.time_columns()))
    if not headed.rows_expected:
        question = headed.ask(f"{size} is ambiguous", f"{_ROWS}, {_COLUMNS} or {spelt('column')}")
        if table.width == 2:
            raise question
        _check_wrapping(headed)
        # Lines that get longer again cannot be the ends of columns, unless they form a triangle.
        steps = np.diff(table.widths)
        free_lengths = (steps > 0).any() and not (len(steps) > 1 and (steps == 1).all())
        if not (is_clear or free_lengths or table.texts):
            if tall and not table.is_ragged and _may_be_columns(headed):
                raise question
            headed.doubts.append(
                f"nothing shows whether the rows or the columns of {size} are its trajectories, "
                f"and the rows were taken; say which with {_ROWS} or {_COLUMNS}"
            )
    return along_rows(headed, may_ask=shown > EVIDENT)


_RULES = (
    _refuse_summary,
    _refuse_one_hot,
    _by_chosen_columns,
    _by_chosen_layout,
    _refuse_edge_list,
    _refuse_named_states,
    _by_headings,
    _by_single_line,
    _by_times,
    _refuse_count_matrix,
    _by_persistence_in_columns,
    _by_rows,
)


def _may_be_columns(headed: HeadedTable) -> bool:
    """Whether a tall table is very narrow, starts with a time, or has a column that ends early."""
    table, width = headed.table, len(headed.numeric)
    timed = table.height > 4 and is_time_column(table.column(headed.numeric[0]))
    missing = np.isnan(table.sections[-1][-1])
    narrow = width < NARROW and table.height > 10 * width
    return narrow or timed or bool((missing[:-1] & ~missing[1:]).any())


def _refuse_unlike_columns(headed: HeadedTable, labels: list[int]) -> None:
    """Columns that are all trajectories resemble each other."""
    table, trend, names = headed.table, headed.trend, headed.named(labels)
    each, persists = f"; if each is a trajectory, give {_COLUMNS}", trend.for_columns > HINT
    few = labels if len(labels) < NARROW else []
    whole = [n for n in few if is_whole(np.nan_to_num(table.column(n)))]
    if 0 < len(whole) < len(few):
        raise headed.ask_for_column(whole, "only some of its columns hold whole numbers")
    if (table.header or persists) and len(names) > 1 and not (is_series(names) or table.is_ragged):
        problem = f"its columns are named {', '.join(names[:8])}, and may not all be labels"
        raise headed.ask_for_column(labels, problem, each)
    if not persists:
        return
    first = table.column(labels[0])
    if patterns.names_runs(first) and (len(labels) == 2 or patterns.counts_runs(first)):
        runs = spelt("run_column", headed.option_for(labels[0], with_runs=True))
        raise headed.ask("its first column may number the runs", f"{runs} if it does{each}")
    for number in few:
        own = patterns.stays(cells := table.column(number))
        restless = own.rate < trend.down.rate / 3 and trend.down.above(own) > EVIDENT
        if restless or (
            len(labels) < 5 and len(cells) > 50 and own.rate == 1 and not np.ptp(cells)
        ):
            problem = f"column {headed.option_for(number)!r} is unlike the others"
            raise headed.ask_for_column(labels, problem, each)


def _check_wrapping(headed: HeadedTable) -> None:
    """One trajectory written over many lines looks like many short ones."""
    table, trend, width = headed.table, headed.trend, headed.table.usual_width
    if table.height < 3 or table.texts or headed.index is not None:
        return
    starts, ends = table.column(0), np.concatenate([rows[:, -1] for rows in table.sections])
    line_breaks = agreement(ends[:-1], starts[1:])  # how often a label persists across one
    broken = trend.across.above(line_breaks) > EVIDENT
    short_last = table.has_only_short_last_row
    too_few = short_last and table.height < NARROW and table.width <= _LINE  # to rule out chance
    if broken and line_breaks.above(trend.chance) < EVIDENT and not too_few:
        return  # a row has nothing to do with the end of the one before
    goes_on = patterns.continuation(starts, ends)
    short_lines = width <= _LINE and (bool(table.lines) or width < NARROW)
    many = table.height > width
    if short_last and width <= _LONG_LINE:
        sign = f"all lines have {plural(width, 'label')} but the last, {table.place(len(ends) - 1)}"
        persists = trend.for_rows > HINT or trend.across.rate > 0.7
        expected = min(trend.across.rate / 2, 2 * trend.chance.rate)
        joined_up = table.height > 3 and persists and line_breaks.rate > expected
        refuse = goes_on > HINT or (short_lines and (joined_up or (many and not persists)))
    elif goes_on > (HINT if short_lines and many else EVIDENT) and (table.lines or short_lines):
        sign, refuse = "each row goes on where the one before it ended", short_lines and many
    elif short_lines and (many or line_breaks.above(trend.chance) > HINT):
        if broken or trend.for_rows < HINT:
            return
        sign = "the table is ambiguous: its rows are short, and may go on from each other"
        refuse = width < NARROW and table.height > 10 * width
    else:
        return
    settle = f"{_WRAPPED} if they are one trajectory, or {_ROWS} if each is one"
    if refuse:
        raise headed.ask(sign, settle)
    headed.doubts.append(f"{sign}, and each was read as a trajectory; give {settle}")


def _are_independent(table: Table, labels: list[int]) -> bool:
    columns = list(map(table.column, labels[:NARROW]))
    pairs = itertools.combinations(columns, 2) if len(labels) < NARROW else [columns[:2]]
    return not any(itertools.starmap(patterns.change_together, pairs))
