"""The result for one model."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError, plural, whole_number


class Record(NamedTuple):
    """How a tree came about."""

    backend: str
    variant: str
    trim: str
    ending: str  # "min_states", "max_bayes_factor" or "no_pairs"
    n_pruned: int  # first merges, with score 0, by which the classic rules absorb weak states
    dropped_states: int
    dropped_share: float
    scale_matters: bool  # a threshold was applied to fractional counts


class Hierarchy:
    """The merges of one model, as `coarse_grain` returns them. Its arrays are read-only.

    Attributes
    ----------
    merges : int array, shape (m, 2)
        The two states of each merge, in order. A state is named by its lowest microstate.
    log_evidence : float array, shape (m + 1,)
        The approximate log evidence of each level, from the microstates down.
    kept : bool array, shape (n_states,)
        False for the states that were left out.
    """

    __module__ = "bace_gpu"

    def __init__(
        self,
        merges: NDArray[np.int32],
        scores: NDArray[np.float32],
        log_evidence: NDArray[np.float64],
        kept: NDArray[np.bool_],
        weights: NDArray[np.float32],
        record: Record,
    ) -> None:
        self.merges, self.log_evidence, self.kept = merges, log_evidence, kept
        self._scores, self._weights, self._record = scores, weights, record
        for array in merges, scores, log_evidence, kept, weights:
            array.flags.writeable = False

    @property
    def log_bayes_factors(self) -> NDArray[np.float64]:
        """Shape (m,): the score of each merge, rounded to single precision as it was ranked."""
        return self._scores.astype(np.float64)

    @property
    def n_macrostates(self) -> NDArray[np.int64]:
        """Shape (m + 1,): the number of states at each level, from the microstates down."""
        return np.count_nonzero(self.kept) - np.arange(len(self.merges) + 1)

    @property
    def n_states(self) -> int:
        """The size of the input matrix."""
        return len(self.kept)

    @property
    def backend(self) -> str:
        """The back end that ran."""
        return self._record.backend

    @property
    def variant(self) -> str:
        """The rules that were followed: "paper" or "classic"."""
        return self._record.variant

    def labels(self, k: int) -> NDArray[np.int64]:
        """One label per input state, for exactly `k` macrostates; -1 for states left out.

        Macrostates are numbered from 0 in the order of their lowest microstates.
        """
        k = whole_number("k, the number of macrostates,", k, minimum=0)
        fewest, most = self._levels()
        if not fewest <= k <= most:
            raise InputError(
                f"there is no level with {plural(k, 'macrostate')}: k can be {fewest} to {most}, "
                f"because {self._why_no_fewer() if k < fewest else self._why_no_more()}"
            )
        states = np.arange(self.n_states)
        root = states.copy()
        root[self.merges[: most - k, 1]] = self.merges[: most - k, 0]
        while not np.array_equal(higher := root[root], root):
            root = higher
        return np.where(self.kept, np.cumsum(self.kept & (root == states))[root] - 1, -1)

    def suggest_levels(self, count: int = 5, *, max_states: int = 50) -> list[int]:
        """Up to `count` values of k that stand before the costliest jumps, best first.

        The jump after a level is the cost of the next merge over the highest cost so far, each
        plus one. Levels above `max_states`, or above half the microstates, are passed over.
        """
        count = whole_number("count", count)
        return best_levels(self._jumps(max_states), count) or [self._fallback_level()]

    def to_linkage(self, *, monotonic: bool = False) -> NDArray[np.float64]:
        """A SciPy linkage whose leaves are the kept states, in order.

        Heights are the log Bayes factors, which need not rise. With `monotonic`, each is raised
        to the highest so far, so that SciPy's cuts by height agree with `labels`.
        """
        fewest, most = self._levels()
        if fewest > 1:
            raise InputError(
                f"a linkage must end in one state, and this tree ends in {fewest}, because "
                f"{self._why_no_fewer()}"
            )
        node = (np.cumsum(self.kept) - 1).tolist()
        size = [1] * self.n_states
        linkage = np.empty((most - 1, 4))
        for step, (first, second) in enumerate(self.merges.tolist()):
            size[first] += size[second]
            linkage[step] = *sorted((node[first], node[second])), 0, size[first]
            node[first] = most + step
        linkage[:, 2] = np.maximum.accumulate(self._scores) if monotonic else self._scores
        return linkage

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned `.npz` file, whole or not at all. `load` opens it."""
        from ._storage import save

        save(path, "hierarchy", [self])

    def __repr__(self) -> str:
        fewest, most = self._levels()
        return f"<Hierarchy of {most} to {fewest} states, {self.variant} rules, on {self.backend}>"

    def __reduce__(self) -> tuple[Any, ...]:
        arrays = self.merges, self._scores, self.log_evidence, self.kept, self._weights
        return Hierarchy, (*arrays, self._record)

    def _levels(self) -> tuple[int, int]:
        most = int(np.count_nonzero(self.kept))
        return most - len(self.merges), most

    def _has_level(self, k: int) -> bool:
        fewest, most = self._levels()
        return fewest <= k <= most

    def _jumps(self, max_states: int) -> dict[int, float]:
        fewest, most = self._levels()
        limit = min(whole_number("max_states", max_states, minimum=2), max(2, most // 2), most - 1)
        costs = 1 + self.log_bayes_factors
        highest = np.maximum.accumulate(costs)
        jumps = {
            k: float(costs[most - k] / highest[most - k - 1]) for k in range(fewest + 1, limit + 1)
        }
        if fewest > 1 and self._record.ending == "no_pairs":
            jumps[fewest] = np.inf
        return jumps

    def _fallback_level(self) -> int:
        fewest, most = self._levels()
        return min(max(fewest, 2), most)

    def _why_no_fewer(self) -> str:
        fewest = self._levels()[0]
        if fewest == 1:
            return "a lumping has at least one"
        if self._record.ending != "no_pairs":
            return f"{self._record.ending} stopped the merging"
        if self.variant == "classic":
            return "no pair was left that the classic rules may merge"
        return f"the model has {fewest} disconnected pieces, which trim='none' keeps apart"

    def _why_no_more(self) -> str:
        most = self._levels()[1]
        if most == self.n_states:
            return f"the model has {plural(most, 'state')}"
        return f"{self.n_states - most} of the model's {self.n_states} states were left out"


def best_levels(jumps: dict[int, float], count: int) -> list[int]:
    rising = [k for k, jump in jumps.items() if jump > 1]
    return sorted(rising, key=lambda k: (-jumps[k], k))[:count]
