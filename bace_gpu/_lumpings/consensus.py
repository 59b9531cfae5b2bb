"""The vote of many lumpings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.lumping import Labels, renumber

_START_CANDIDATES = 16
_MAX_ROUNDS = 30  # the vote can cycle; it has then long stopped improving


@dataclass(frozen=True, eq=False)
class Consensus:
    """What `Ensemble.consensus` returns.

    Attributes
    ----------
    labels : int array, shape (n,)
        Exactly k macrostates; -1 for states that no replicate holds.
    membership : array, shape (n, k)
        Each macrostate's share of the votes, among the replicates that hold the state.
    confidence : array, shape (n,)
        The membership of each state in its own macrostate; 0 where the label is -1.
    stability : array, shape (k,)
        Each macrostate's mean population-weighted Jaccard index with its match in a replicate.
    n_used : int
        The number of replicates that have a level with k states, and so voted.
    refinement_gains : array of shape (n_used,), or None
        The log evidence that refining each replicate gained, if they were refined.
    """

    __module__ = "bace_gpu"

    labels: Labels
    membership: NDArray[np.float64]
    confidence: NDArray[np.float64]
    stability: NDArray[np.float64]
    n_used: int
    refinement_gains: NDArray[np.float64] | None = None


def vote(lumpings: NDArray[Any], populations: NDArray[np.float64], k: int) -> Consensus:
    """`lumpings` has a row of labels per replicate, each with exactly k macrostates."""
    # A state that is never left has no population, but should still settle a tie.
    weights = populations / populations.sum() + 1e-15
    labels = _most_typical(lumpings, weights, k)
    for _ in range(_MAX_ROUNDS):
        membership, matches = _membership(lumpings, labels, weights, k)
        labels, previous = _winners(membership), labels
        if np.array_equal(labels, previous):
            break

    stability = np.zeros(k)
    for lumping, match in zip(lumpings, matches, strict=True):
        overlap = _overlap(match[lumping], labels, weights, k)
        union = overlap.sum(axis=0) + overlap.sum(axis=1) - overlap.diagonal()
        stability += overlap.diagonal() / np.maximum(union, 1e-300)
    held = labels >= 0
    confidence = np.where(held, membership[np.arange(len(labels)), labels], 0)
    final, order = renumber(labels), np.empty(k, np.int64)
    order[final[held]] = labels[held]
    stability = np.minimum(stability[order] / len(lumpings), 1)
    return Consensus(final, membership[:, order], confidence, stability, len(lumpings))


def _overlap(a: NDArray[Any], b: NDArray[Any], weights: NDArray[Any], k: int) -> NDArray[Any]:
    """The population in each pair of macrostates, among the states that both hold."""
    cell = (a.astype(np.int64) + 1) * (k + 1) + b + 1
    return np.bincount(cell, weights, (k + 1) ** 2).reshape(k + 1, k + 1)[1:, 1:]


def _match(overlap: NDArray[Any]) -> NDArray[np.intp]:
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(overlap, maximize=True)[1]


def _most_typical(lumpings: NDArray[Any], weights: NDArray[Any], k: int) -> Labels:
    """The start: of the first few, the lumping that agrees best with the others."""
    candidates = lumpings[:_START_CANDIDATES]
    agreement = np.zeros(len(candidates))
    for i, j in zip(*np.triu_indices(len(candidates), 1), strict=True):
        overlap = _overlap(candidates[i], candidates[j], weights, k)
        agreement[[i, j]] += overlap[np.arange(k), _match(overlap)].sum()
    return candidates[np.argmax(agreement)].astype(np.int64)


def _membership(
    lumpings: NDArray[Any], reference: Labels, weights: NDArray[Any], k: int
) -> tuple[NDArray[np.float64], list[NDArray[np.intp]]]:
    votes = np.zeros((len(reference), k + 1))  # the last column takes the -1s
    states, matches = np.arange(len(reference)), []
    for lumping in lumpings:
        matches.append(np.append(_match(_overlap(lumping, reference, weights, k)), -1))
        votes[states, matches[-1][lumping]] += 1
    return votes[:, :k] / np.maximum(votes[:, :k].sum(axis=1, keepdims=True), 1), matches


def _winners(membership: NDArray[np.float64]) -> Labels:
    """Each state's most frequent macrostate, except that none is left empty."""
    k = membership.shape[1]
    labels = np.where(membership.any(axis=1), membership.argmax(axis=1), -1)
    for empty in np.setdiff1d(np.arange(k), labels):
        sizes = np.bincount(labels[labels >= 0], minlength=k)
        can_spare = (labels >= 0) & (sizes[labels] > 1)
        labels[np.argmax(np.where(can_spare, membership[:, empty], -1))] = empty
    return labels
