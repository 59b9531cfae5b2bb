"""A stand-in for `enspara.msm.bace.bace`, so that a script changes one import."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._base.errors import whole_number
from ._batch.coarse_grain import coarse_grain
from ._trees.hierarchy import Hierarchy, as_tree

__all__ = ["bace"]


def bace(
    c: Any, n_macrostates: int, chunk_size: int = 100, n_procs: int = 1
) -> tuple[dict[int, float], Mapping[int, NDArray[np.int64]]]:
    """Coarse-grain by the classic rules, down to `n_macrostates`.

    `chunk_size` and `n_procs` are accepted and not needed.

    Returns
    -------
    bayes_factors : dict
        At key M, the log Bayes factor of going from M + 1 states to M. As in enspara, it goes one
        merge past `n_macrostates`.
    labels : read-only mapping
        At key M, one label per state for exactly M macrostates, made when it is asked for.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[900, 300, 6, 2], [300, 800, 4, 5], [6, 4, 700, 250], [2, 5, 250, 950]]
    >>> bayes_factors, labels = bg.compat.bace(counts, 2)
    >>> print(labels[2])
    [0 0 1 1]
    """
    n_macrostates = whole_number("n_macrostates", n_macrostates)
    tree = coarse_grain(c, variant="classic", trim="none", min_states=max(1, n_macrostates - 1))
    tree.labels(n_macrostates)  # raises if there is no such level
    levels, scores = tree.n_macrostates[1:].tolist(), tree.log_bayes_factors.tolist()
    pruned = as_tree(tree).record.n_pruned
    factors = dict(zip(levels[pruned:], scores[pruned:], strict=True))
    highest = max(n_macrostates, int(tree.n_macrostates[pruned]) - 1)
    return factors, _Labels(tree, range(highest, n_macrostates - 1, -1))


class _Labels(Mapping[int, NDArray[np.int64]]):
    def __init__(self, tree: Hierarchy, levels: range) -> None:
        self._tree, self._levels = tree, levels

    def __getitem__(self, k: int) -> NDArray[np.int64]:
        if k not in self._levels:
            raise KeyError(k)
        return self._tree.labels(int(k))

    def __iter__(self) -> Iterator[int]:
        return iter(self._levels)

    def __len__(self) -> int:
        return len(self._levels)
