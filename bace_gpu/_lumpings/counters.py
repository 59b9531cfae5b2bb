"""Tables of whole numbers, sparse or full, that compiled code keeps up to date.

Sums are exact, so an amount that is taken out again is gone, and no result depends on the order of
the work.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ._compiled_or_plain import inner


class Tally(NamedTuple):
    """Row r has `lengths[r]` entries from `starts[r]` on."""

    starts: NDArray[np.int64]
    lengths: NDArray[np.int32]
    columns: NDArray[np.int32]
    amounts: NDArray[np.int64]
    is_full: bool  # each row lists all columns in order, so that none need be searched for


def full_tally(n_rows: int, n_columns: int) -> Tally:
    starts = np.arange(n_rows, dtype=np.int64) * n_columns
    lengths = np.full(n_rows, n_columns, np.int32)
    columns = np.tile(np.arange(n_columns, dtype=np.int32), n_rows)
    return Tally(starts, lengths, columns, np.zeros(len(columns), np.int64), True)


def sparse_tally(room: NDArray[np.int64]) -> Tally:
    """For rows that never have more entries than their `room`. They are kept in no order."""
    ends, lengths = np.cumsum(room, dtype=np.int64), np.zeros(len(room), np.int32)
    columns, amounts = np.empty(ends[-1], np.int32), np.empty(ends[-1], np.int64)
    return Tally(ends - room, lengths, columns, amounts, False)


def as_sparse(tally: Tally, n_columns: int) -> sparse.csr_array:
    if tally.is_full:
        return sparse.csr_array(tally.amounts.reshape(-1, n_columns))
    ends = np.append(0, np.cumsum(tally.lengths))
    places = np.arange(ends[-1]) + np.repeat(tally.starts - ends[:-1], tally.lengths)
    entries = tally.amounts[places], tally.columns[places], ends
    return sparse.csr_array(entries, shape=(len(tally.starts), n_columns))


@inner
def move(tally: Tally, row: int, source: int, target: int, amount: int) -> None:
    """Move an amount from one column of a row to another. Column -1 is outside the table."""
    start = tally.starts[row]
    if not tally.is_full:
        _move_sparse(tally, row, source, target, amount)
        return
    if source >= 0:
        tally.amounts[start + source] -= amount
    if target >= 0:
        tally.amounts[start + target] += amount


@inner
def _move_sparse(tally: Tally, row: int, source: int, target: int, amount: int) -> None:
    start, columns, amounts = tally.starts[row], tally.columns, tally.amounts
    end = start + tally.lengths[row]
    if source >= 0:
        place = start
        while columns[place] != source:
            place += 1
        amounts[place] -= amount
        if amounts[place] == 0:
            end -= 1
            columns[place], amounts[place] = columns[end], amounts[end]
    if target >= 0:
        place = start
        while place < end and columns[place] != target:
            place += 1
        if place == end:
            columns[end], amounts[end] = target, 0
            end += 1
        amounts[place] += amount
    tally.lengths[row] = end - start
