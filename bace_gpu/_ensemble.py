"""The result for a batch."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from ._consensus import Consensus, vote
from ._engines.threads import map_ahead
from ._errors import InputError, naming, warn, whole_number
from ._hierarchy import Hierarchy, best_levels
from ._machine import require_memory, usable_cores
from ._progress import progress_bar

_BLOCK = 1 << 18  # entries of the coassignment matrix counted at once, to stay in cache


class Ensemble(Sequence[Hierarchy]):
    """A sequence of trees, as `coarse_grain_batch` returns them.

    Attributes
    ----------
    seed : int or None
        The seed of the bootstrap, if the batch was one.
    """

    __module__ = "bace_gpu"

    def __init__(self, trees: Iterable[Hierarchy], *, seed: int | None = None) -> None:
        self._trees, self.seed = tuple(trees), seed
        if not self._trees or not all(isinstance(tree, Hierarchy) for tree in self._trees):
            raise InputError("an Ensemble holds one or more Hierarchy objects")

    def __len__(self) -> int:
        return len(self._trees)

    @overload
    def __getitem__(self, index: int) -> Hierarchy: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Hierarchy]: ...
    def __getitem__(self, index: int | slice) -> Any:
        part = self._trees[index]
        return Ensemble(part, seed=self.seed) if isinstance(part, tuple) and part else part

    def __repr__(self) -> str:
        return f"<Ensemble of {len(self):,} trees, on {self.backend}>"

    @property
    def backend(self) -> str:
        """The back end that ran; several are joined by "+"."""
        return "+".join(sorted({tree.backend for tree in self}))

    def consensus(
        self, k: int, *, refine_on: Sequence[Any] | None = None, threads: int | None = None
    ) -> Consensus:
        """The k macrostates that the trees vote for, and how sure each vote is.

        Parameters
        ----------
        refine_on : the sequence of count matrices that gave these trees, optional
            Refine each tree's lumping on its own counts before the vote.
        threads : int, optional
            For the refinement; by default, all the cores that the process may use.
        """
        voters, n = self._voters(k), self[0].n_states
        require_memory(
            2 * len(voters) * n + 24 * k * (n + k), f"a consensus of {k:,} macrostates", "lower k"
        )
        lumpings, gains = self._lumpings(voters, k), None
        if refine_on is not None:
            gains = self._refine(lumpings, voters, k, refine_on, threads)
        populations = np.zeros(n)
        for index in voters:
            populations += self[index]._weights / max(self[index]._weights.sum(), 1e-30)
        return dataclasses.replace(vote(lumpings, populations, k), refinement_gains=gains)

    def coassignment(self, k: int) -> NDArray[np.float64]:
        """Shape (n, n): how often two states share a macrostate, among the trees that hold both."""
        voters, n = self._voters(k), self[0].n_states
        require_memory(
            8 * n * n + 8 * len(voters) * n,
            f"the {n:,} by {n:,} coassignment matrix",
            "consensus(k).membership tells much the same in n by k",
        )
        lumpings = self._lumpings(voters, k)
        held = (lumpings >= 0).astype(np.float32)
        shares = np.empty((n, n))
        for start in range(0, n, step := max(1, _BLOCK // n)):
            rows = slice(start, start + step)
            together = np.zeros(shares[rows].shape, np.uint32)
            for labels in lumpings:
                together += np.where(labels[rows] < 0, -2, labels[rows])[:, None] == labels
            shares[rows] = together / np.maximum(held[:, rows].T @ held, 1)
        return shares

    def suggest_levels(self, count: int = 5, *, max_states: int = 50) -> dict[int, float]:
        """Suggested values of k, best first, each with the mean stability of its macrostates.

        Levels are ranked as by `Hierarchy.suggest_levels`, by their median jump over the trees.
        """
        levels = self._best_levels(count, max_states)
        return {k: float(self.consensus(k).stability.mean()) for k in levels}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned `.npz` file, whole or not at all. `load` opens it."""
        from ._storage import save

        save(path, "ensemble", self._trees, seed="" if self.seed is None else str(self.seed))

    def _best_levels(self, count: int = 5, max_states: int = 50) -> list[int]:
        jumps = defaultdict(list)
        for tree in self:
            for k, jump in tree._jumps(max_states).items():
                jumps[k].append(jump)
        typical = {k: float(np.median(js)) for k, js in jumps.items() if 2 * len(js) >= len(self)}
        return best_levels(typical, whole_number("count", count)) or [self[0]._fallback_level()]

    def _voters(self, k: int) -> list[int]:
        k = whole_number("k, the number of macrostates,", k)
        if len(sizes := {tree.n_states for tree in self}) > 1:
            raise InputError(
                f"the models have {min(sizes):,} to {max(sizes):,} states, and a vote needs the "
                "same microstates in all"
            )
        voters = [index for index, tree in enumerate(self) if tree._has_level(k)]
        if not voters:
            with naming("no tree can be cut there; in the first"):
                self[0].labels(k)
        if len(voters) < len(self):
            warn(f"only {len(voters):,} of the {len(self):,} trees can be cut at {k} states")
        return voters

    def _lumpings(self, voters: list[int], k: int) -> NDArray[Any]:
        lumpings = np.empty((len(voters), self[0].n_states), np.int16 if k < 2**15 else np.int32)
        for row, index in enumerate(voters):
            lumpings[row] = self[index].labels(k)
        return lumpings

    def _refine(
        self, lumpings: NDArray[Any], voters: list[int], k: int, models: Any, threads: int | None
    ) -> NDArray[np.float64]:
        """Replace the lumpings by refined ones, and return their gains."""
        from ._refine import refine_with_gain

        if not hasattr(models, "__len__") or len(models) != len(self):
            raise InputError(f"refine_on must be the sequence of the {len(self):,} count matrices")

        def improve(index: int) -> tuple[NDArray[np.int64], float]:
            with naming(f"batch member {index}"):
                return refine_with_gain(models[index], self[index], k)

        gains = np.empty(len(voters))
        threads = usable_cores() if threads is None else whole_number("threads", threads)
        results = map_ahead(improve, voters, threads)
        with closing(results), progress_bar(f"refining at {k}", len(voters)) as advance:
            for row, result in enumerate(results):
                lumpings[row], gains[row] = result
                advance(1)
        return gains
