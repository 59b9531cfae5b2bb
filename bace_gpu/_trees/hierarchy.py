"""The result for one model."""

import os
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from . import levels, storage
from .tree import Record, Tree, from_masks


class Hierarchy:
    """The merges of one model, as `coarse_grain` returns them. Its arrays are read-only.

    Attributes
    ----------
    merges : int array, shape (m, 2)
        The two states of each merge, in order. A state is named by its lowest microstate.
    log_evidence : float array, shape (m + 1,)
        The approximate log evidence of each level, from the microstates down.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 95]]
    >>> tree = bg.coarse_grain(counts)
    >>> tree.merges.tolist()
    [[0, 1], [2, 3], [0, 2]]
    >>> print(tree.labels(2))
    [0 0 1 1]
    >>> tree.suggest_levels()
    [2]
    """

    def __init__(
        self,
        merges: NDArray[np.int32],
        scores: NDArray[np.float32],
        log_evidence: NDArray[np.float64],
        kept: NDArray[np.bool_ | np.int32],
        weights: NDArray[np.float32],
        record: Record,
        n_states: int | None = None,
        open_ended: bool = False,
    ) -> None:
        # Pickles call this, so its parameters are fixed. The package uses `as_hierarchy`.
        arrays, record = (merges, scores, log_evidence), Record(*record)
        if n_states is None:  # the first release had a flag and a weight for every state number
            self._hold(from_masks(*arrays, kept.astype(np.bool_), weights, record))
        else:
            self._hold(Tree(n_states, kept.astype(np.int32), weights, *arrays, record, open_ended))

    def _hold(self, tree: Tree) -> None:
        self._tree, self.merges, self.log_evidence = tree, tree.merges, tree.log_evidence
        self.merges.flags.writeable = self.log_evidence.flags.writeable = False

    @cached_property
    def kept(self) -> NDArray[np.bool_]:
        """Shape (n_states,): False for the states that were left out."""
        kept = self._tree.kept_mask()
        kept.flags.writeable = False
        return kept

    @property
    def log_bayes_factors(self) -> NDArray[np.float64]:
        """Shape (m,): the score of each merge, rounded to single precision as it was ranked."""
        return self._tree.scores.astype(np.float64)

    @property
    def n_macrostates(self) -> NDArray[np.int64]:
        """Shape (m + 1,): the number of states at each level, from the microstates down."""
        return self._tree.most - np.arange(len(self.merges) + 1)

    @property
    def n_states(self) -> int:
        """The size of the input matrix."""
        return self._tree.n_states

    @property
    def backend(self) -> str:
        """The back end that ran."""
        return self._tree.record.backend

    @property
    def variant(self) -> str:
        """The rules that were followed: "paper" or "classic"."""
        return self._tree.record.variant

    def labels(self, k: int) -> NDArray[np.int64]:
        """One label per input state, for exactly `k` macrostates; -1 for states left out.

        Macrostates are numbered from 0 in the order of their lowest microstates.
        """
        return self._tree.spread(self._tree.cut(self._tree.check_level(k)))

    def suggest_levels(self, count: int = 5, *, max_states: int = 50) -> list[int]:
        """Up to `count` values of k that stand before the costliest jumps, best first.

        The jump after a level is the cost of the next merge over the highest cost so far, each
        plus one. Levels above `max_states`, or above half the microstates, are passed over.
        A level at which `min_states` or `max_bayes_factor` stopped the merging is always given.
        """
        return levels.suggest([self._tree], count, max_states)

    def to_linkage(self, *, monotonic: bool = False) -> NDArray[np.float64]:
        """A SciPy linkage whose leaves are the kept states, in order.

        Heights are the log Bayes factors, which need not rise. With `monotonic`, each is raised
        to the highest so far, so that SciPy's cuts by height agree with `labels`.
        """
        fewest, most = self._tree.fewest, self._tree.most
        if fewest > 1:
            raise InputError(
                f"a linkage must end in one state, and this tree ends in {fewest}, because "
                f"{self._tree.why_no_fewer()}"
            )
        node, size = list(range(most)), [1] * most
        linkage = np.empty((most - 1, 4))
        for step, (first, second) in enumerate(self._tree.kept_merges().tolist()):
            size[first] += size[second]
            linkage[step] = *sorted((node[first], node[second])), 0, size[first]
            node[first] = most + step
        linkage[:, 2] = np.maximum.accumulate(self._tree.scores) if monotonic else self._tree.scores
        return linkage

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned `.npz` file, whole or not at all. `load` opens it."""
        storage.save(path, "hierarchy", [self._tree])

    def __repr__(self) -> str:
        span = f"{self._tree.most} to {self._tree.fewest} states"
        return f"<Hierarchy of {span}, {self.variant} rules, on {self.backend}>"

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        tree = self._tree
        arrays = tree.merges, tree.scores, tree.log_evidence, tree.states, tree.weights
        return Hierarchy, (*arrays, tuple(tree.record), tree.n_states, tree.open_ended)


def as_hierarchy(tree: Tree) -> Hierarchy:
    hierarchy = Hierarchy.__new__(Hierarchy)
    hierarchy._hold(tree)  # noqa: SLF001
    return hierarchy


def as_tree(hierarchy: object) -> Tree:
    if not isinstance(hierarchy, Hierarchy):
        raise InputError(f"the tree must be a Hierarchy, not a {type(hierarchy).__name__}")
    return hierarchy._tree  # noqa: SLF001
