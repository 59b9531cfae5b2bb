"""The vote of many lumpings for one consensus.

One lumping is the first reference. In each round, every lumping's macrostates are matched with the
reference's, and each state then goes to the macrostate in which most lumpings put it.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.machine import require_memory
from .._data.lumping import Labels, renumber
from .cuts import Totals
from .overlaps import Overlaps, Votes, sizes

_START_CANDIDATES = 16
_MAX_ROUNDS = 30  # the vote can cycle; it has then long stopped improving
_WHOLE_POPULATION = 2.0**60  # populations are whole numbers, so that overlaps are exact


class Outcome(NamedTuple):
    """As in `Consensus`, for the columns of the lumpings."""

    labels: Labels
    membership: sparse.csr_array
    confidence: NDArray[np.float64]
    stability: NDArray[np.float64]
    voted: NDArray[np.bool_]  # for each lumping: whether it shares a state with the result
    n_unplaced: int  # states that voters hold, but only in macrostates without a match


def vote(
    lumpings: NDArray[np.signedinteger],
    totals: Totals,
    k: int,
    keep: NDArray[np.bool_],
    threads: int = 1,
    fixed: Labels | None = None,
) -> Outcome | None:
    """`lumpings` has a row of labels for each replicate, each with exactly k macrostates.

    Only the states in `keep` get a label. None, if no lumping has k macrostates among them. With
    `fixed` labels the vote changes none, and only tells how sure they are.
    """
    count, n = lumpings.shape
    n_bytes = 12 * count * min(n, k * k) + 12 * n * min(count, k) + 48 * count * k
    require_memory(n_bytes, f"a consensus of {k:,} macrostates", "lower k")
    # A state that is never left has no population, but should still settle a tie.
    shares = totals.populations / max(totals.populations.sum(), 1e-300) + 1e-15
    weights = np.rint(shares * _WHOLE_POPULATION).astype(np.int64)
    labels = _start(lumpings, weights, k, keep) if fixed is None else fixed
    if labels is None:
        return None
    overlaps, votes = Overlaps(lumpings, weights, k, threads), Votes(lumpings, k, threads)
    for _ in range(_MAX_ROUNDS):
        overlaps.follow(labels)
        winners = votes.recount(overlaps.matches)
        if fixed is not None:
            break
        labels = np.where(keep & (winners >= 0), winners, labels)
        if len(empty := np.flatnonzero(sizes(labels, k) == 0)):
            membership = _membership(votes, _holders(lumpings, totals, overlaps), keep)
            _refill(labels, empty, membership, overlaps.reference)
        if np.array_equal(labels, overlaps.reference):
            break
    else:
        overlaps.follow(labels)  # the stability is that of the labels that are given

    voted, holders = _voted(overlaps), _holders(lumpings, totals, overlaps)
    shared, joint = overlaps.shared_and_joint()
    stability = (shared / np.maximum(joint, 1)).sum(axis=0) / np.count_nonzero(voted)
    membership, placed = _membership(votes, holders, keep), np.flatnonzero(labels >= 0)
    confidence = np.zeros(len(labels))
    confidence[placed] = membership[placed, labels[placed]]
    final, order = renumber(labels) if fixed is None else fixed, np.arange(k)
    order[final[placed]] = labels[placed]
    n_unplaced = int(np.count_nonzero(keep & (labels < 0) & (holders > 0)))
    return Outcome(final, membership[:, order], confidence, stability[order], voted, n_unplaced)


def _start(
    lumpings: NDArray[np.signedinteger], weights: NDArray[np.int64], k: int, keep: NDArray[np.bool_]
) -> Labels | None:
    """Of the first few, the lumping that agrees best with the others.

    A macrostate that shares no state with the start can hardly enter the result, as a rare basin
    would not. So the candidates that leave the fewest such macrostates go first.
    """
    masked = (np.where(keep, labels, -1) for labels in lumpings)
    whole = (labels for labels in masked if sizes(labels, k).all())
    candidates = np.array(list(islice(whole, _START_CANDIDATES)), lumpings.dtype)
    if not len(candidates):
        return None
    overlaps = Overlaps(candidates, weights, k, threads=1)

    def merit(index: int) -> tuple[int, int]:
        overlaps.follow(candidates[index].astype(np.int64))
        agreement = overlaps.shared_and_joint()[0].sum(axis=1).tolist()
        return -overlaps.count_unrelated(), sum(agreement) - agreement[index]

    return candidates[max(range(len(candidates)), key=merit)].astype(np.int64)


def _voted(overlaps: Overlaps) -> NDArray[np.bool_]:
    """A lumping of other states altogether says nothing about these."""
    return overlaps.matches.max(axis=1) >= 0


def _holders(
    lumpings: NDArray[np.signedinteger], totals: Totals, overlaps: Overlaps
) -> NDArray[np.int64]:
    return totals.holders - (lumpings[~_voted(overlaps)] >= 0).sum(axis=0)


def _membership(
    votes: Votes, holders: NDArray[np.int64], keep: NDArray[np.bool_]
) -> sparse.csr_array:
    """A macrostate without a match votes for none, but counts among the holders of its states."""
    table = votes.table()
    states = np.repeat(np.arange(len(holders)), np.diff(table.indptr))
    table.data = keep[states] * table.data / np.maximum(holders[states], 1)
    table.eliminate_zeros()
    return table


def _refill(
    labels: Labels, empty: NDArray[np.intp], membership: sparse.csr_array, before: Labels
) -> None:
    """Give each empty macrostate the state that votes for it most, or else one that it had."""
    by_macrostate = membership.tocsc()
    n_states = sizes(labels, membership.shape[1])
    for macrostate in empty:
        entries = slice(*by_macrostate.indptr[macrostate : macrostate + 2])
        claims = np.where(before == macrostate, 0.0, -1.0)
        claims[by_macrostate.indices[entries]] = by_macrostate.data[entries]
        can_spare = (labels >= 0) & (n_states[labels] > 1)
        state = np.argmax(np.where(can_spare, claims, -np.inf))
        n_states[labels[state]] -= 1
        labels[state] = macrostate
