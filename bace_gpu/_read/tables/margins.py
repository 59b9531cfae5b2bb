"""Whether a table's first row or column holds labels, or only numbers the frames or the runs."""

import math

import numpy as np

from ..._data.persistence import Share, agreement
from .evidence import SURE, counts_up, is_clock
from .table import Array, Table


def may_be_numbering(first: Array) -> bool:
    """Whether it counts up, or rises evenly for too long to be chance."""
    if len(first) < SURE:
        return len(first) > 1 and counts_up(first)
    return is_clock(first) and bool((first[1:] > first[:-1]).all())


def chance_of_labels(first: Array, second: Array, highest: float, stay: Share) -> float:
    """How likely real first frames are to agree so little with the second ones.

    Runs are often started one from each state, so that counting up alone proves nothing.
    """
    same, pairs = agreement(first, second)
    if len(first) >= SURE:
        if may_be_numbering(second):
            return 1.0
        return float(first[-2] <= highest and same > max(1, pairs * stay.rate / 2))
    rate = (stay.same + 1) / (stay.pairs + 2)
    return sum(math.comb(pairs, k) * rate**k * (1 - rate) ** (pairs - k) for k in range(same + 1))


def may_number_frames(table: Table) -> bool:
    """Whether a first line that is too short to be a clock for sure counts up all the same."""
    top = table.blocks[0][0]
    return bool(
        table.lines and not table.header and table.height > 1 and len(top) > 2
    ) and counts_up(top)


def begin_with_lengths(table: Table) -> bool:
    """Whether each line starts with the number of labels that follow on it."""
    pairs = zip(table.blocks, table.widths - 1, strict=True)
    if table.height < 2 or not all((block[:, 0] == size).all() for block, size in pairs):
        return False
    above_all = all((block[:, 1:] < table.widths.min() - 1).all() for block in table.blocks)
    return table.usual_width > SURE and (above_all or len(set(table.widths)) > 1)


def has_numeric_header(table: Table) -> bool:
    """Whether the first line counts up and stands above a column of frame numbers or times."""
    if table.header or table.height < 3 or not table.lines:
        return False
    top, below = table.blocks[0][0], table.below_first_row()
    if not counts_up(top):
        return False
    first_column = below.column(0)
    if len(top) == below.width - 1:  # as pandas and R write it with spaces
        return counts_up(first_column)
    if len(top) != below.width or len(top) == 1 or not is_clock(first_column):
        return False
    return not np.isclose(first_column[0] - top[0], first_column[1] - first_column[0], rtol=0.45)


def has_stray_top(table: Table) -> bool:
    """Whether the first line gives the table's size, or is above all the labels that follow."""
    top = table.blocks[0][0]
    if table.header or table.height <= SURE or not table.lines:
        return False
    below = table.below_first_row()
    sized = len(top) <= 2 and top[0] == below.height
    if sized and len(top) != below.usual_width:
        return True
    if not (sized or (len(top) > 2 and len(np.unique(top)) == len(top) == below.width)):
        return False
    return all(not (block >= top.min()).any() for block in below.blocks)
