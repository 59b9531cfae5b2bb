"""Replicates' counts projected on a few vectors: leftᵀ C right.

That is linear in the counts. So for a trajectory bootstrap it is formed once for each unit, and a
replicate is then a weighted sum of small matrices.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._data.counts import Floats, entry_rows
from .._data.lumping import Labels, lump_dense
from .linalg import product

# From left (n, a) and right (n, b) to leftᵀ C right of every replicate, shape (replicates, a, b).
Project = Callable[[Floats, Floats], Floats]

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
    """Of r replicates with counts C among the labelled states, and row sums v."""

    lumped: Floats  # (r, k, k)
    laplacians: Floats | None = None  # (r, k, k): leftᵀ (diag(v) - C) right
    weights: Floats | None = None  # (labelled states, r): v

    def resampled(self, times: Floats) -> "Sums":
        """From the sums of blocks, those of replicates that draw each block so many `times`."""
        lumped = np.tensordot(times, self.lumped, axes=1)
        if self.laplacians is None or self.weights is None:
            return Sums(lumped)
        return Sums(lumped, np.tensordot(times, self.laplacians, axes=1), self.weights @ times.T)


class BlockCounts(NamedTuple):
    """The count matrices of a bootstrap's units, stacked without their empty rows."""

    stacked: sparse.csr_array
    origins: NDArray[np.integer]  # the state of each row
    starts: NDArray[np.integer]  # the first row of each unit, and the end

    @property
    def n_blocks(self) -> int:
        return len(self.starts) - 1

    def by_origin(self, values: Floats) -> sparse.csr_array:
        """Shape (units, states), from one value for each row."""
        shape = self.n_blocks, self.stacked.shape[1]
        return sparse.csr_array((values, self.origins, self.starts), shape=shape)

    def by_row(self, values: Floats) -> sparse.csr_array:
        """Shape (units, rows), from one value for each row."""
        parts = values, np.arange(len(values)), self.starts
        return sparse.csr_array(parts, shape=(self.n_blocks, len(values)))

    def outer_sums(self, left: Floats, rows: Floats) -> Floats:
        """Shape (units, a, b): leftᵀ times each unit's part of `rows`, such as stacked @ right."""
        return np.stack([self.by_row(column[self.origins]) @ rows for column in left.T], axis=1)

    def lumped(self, labels: Labels, k: int, row_weights: Floats | None = None) -> Floats:
        """Shape (units, k, k), with the counts from each state scaled by its weight if given."""
        units = np.repeat(np.arange(self.n_blocks), np.diff(self.starts))
        first_cells = (units * (k + 1) + labels[self.origins] + 1) * (k + 1) + 1
        lengths, amounts = np.diff(self.stacked.indptr), self.stacked.data
        if row_weights is not None:
            amounts = amounts * np.repeat(row_weights[self.origins], lengths)
        cells = np.repeat(first_cells, lengths) + labels.take(self.stacked.indices)
        sums = np.bincount(cells, amounts, self.n_blocks * (k + 1) ** 2).astype(np.float64)
        return np.ascontiguousarray(sums.reshape(-1, k + 1, k + 1)[:, 1:, 1:])


def stack_blocks(
    origins: NDArray[np.integer],
    targets: NDArray[np.integer],
    amounts: Floats,
    ends: NDArray[np.integer],
    n_states: int,
) -> BlockCounts:
    """From entries in the order of unit and origin, where unit u has `ends[u]:ends[u + 1]`."""
    starts_row = np.ones(len(origins) + 1, np.bool_)
    starts_row[1:-1] = origins[1:] != origins[:-1]
    starts_row[ends] = True
    edges = np.flatnonzero(starts_row)
    stacked = sparse.csr_array((amounts, targets, edges), shape=(len(edges) - 1, n_states))
    return BlockCounts(stacked, origins[edges[:-1]], np.searchsorted(edges, ends))


def summing_blocks(units: BlockCounts, basis: Basis) -> Callable[[Floats], Sums]:
    """The function from multiplicities, shape (r, units), to the replicates' sums."""
    lumped = units.lumped(basis.labels, basis.k)
    if basis.left is None or basis.right is None:
        return lambda times: Sums(weighted_sums(times, lumped))
    labelled = basis.labels >= 0
    totals = units.stacked @ labelled.astype(np.float64)
    flows = totals[:, None] * basis.right[units.origins] - product(units.stacked, basis.right)
    laplacians = units.outer_sums(basis.left, flows)
    weights = units.by_origin(totals).T.tocsr()[np.flatnonzero(labelled)]
    if weights.nnz > 0.1 * np.prod(weights.shape, dtype=np.float64):
        weights = weights.toarray()
    return lambda times: Sums(
        weighted_sums(times, lumped), weighted_sums(times, laplacians), weights @ times.T
    )


def weighted_sums(times: Floats, by_block: Floats) -> Floats:
    return np.tensordot(times, by_block, axes=1)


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
    """Without the axis of the replicates."""
    if basis.left is None or basis.right is None:
        return Sums(lump_dense(counts, basis.labels))
    indicator = basis.indicator()
    onward, entering = np.hsplit(product(counts, np.hstack([basis.right, indicator])), 2)
    totals = np.einsum("ia->i", entering)
    laplacian = basis.left.T @ (totals[:, None] * basis.right - onward)
    return Sums(indicator.T @ entering, laplacian, totals[basis.labels >= 0])


def summing_projections(
    project: Project, data: sparse.csr_array, totals: Floats, basis: Basis
) -> Callable[[slice], Sums]:
    """The function from a slice of the replicates to their sums, if all have the row `totals`.

    `data` has an entry wherever a replicate may have one.
    """
    lumped = project(basis.indicator(), basis.indicator())
    left, right, labelled = basis.left, basis.right, basis.labels >= 0
    if left is None or right is None:
        return lambda part: Sums(lumped[part])
    laplacians = left.T @ (totals[:, None] * right) - project(left, right)
    # Counts into unlabelled states are dropped, so their rows' sums differ between replicates.
    leaking = np.unique(entry_rows(data)[~labelled[data.indices]])
    leaking = leaking[labelled[leaking]]
    leaks, outside = np.empty((len(lumped), len(leaking))), (~labelled)[:, None].astype(np.float64)
    for start in range(0, len(leaking), _AT_ONCE):
        picked = np.arange(len(labelled))[:, None] == leaking[start : start + _AT_ONCE]
        leaks[:, start : start + _AT_ONCE] = project(picked.astype(np.float64), outside)[..., 0]

    def sums(part: slice) -> Sums:
        weights = np.repeat(totals[:, None], len(leaks[part]), axis=1)
        weights[leaking] -= leaks[part].T
        lost = (left[leaking].T * leaks[part, None]) @ right[leaking]
        return Sums(lumped[part], laplacians[part] - lost, weights[labelled])

    return sums
