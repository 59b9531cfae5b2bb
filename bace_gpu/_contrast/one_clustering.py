"""Checks that the systems of a contrast were clustered together."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import sparse

from .._base.errors import InputError
from .._data.counts import Floats, entry_rows, row_sums

_FEW_SHARED = 0.2  # of a system's microstates, by their number or by their counts
# A system's own reverse links must foretell its counts this well for the links to tell anything.
_CLEAR_LINKS = 0.4
_UNRELATED, _DOUBTFUL = 0.5, 0.7  # how well another system's links do, as a share of that
_ONE_CLUSTERING = (
    "They were probably clustered apart. A contrast needs one clustering: cluster the frames of "
    "all systems together, and then assign each system's runs to those microstates"
)


def clustering_doubts(systems: Mapping[str, sparse.csr_array]) -> Iterator[str]:
    """From counts of one size. Systems whose microstates are clearly not the same are refused."""
    (first_name, first), *others = systems.items()
    for name, counts in others:
        weights = row_sums(first), row_sums(counts)
        is_shared = np.minimum(*weights) > 0
        # A large shift of populations leaves few counts in the shared microstates, but many states.
        shared = max(np.average(is_shared, weights=by) for w in weights for by in (w, w > 0))
        if shared < _FEW_SHARED:
            raise InputError(
                f"{first_name} and {name} share few microstates, {shared:.0%} at most by their "
                f"number or their counts. {_ONE_CLUSTERING}"
            )
        ours, theirs = sorted((np.flatnonzero(w) for w in weights), key=min)
        if ours[0] == 0 and np.array_equal(ours + 1, theirs):
            yield (
                f"one of {first_name} and {name} seems to number the microstates from 0, and the "
                "other from 1; number them in the same way"
            )
        # Two clusterings both number their microstates from 0, so only the links can tell.
        both = sparse.diags_array(is_shared.astype(np.float64))
        fewer, more = sorted(
            (_links(both @ c @ both) for c in (first, counts)), key=lambda c: c.nnz
        )
        # Each state counts only as far as both systems have seen it.
        seen = np.minimum(row_sums(fewer), row_sums(more))
        own = _foretold(more, sparse.csr_array(more.T), seen)
        alike = _foretold(fewer, more + more.T, seen) / own if own >= _CLEAR_LINKS else 1
        numbers = f"{first_name} and {name} use the same numbers for their microstates, but share"
        if alike < _UNRELATED:
            raise InputError(f"{numbers} few transitions. {_ONE_CLUSTERING}")
        if alike < _DOUBTFUL:
            yield f"{numbers} only some transitions; check that they come from one clustering"


def _links(counts: sparse.csr_array) -> sparse.csr_array:
    links = sparse.csr_array(counts - sparse.diags_array(counts.diagonal()))
    links.eliminate_zeros()
    return links


def _foretold(counts: sparse.csr_array, known: sparse.csr_array, weights: Floats) -> float:
    """How well the `known` links foretell where the counts go: 1 for all, and 0 for chance.

    Each row counts by its weight. NaN where chance is nearly always right, as in a dense model.
    """
    if not weights.any():
        return np.nan
    scales = weights / np.maximum(row_sums(counts), 1e-300)
    counts = sparse.csr_array(sparse.diags_array(scales) @ counts)
    is_known, total = sparse.csr_array(known > 0), counts.sum()
    hit = is_known[entry_rows(counts), counts.indices] @ counts.data / total
    targets = counts.sum(axis=0) / total
    chance = row_sums(counts) @ (is_known @ targets / np.maximum(1 - targets, 1e-12)) / total
    return float((hit - chance) / (1 - chance)) if chance < 0.9 else np.nan
