"""Small dense Markov chains, many at once: that of the data, or one for each replicate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.counts import Floats
from . import linalg
from .spectrum import processes, timescales_of


class Chains(NamedTuple):
    """Irreducible models, each of the same k macrostates."""

    matrices: Floats  # (r, k, k), as estimated: a projection can have negative entries
    populations: Floats  # (r, k)
    fundamental: Floats  # (r, k, k): the inverse of I - T + 1π

    def among(self, chosen: NDArray[np.bool_]) -> "Chains":
        return self if chosen.all() else Chains(*(array[chosen] for array in self))

    def are_sound(self) -> NDArray[np.bool_]:
        return np.isfinite(np.einsum("rab->r", self.matrices)) & (self.populations > 0).all(axis=1)

    def timescales(self, lag: float) -> Floats:
        return timescales_of(processes(np.linalg.eigvals(self.matrices)), lag)

    def passage_times(self, lag: float) -> Floats:
        """From row to column (Kemeny and Snell). NaN where a projection makes one negative."""
        returning = np.einsum("rjj->rj", self.fundamental)
        times = (returning[:, None] - self.fundamental) * (lag / self.populations[:, None])
        times[times < 0] = np.nan
        return times


def from_matrices(matrices: Floats) -> Chains:
    identity = np.eye(matrices.shape[-1])
    # π (I - T + 1) = 1 has one solution for an irreducible T, and it sums to 1.
    populations = np.maximum(linalg.inverses(identity - matrices + 1).sum(axis=1), 1e-300)
    fundamental = linalg.inverses(identity - matrices + populations[:, None])
    return Chains(matrices, populations, fundamental)


def from_counts(counts: Floats) -> Chains:
    return from_matrices(normalised(counts))


def from_fundamental(fundamental: Floats, populations: Floats) -> Chains:
    matrices = np.eye(populations.shape[1]) + populations[:, None] - linalg.inverses(fundamental)
    return Chains(matrices, populations, fundamental)


def normalised(counts: Floats) -> Floats:
    """Rows that sum to 1, with negative entries at 0. A state that is never left stays."""
    rows = np.maximum(counts, 0)
    sums = np.einsum("...ij->...i", rows)[..., None]
    if not sums.all():
        rows = rows + (sums == 0) * np.eye(counts.shape[-1])
    return rows / np.where(sums == 0, 1, sums)
