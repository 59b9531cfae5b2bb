"""Linear algebra on stacks of small matrices, shape (replicates, k, k)."""

from contextlib import suppress
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from .._data.counts import Floats
from .spectrum import Complexes

# Fewer or smaller matrices do not repay the compilation, and on larger ones LAPACK is as quick.
_MANY, _SIZES = 250, range(6, 33)


def inverses(stack: Floats) -> Floats:
    """Not finite for a singular matrix."""
    if small := _compiled_for(stack):
        return small.inverses(stack)
    try:
        return np.linalg.inv(stack).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        if len(stack) == 1:
            return np.full(stack.shape, np.nan)
        return np.concatenate([inverses(half) for half in np.array_split(stack, 2)])


def eigenvalues(stack: Floats) -> Complexes:
    small = _compiled_for(stack)
    values = small.eigenvalues(stack) if small else np.full(stack.shape[:2], np.nan, np.complex128)
    missing = np.isnan(values).any(axis=1)
    values[missing] = np.linalg.eigvals(stack[missing])
    return values


def _compiled_for(stack: Floats) -> ModuleType | None:
    if len(stack) >= _MANY and stack.shape[-1] in _SIZES:
        with suppress(ImportError):  # the numpy back end must work where Numba does not
            from . import small

            return small
    return None


def are_irreducible(counts: Floats) -> NDArray[np.bool_]:
    """Whether each state has counts, and can be reached from every other."""
    links = (counts > 0).astype(np.float32)
    connected = links[:, 0].sum(axis=1) > 0
    for steps in links, links.swapaxes(1, 2):
        reached = np.zeros((len(links), 1, links.shape[1]), np.float32)
        reached[..., 0] = 1
        before = 0
        while before < (count := int(reached.sum())) < reached.size:
            reached, before = np.sign(reached + reached @ steps), count
        connected &= reached.all(axis=(1, 2))
    return connected
