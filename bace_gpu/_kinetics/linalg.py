"""Linear algebra beyond NumPy's: a quick sparse product, and work on many small matrices."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._data.counts import Floats

_WORTH_COMPILING = 1_000_000  # multiplications


def product(matrix: sparse.csr_array, dense: Floats) -> Floats:
    """matrix @ dense, for a float64 matrix."""
    if dense.shape[1] > 1 and matrix.nnz * dense.shape[1] >= _WORTH_COMPILING:
        with suppress(ImportError):  # the numpy back end must work where Numba does not
            from .._compiled import products

            return products.product(matrix, dense)
    return matrix @ dense


def inverses(matrices: Floats) -> Floats:
    """Shape (r, k, k). That of a singular matrix is not finite."""
    try:
        return np.linalg.inv(matrices).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([inverses(half) for half in np.array_split(matrices, 2)])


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
