"""Connected pieces by union-find, which unlike SciPy's search lets other threads run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import compiled, compressed, inner
from .pointers import as_pointers


def connected_pieces(counts: sparse.csr_array) -> NDArray[np.int64]:
    """For each state, the lowest state of its piece."""
    piece = np.arange(counts.shape[0], dtype=np.int64)
    _join((*compressed(counts)[:2], piece), len(piece))
    return piece


@compiled
def _join(arrays: Any, n: int) -> None:
    starts, targets, parent = as_pointers(arrays)
    for i in range(n):
        mine = _root(parent, i)
        for p in range(starts[i], starts[i + 1]):
            if parent[targets[p]] != mine:
                theirs = _root(parent, parent[targets[p]])
                lower = mine if mine < theirs else theirs
                parent[mine] = parent[theirs] = parent[targets[p]] = mine = lower
    for i in range(n):  # parents are lower, so theirs are final already
        parent[i] = parent[parent[i]]


@inner
def _root(parent: Any, state: int) -> int:
    while parent[state] != state:
        parent[state] = parent[parent[state]]
        state = parent[state]
    return state
