"""The few sums of a replicate's counts C from which its macrostates' model is made.

They are the lumped counts and, for the Hummer-Szabo projection, C between two sets of vectors. All
are linear in C. So for trajectories they are formed once for each block of the bootstrap, and a
replicate's are then a weighted sum of small matrices.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._data.counts import Floats, entry_rows
from .._data.lumping import Labels, lump_dense
from .._data.pattern import Pattern
from .linalg import product

# From left (n, a) and right (n, b) to leftᵀ C right of every replicate, shape (replicates, a, b).
Project = Callable[[Floats, Floats], Floats]

_CHUNK = 1 << 22  # numbers in a temporary array
_AT_ONCE = 64  # single rows that a `Project` is asked for


class Basis(NamedTuple):
    """What is summed for one lumping, with a row for each state of the counts."""

    labels: Labels  # counts from or to a state labelled -1 are dropped
    k: int
    left: Floats | None = None  # 0 where the label is -1; None if the lumped counts will do
    right: Floats | None = None

    def indicator(self) -> Floats:
        return (self.labels[:, None] == np.arange(self.k)).astype(np.float64)


class Sums(NamedTuple):
    """The sums of r replicates with counts C among the labelled states, and row sums v."""

    lumped: Floats  # (r, k, k)
    laplacians: Floats | None = None  # (r, k, k): leftᵀ (diag(v) - C) right
    weights: Floats | None = None  # (labelled states, r): v

    def resampled(self, times: Floats) -> "Sums":
        """From the sums of blocks, those of replicates that draw each block so many `times`."""
        lumped = np.tensordot(times, self.lumped, axes=1)
        if self.laplacians is None or self.weights is None:
            return Sums(lumped)
        return Sums(lumped, np.tensordot(times, self.laplacians, axes=1), self.weights @ times.T)


def sums_of_blocks(
    pattern: Pattern, by_block: sparse.csc_array, bases: Sequence[Basis]
) -> list[Sums]:
    """For each basis, the sums of every block. `by_block` is as in the trajectories' sampler."""
    origins = np.repeat(np.arange(len(pattern.states), dtype=np.int32), np.diff(pattern.starts))
    blocks, targets = by_block.T, pattern.targets

    def added_up(places: NDArray[np.integer], size: int, counted: NDArray[np.bool_]) -> Any:
        """Shape (blocks, size): the `counted` entries of the pattern, each added at its place."""
        ends = np.append(0, np.cumsum(counted)).astype(blocks.indices.dtype)
        entries = np.ones(ends[-1]), places[counted].astype(np.int32), ends
        return blocks @ sparse.csr_array(entries, shape=(len(places), size))

    found, row_sums = [], {}  # levels that label the same states share the latter
    for labels, k, left, right in bases:
        labelled = labels >= 0
        counted = labelled[origins] & labelled[targets]
        lumped = added_up((labels * k)[origins] + labels[targets], k * k, counted)
        found.append(Sums(lumped.toarray().reshape(-1, k, k)))
        if left is not None and right is not None:
            if (key := labelled.tobytes()) not in row_sums:
                rows = added_up((np.cumsum(labelled) - 1)[origins], labelled.sum(), counted).T
                is_full = math.prod(rows.shape) < min(10 * rows.nnz, _CHUNK)
                row_sums[key] = rows.toarray() if is_full else rows
            step = max(1, _CHUNK * blocks.shape[0] // (blocks.nnz * k))
            chunks = (blocks[at : at + step] for at in range(0, blocks.shape[0], step))
            each = [_laplacians(some, origins, targets, labelled, left, right) for some in chunks]
            found[-1] = Sums(found[-1].lumped, np.concatenate(each), row_sums[key])
    return found


def _laplacians(
    blocks: sparse.csr_array,
    origins: NDArray[np.int32],
    targets: NDArray[np.int32],
    labelled: NDArray[np.bool_],
    left: Floats,
    right: Floats,
) -> Floats:
    """leftᵀ (diag(v) - C) right for some blocks, whose non-empty rows form one matrix."""
    origins, starts_row = origins[blocks.indices], np.ones(blocks.nnz + 1, np.bool_)
    starts_row[1:-1] = origins[1:] != origins[:-1]
    starts_row[blocks.indptr] = True
    edges = np.flatnonzero(starts_row)
    states, first_rows = origins[edges[:-1]], np.searchsorted(edges, blocks.indptr)
    entries = blocks.data, targets[blocks.indices], edges
    stacked = sparse.csr_array(entries, shape=(len(states), len(right)))
    totals = stacked @ labelled.astype(np.float64)
    flows, rows = totals[:, None] * right[states] - product(stacked, right), np.arange(len(states))
    adders = (sparse.csr_array((column[states], rows, first_rows)) for column in left.T)
    return np.stack([adder @ flows for adder in adders], axis=1)


def sums_of_matrices(matrices: Iterable[sparse.csr_array], bases: Sequence[Basis]) -> list[Sums]:
    """For each basis, in one pass over the matrices."""
    singles = [[_sums_of(counts, basis) for basis in bases] for counts in matrices]
    joined = []
    for sums in zip(*singles, strict=True):
        lumped, laplacians, weights = map(np.array, zip(*sums, strict=True))
        alone = sums[0].laplacians is None
        joined.append(Sums(lumped) if alone else Sums(lumped, laplacians, weights.T))
    return joined


def _sums_of(counts: sparse.csr_array, basis: Basis) -> Sums:
    """The sums of one matrix, without the axis of the replicates."""
    if basis.left is None or basis.right is None:
        return Sums(lump_dense(counts, basis.labels))
    indicator = basis.indicator()
    onward, entering = np.hsplit(product(counts, np.hstack([basis.right, indicator])), 2)
    totals = np.einsum("ia->i", entering)
    laplacian = basis.left.T @ (totals[:, None] * basis.right - onward)
    return Sums(indicator.T @ entering, laplacian, totals[basis.labels >= 0])


def sums_on_device(
    project: Project, data: sparse.csr_array, totals: Floats, basis: Basis
) -> Callable[[slice], list[Sums]]:
    """The function from a slice of the replicates to their sums, if all have the row `totals`.

    `data` has an entry wherever a replicate may have one.
    """
    lumped = project(basis.indicator(), basis.indicator())
    left, right, labelled = basis.left, basis.right, basis.labels >= 0
    if left is None or right is None:
        return lambda members: [Sums(lumped[members])]
    laplacians = left.T @ (totals[:, None] * right) - project(left, right)
    # Counts into unlabelled states are dropped, so their rows' sums differ between replicates.
    leaking = np.unique(entry_rows(data)[~labelled[data.indices]])
    leaking = leaking[labelled[leaking]]
    leaks, outside = np.empty((len(lumped), len(leaking))), (~labelled)[:, None].astype(np.float64)
    for start in range(0, len(leaking), _AT_ONCE):
        picked = np.arange(len(labelled))[:, None] == leaking[start : start + _AT_ONCE]
        leaks[:, start : start + _AT_ONCE] = project(picked.astype(np.float64), outside)[..., 0]

    def sums(members: slice) -> list[Sums]:
        weights = np.repeat(totals[:, None], len(leaks[members]), axis=1)
        weights[leaking] -= leaks[members].T
        lost = (left[leaking].T * leaks[members, None]) @ right[leaking]
        return [Sums(lumped[members], laplacians[members] - lost, weights[labelled])]

    return sums
