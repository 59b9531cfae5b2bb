"""Tables of whole numbers, sparse or full, in which compiled code moves amounts between columns.

Sums of whole numbers are exact, so no result depends on the order of the moves.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ._compiled_or_plain import inner


class Counters(NamedTuple):
    """Row r has `lengths[r]` entries from `starts[r]` on."""

    starts: NDArray[np.int64]
    lengths: NDArray[np.int32]
    columns: NDArray[np.int32]
    amounts: NDArray[np.int64]
    is_full: bool  # each row lists all columns in order, so that none need be searched for


def full_counters(n_rows: int, n_columns: int) -> Counters:
    starts = np.arange(n_rows, dtype=np.int64) * n_columns
    lengths = np.full(n_rows, n_columns, np.int32)
    columns = np.tile(np.arange(n_columns, dtype=np.int32), n_rows)
    return Counters(starts, lengths, columns, np.zeros(len(columns), np.int64), True)


def sparse_counters(room: NDArray[np.int64]) -> Counters:
    """For rows that never have more entries than their `room`. They are kept in no order."""
    ends, lengths = np.cumsum(room, dtype=np.int64), np.zeros(len(room), np.int32)
    columns, amounts = np.empty(ends[-1], np.int32), np.empty(ends[-1], np.int64)
    return Counters(ends - room, lengths, columns, amounts, False)


def as_sparse(table: Counters, n_columns: int) -> sparse.csr_array:
    if table.is_full:
        return sparse.csr_array(table.amounts.reshape(-1, n_columns))
    ends = np.append(0, np.cumsum(table.lengths))
    places = np.arange(ends[-1]) + np.repeat(table.starts - ends[:-1], table.lengths)
    entries = table.amounts[places], table.columns[places], ends
    return sparse.csr_array(entries, shape=(len(table.starts), n_columns))


@inner
def move(table: Counters, row: int, source: int, target: int, amount: int) -> None:
    """Move an amount from one column of a row to another. Column -1 is outside the table."""
    start = table.starts[row]
    if not table.is_full:
        _move_sparse(table, row, source, target, amount)
        return
    if source >= 0:
        table.amounts[start + source] -= amount
    if target >= 0:
        table.amounts[start + target] += amount


@inner
def _move_sparse(table: Counters, row: int, source: int, target: int, amount: int) -> None:
    start, columns, amounts = table.starts[row], table.columns, table.amounts
    end = start + table.lengths[row]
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
    table.lengths[row] = end - start
