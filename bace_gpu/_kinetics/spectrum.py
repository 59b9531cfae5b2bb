"""The slow eigenvalues of a transition matrix, and their timescales."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from .._data.counts import Floats

Complexes = NDArray[np.complex128]

N_TIMESCALES = 10  # that are reported
_DENSE = 80  # states, up to which finding all eigenvalues is quickest
_PRODUCTS = 3000  # after which Arnoldi's method is given up for the inverse's


def timescales_of(eigenvalues: Complexes, lag: float) -> Floats:
    """-lag / ln|eigenvalue|. A periodic process never decays, whatever the rounding."""
    moduli = np.minimum(np.abs(eigenvalues), 1)
    moduli[(moduli > 1 - 1e-12) & (eigenvalues.real < 1 - 1e-10)] = 1
    with np.errstate(divide="ignore"):
        return lag / np.abs(np.log(moduli))


def processes(eigenvalues: Complexes) -> Complexes:
    """Along the last axis: all but the stationary eigenvalue, by falling modulus."""
    return np.take_along_axis(eigenvalues, _slowest_first(eigenvalues)[..., 1:], axis=-1)


def _slowest_first(eigenvalues: Complexes) -> NDArray[np.intp]:
    """The stationary eigenvalue leads, although those of a periodic chain are as large."""
    rank = np.abs(eigenvalues)
    np.put_along_axis(rank, np.argmax(eigenvalues.real, axis=-1, keepdims=True), np.inf, axis=-1)
    return np.argsort(-rank, axis=-1)


def slow_eigenvalues(matrix: sparse.csr_array, count: int, tolerance: float = 1e-8) -> Complexes:
    """Those of the `count` slowest processes of an irreducible transition matrix."""
    if matrix.shape[0] <= _DENSE:
        return processes(np.linalg.eigvals(matrix.toarray()).astype(np.complex128))[:count]
    return processes(slow_eigenpairs(matrix, count + 1, tolerance)[0])


def slow_eigenpairs(
    matrix: sparse.csr_array, count: int, tolerance: float = 1e-8
) -> tuple[Complexes, Complexes]:
    """The `count` eigenvalues of largest modulus, from 1, and their right eigenvectors."""
    n = matrix.shape[0]
    if n <= max(_DENSE, 3 * count):
        values, vectors = np.linalg.eig(matrix.toarray())
    else:
        width, start = 2 * count + 16, np.random.default_rng(0).random(n)
        rounds = _PRODUCTS // (width - count)
        stored = matrix.toarray() if 4 * matrix.nnz > n * n else matrix
        steps = LinearOperator(matrix.shape, stored.__matmul__, dtype=np.float64)
        try:
            values, vectors = eigs(steps, count, v0=start, ncv=width, maxiter=rounds, tol=tolerance)
        except ArpackError:
            values, vectors = _crowded_eigenpairs(matrix, count, width, start)
    order = _slowest_first(values)[:count]
    return values[order].astype(np.complex128), vectors[:, order].astype(np.complex128)


def _crowded_eigenpairs(
    matrix: sparse.csr_array, count: int, width: int, start: Floats
) -> tuple[Complexes, Complexes]:
    """Eigenvalues crowd at the rim of the noise, where rough ones will do, or else at 1."""
    with suppress(ArpackError):
        values, vectors = eigs(matrix, count, v0=start, ncv=width, maxiter=100, tol=0.02)
        if np.abs(values).min() < 0.8:
            return values, vectors
    # That is the mark of a long chain or a sheet of states, whose factors are sparse.
    shift, identity = 1 + 1e-10, sparse.eye_array(matrix.shape[0])
    factors = splu(sparse.csc_array(matrix - shift * identity), "MMD_AT_PLUS_A")
    inverse = LinearOperator(matrix.shape, factors.solve, dtype=np.float64)
    return eigs(matrix, count, sigma=shift, OPinv=inverse, v0=start, ncv=width, tol=1e-8)
