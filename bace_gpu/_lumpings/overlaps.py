"""The two tables of a vote: the lumpings' overlaps with a reference, and each state's votes.

The reference is the consensus so far. Few of its labels change from one round to the next, so the
tables are updated for those alone.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._data.lumping import Labels
from ._compiled_or_plain import as_pointers, compiled
from .counters import as_sparse, full_counters, move, sparse_counters
from .cuts import in_chunks
from .matching import empty_scratch, match_rows

_STATES_IN_CACHE = 512  # whose votes are counted together
_MOST_FOR_FULL_VOTES = 64  # macrostates


def sizes(labels: NDArray[np.integer], k: int) -> NDArray[np.int64]:
    """The number of states in each macrostate."""
    return np.bincount(labels + 1, minlength=k + 1)[1:]


class Overlaps:
    """The population that each macrostate of each lumping shares with those of the reference.

    Attributes
    ----------
    reference : a label for each state; at first all are -1
    matches : shape (lumpings, k), the reference's macrostate for each of a lumping's, or -1
    """

    def __init__(
        self, lumpings: NDArray[np.signedinteger], weights: NDArray[np.int64], k: int, threads: int
    ) -> None:
        self._lumpings, self._weights, self._k, self._threads = lumpings, weights, k, threads
        count, n = lumpings.shape
        self.reference = np.full(n, -1, np.int64)
        self.matches = np.full((count, k), -1, np.int32)
        if k * k <= n:
            self._table = full_counters(count * k, k)
        else:  # a macrostate meets at most one other for each of its states
            self._table = sparse_counters(np.concatenate([sizes(labels, k) for labels in lumpings]))

    def follow(self, reference: Labels) -> None:
        """Take a new reference, and match each lumping with it."""
        changed = np.flatnonzero(reference != self.reference)
        changes = changed, self.reference[changed], reference[changed], self._weights[changed]
        self.reference, self.matches = reference, np.empty_like(self.matches)
        (count, n), k = self._lumpings.shape, self._k

        def work(start: int, end: int) -> None:
            arrays = self._lumpings, changes, self._table, self.matches, empty_scratch(k)
            _rematch(arrays, n, k, len(changed), start, end)

        in_chunks(work, count, len(changed) + 10 * k, self._threads)

    def count_unrelated(self) -> int:
        """How many of the lumpings' macrostates have no state that the reference holds."""
        return int(np.count_nonzero(np.diff(as_sparse(self._table, self._k).indptr) == 0))

    def shared_and_joint(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Shape (lumpings, k): the population in both, and in either, of each of the reference's
        macrostates and its match, among the states that both lumpings hold."""
        shared, joint = np.zeros((2, *self.matches.shape), np.int64)
        arrays, k = (self._table, self.matches, shared, joint), self._k
        in_chunks(partial(_measure, arrays, k), len(shared), 3 * k, self._threads)
        return shared, joint


class Votes:
    """For each state, how many lumpings put it in the match of each reference macrostate."""

    def __init__(self, lumpings: NDArray[np.signedinteger], k: int, threads: int) -> None:
        self._lumpings, self._k, self._threads = lumpings, k, threads
        count, n = lumpings.shape
        self._matches = np.full((count, k), -1, np.int32)
        is_small = k <= _MOST_FOR_FULL_VOTES
        self._table = (
            full_counters(n, k) if is_small else sparse_counters(np.full(n, min(count, k)))
        )

    def recount(self, matches: NDArray[np.int32]) -> Labels:
        """Each state's most frequent macrostate under new matches: the lowest of equals, or -1."""
        changed = np.flatnonzero((matches != self._matches).any(axis=1))
        n, k = self._lumpings.shape[1], self._k
        winners = np.empty(n, np.int64)
        arrays = self._lumpings, changed, self._matches, matches, self._table, winners
        in_chunks(partial(_recount, arrays, n, k, len(changed)), n, len(changed), self._threads)
        self._matches = matches
        return winners

    def table(self) -> sparse.csr_array:
        return as_sparse(self._table, self._k)


@compiled
def _rematch(
    arrays: tuple[object, ...], n: int, k: int, n_changes: int, start: int, end: int
) -> None:
    lumpings, (states, before, after, weights), table, matches, scratch = as_pointers(arrays)
    for index in range(start, end):
        labels = lumpings + index * n
        for change in range(n_changes):
            own = labels[states[change]]
            if own >= 0:
                move(table, index * k + own, before[change], after[change], weights[change])
        match_rows(table, index * k, k, matches + index * k, scratch)


@compiled
def _recount(
    arrays: tuple[object, ...], n: int, k: int, n_changed: int, start: int, end: int
) -> None:
    lumpings, changed, old_matches, new_matches, votes, winners = as_pointers(arrays)
    for first in range(start, end, _STATES_IN_CACHE):
        last = first + _STATES_IN_CACHE if first + _STATES_IN_CACHE < end else end
        for turn in range(n_changed):
            labels = lumpings + changed[turn] * n
            before, after = old_matches + changed[turn] * k, new_matches + changed[turn] * k
            for state in range(first, last):
                own = labels[state]
                if own >= 0 and before[own] != after[own]:
                    move(votes, state, before[own], after[own], 1)
    for state in range(start, end):
        winner, most = -1, 0
        for place in range(votes.starts[state], votes.starts[state] + votes.lengths[state]):
            column, count = votes.columns[place], votes.amounts[place]
            if count > most or (count == most and column < winner):
                winner, most = column, count
        winners[state] = winner


@compiled
def _measure(arrays: tuple[object, ...], k: int, start: int, end: int) -> None:
    table, matches, all_shared, all_joint = as_pointers(arrays)
    for index in range(start, end):
        shared, joint = all_shared + index * k, all_joint + index * k
        for row in range(index * k, index * k + k):
            match = matches[row]
            for place in range(table.starts[row], table.starts[row] + table.lengths[row]):
                column, amount = table.columns[place], table.amounts[place]
                joint[column] += amount
                if column == match:
                    shared[match] = amount
                elif match >= 0:
                    joint[match] += amount
