"""Linear algebra on stacks of small matrices, shape (replicates, k, k)."""

import numpy as np
from numpy.typing import NDArray

from .._data.projection import Floats
from .spectrum import Complexes


def inverses(stack: Floats) -> Floats:
    """Not finite for a singular matrix."""
    try:
        return np.linalg.inv(stack).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        if len(stack) == 1:
            return np.full(stack.shape, np.nan)
        return np.concatenate([inverses(half) for half in np.array_split(stack, 2)])


def eigenvalues(stack: Floats) -> Complexes:
    return np.linalg.eigvals(stack).astype(np.complex128)


def are_irreducible(counts: Floats) -> NDArray[np.bool_]:
    """Whether each state has counts, and can be reached from every other."""
    links = (counts > 0).astype(np.float32)
    connected = links[:, 0].sum(axis=1) > 0
    for steps in links, links.swapaxes(1, 2):
        reached = np.zeros((len(links), 1, links.shape[1]), np.float32)
        reached[..., 0] = 1
        while not np.array_equal(further := np.sign(reached + reached @ steps), reached):
            reached = further
        connected &= reached.all(axis=(1, 2))
    return connected
