"""Whether a table's first row or column holds labels, or only numbers the frames or the runs."""

import math
from dataclasses import replace

import numpy as np

from ..._base.errors import InputError
from ..._data.persistence import agreement
from ..options import spelt
from .headed import SETTLE_NUMBERING, HeadedTable
from .patterns import SURE, counts_up, is_time, may_be_numbering
from .table import Array, Table

DROPPED = "the first {} counts up, and was read as a header and not as labels"


def with_numeric_header(table: Table, header: bool | None) -> Table:
    """Makes a header of a first line of numbers, if the option or the lines below it say so."""
    if table.header or table.height < 2 or header is False:
        return table
    top, below = table.first_row, table.below_first_row()
    if header:
        only_first_column = counts_up(table.column(0)) and table.width > 1
        is_header = may_be_numbering(top) or not only_first_column
    else:
        is_header = bool(table.lines) and _numbers_timed_columns(top, below)
        if table.lines and not is_header and _is_unlike_labels(top, below):
            raise InputError(
                f"{table.place(0)} is unlike the labels below it; pass over it with "
                f"{spelt('header', True)}, or keep it with {spelt('header', False)}"
            )
    if not is_header:
        return table
    corner = [] if header else [""] * (below.width - len(top))
    return replace(below, header=corner + [f"{value:g}" for value in top])


def _numbers_timed_columns(top: Array, below: Table) -> bool:
    """Whether the first line counts up and stands above a column of frame numbers or times."""
    if below.height < 2 or not counts_up(top):
        return False
    times = below.column(0)
    if len(top) == below.width - 1:  # as pandas and R write it with spaces
        return counts_up(times)
    timed = len(top) == below.width > 1 and is_time(times)
    return timed and not np.isclose(times[0] - top[0], times[1] - times[0], rtol=0.45)


def _is_unlike_labels(top: Array, below: Table) -> bool:
    """Whether the first line gives the table's size, or is above all the labels that follow."""
    sized = len(top) <= 2 and top[0] == below.height
    if below.height < SURE or not (sized or 2 < len(np.unique(top)) == len(top) == below.width):
        return False
    is_above = not any((section >= top.min()).any() for section in below.sections)
    return is_above or (sized and len(top) != below.usual_width)


def begin_with_lengths(table: Table) -> bool:
    """Whether each line starts with the number of labels that follow on it."""
    if table.height < 2 or any((rows[:, 0] != rows.shape[1] - 1).any() for rows in table.sections):
        return False
    above_all = all((rows[:, 1:] < table.widths.min() - 1).all() for rows in table.sections)
    return table.usual_width > SURE and (above_all or table.is_ragged)


def drop_frame_numbers(headed: HeadedTable, may_ask: bool) -> None:
    """For runs in rows: a first line that counts up, and is too short to be the time for sure."""
    table, top = headed.table, headed.table.first_row
    bare = headed.options.header is None and table.lines and not table.header
    if bare and table.height > 1 and len(top) > 2 and counts_up(top):
        # Labels that persist hardly change at every frame.
        chance = (1 - headed.trend.across.rate) ** (len(top) - 1) if may_ask else 1
        if _decide(headed, "row", chance, may_ask and chance < 0.1):
            headed.table = table.below_first_row()


def drop_column_numbers(headed: HeadedTable, may_ask: bool = False) -> None:
    """For runs in columns: a first line that numbers the runs."""
    table = headed.table
    if table.height > 1 and not table.header and table.widths[0] == table.width:
        top, below = table.first_row, table.below_first_row()
        if len(top) == below.widths[0] and numbers_runs(
            headed, "row", top, below.first_row, may_ask
        ):
            headed.table = below


def numbers_runs(headed: HeadedTable, name: str, first: Array, second: Array, ask: bool) -> bool:
    """Whether the `first` cells of all runs, which are a row or a column, are only their numbers.

    Runs are often started one from each state, so that counting up alone proves nothing. Real
    first frames, though, mostly equal the `second` ones.
    """
    if headed.options.header is False or not may_be_numbering(first):
        return False
    if headed.options.header:
        return True
    stay = headed.trend.down if name == "row" else headed.trend.across
    same, pairs = agreement(first, second)
    if len(first) < SURE:
        p = (stay.same + 1) / (stay.pairs + 2)
        chance = sum(math.comb(pairs, k) * p**k * (1 - p) ** (pairs - k) for k in range(same + 1))
    else:
        labels = headed.label_cells()[1:, 1:]
        occur = not labels.size or first[-2] <= np.nanmax(labels, initial=0)
        chance = float(may_be_numbering(second) or (occur and same > max(1, pairs * stay.rate / 2)))
    if chance > 0.999 and len(first) == 2:
        return False
    # A table in columns is never the obvious reading, so there any doubt is asked about.
    return _decide(headed, name, chance, ask and chance < (0.999 if name == "row" else 0.1))


def _decide(headed: HeadedTable, name: str, chance_of_labels: float, ask: bool) -> bool:
    """Whether the first row or column is numbering. The user is told either way."""
    numbering = chance_of_labels < 0.01
    if ask and not numbering:
        raise InputError(f"its first {name} counts up; give {SETTLE_NUMBERING}")
    kept = f"the first {name} counts up, and was read as labels; give {SETTLE_NUMBERING}"
    headed.doubts.append(DROPPED.format(name) if numbering else kept)
    return numbering
