"""`Ensemble`, the trees of a batch, and `load`, which opens saved trees."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, naming
from .._lumpings.consensus import Consensus
from .._trees import levels, storage
from .._trees.hierarchy import Hierarchy, as_hierarchy, as_tree
from .._trees.tree import Member


class Ensemble(Sequence[Hierarchy]):
    """A sequence of trees, as `coarse_grain_batch` returns them.

    Attributes
    ----------
    seed : int or None
        The seed of the bootstrap, if the batch was one.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 95]]
    >>> ensemble = bg.coarse_grain_batch(bg.bootstrap_counts(counts, 20, seed=0))
    >>> print(ensemble.consensus(2).labels)
    [0 0 1 1]
    >>> ensemble[:5].coassignment(2)[0].tolist()
    [1.0, 1.0, 0.0, 0.0]
    """

    def __init__(self, trees: Iterable[Hierarchy], *, seed: int | None = None) -> None:
        self._trees, self.seed = tuple(trees), seed
        if not self._trees or not all(isinstance(tree, Hierarchy) for tree in self._trees):
            raise InputError("an Ensemble holds one or more Hierarchy objects")

    def __len__(self) -> int:
        return len(self._trees)

    def __iter__(self) -> Iterator[Hierarchy]:
        return iter(self._trees)

    @overload
    def __getitem__(self, index: int) -> Hierarchy: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Hierarchy]: ...
    def __getitem__(self, index: int | slice) -> Hierarchy | Sequence[Hierarchy]:
        found = self._trees[index]
        return Ensemble(found, seed=self.seed) if isinstance(found, tuple) and found else found

    def __repr__(self) -> str:
        return f"<Ensemble of {len(self):,} trees, on {self.backend}>"

    @property
    def backend(self) -> str:
        """The back end that ran; several are joined by "+"."""
        return "+".join(sorted({tree.backend for tree in self}))

    def consensus(
        self, k: int, *, refine_on: Sequence[object] | None = None, threads: int | None = None
    ) -> Consensus:
        """The k macrostates that the trees vote for, and how sure each vote is.

        Parameters
        ----------
        refine_on : the sequence of count matrices that gave these trees, optional
            Refine each tree's lumping on its own counts before the vote.
        threads : int, optional
            By default, all the cores that the process may use.
        """
        from .._lumpings.voters import consensus_of  # loads Numba

        return consensus_of(self._members(), k, refine_on, threads)

    def coassignment(self, k: int) -> NDArray[np.float64]:
        """Shape (n, n): how often two states share a macrostate, among the trees that hold both."""
        from .._lumpings.voters import coassignment_of

        return coassignment_of(list(map(as_tree, self)), k)

    def suggest_levels(self, count: int = 5, *, max_states: int = 50) -> dict[int, float]:
        """Suggested values of k, best first, each with the mean stability of its macrostates.

        Levels are ranked as by `Hierarchy.suggest_levels`, by their median jump over the trees.
        If `min_states` or `max_bayes_factor` stopped them, the median of their ends is given too.
        """
        from .._lumpings.voters import consensuses_of

        suggested = levels.suggest(list(map(as_tree, self)), count, max_states)
        votes = consensuses_of(self._members(), suggested)
        return {k: float(consensus.stability.mean()) for k, consensus in votes.items()}

    def _members(self) -> list[Member]:
        return [Member(as_tree(tree), {}) for tree in self]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned `.npz` file, whole or not at all. `load` opens it."""
        seed = "" if self.seed is None else str(self.seed)
        storage.save(path, "ensemble", list(map(as_tree, self)), seed=seed)


def load_trees(path: str | os.PathLike[str]) -> Hierarchy | Ensemble:
    """Open a file that `Hierarchy.save` or `Ensemble.save` wrote. Nothing is unpickled."""
    with naming(path):
        trees, fields = storage.read(path)
        kind = str(fields.get("kind"))
        if kind == "hierarchy" and len(trees) == 1:
            return as_hierarchy(trees[0])
        if kind != "ensemble":
            raise InputError(f"expected a hierarchy or an ensemble, and this holds {kind!r}")
        seed = str(fields.get("seed", ""))
        return Ensemble(map(as_hierarchy, trees), seed=int(seed) if seed.isdecimal() else None)
