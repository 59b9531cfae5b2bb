"""Two iterative methods for a few eigenpairs of a large real matrix.

SciPy's ARPACK multiplies one vector at a time. These multiply several at once, which is cheaper for
each, can start from earlier results, and finds a repeated eigenvalue as often as it occurs.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .._data.counts import Floats

Complexes = NDArray[np.complex128]
Operator = Callable[[Floats], Floats]  # a matrix, as the function that multiplies columns by it


class RitzPairs(NamedTuple):
    """Approximate eigenpairs, in no order. Their vectors are `basis.T @ coefficients`."""

    values: Complexes
    residuals: Floats  # the length of A x - λ x, for x of length 1
    coefficients: Complexes
    basis: Floats  # orthonormal rows, which the next round overwrites


def basis_size(width: int) -> int:
    """The most vectors that are held, if `width` are multiplied at once."""
    return width * (11 if width <= 16 else 7)


def krylov_schur(multiply: Operator, start: Floats) -> Iterator[RitzPairs]:
    """Ever better pairs of largest modulus, twice as many as `start` has columns.

    Each round multiplies a few times, and then shrinks the basis to the best that it holds. See
    Zhou and Saad, Numer. Algorithms 47, 341 (2008).
    """
    (n, width), generator = start.shape, np.random.default_rng(0)
    size = basis_size(width)
    # With V for the first `done` rows and W for the next `width`: A Vᵀ = [V; W]ᵀ `projected`.
    basis, projected, done = np.empty((size + 1, n)), np.zeros((size + 1, size + 1)), 0
    basis[:width] = _orthonormal(start.T, basis[:0], generator)[0]
    while True:
        while (end := done + width) + width <= size + 1:
            image = np.ascontiguousarray(multiply(basis[done:end].T).T)
            # Most of the image lies along the latest vectors. Without that, one sweep does.
            latest = slice(max(0, done - width), end)
            along_latest = basis[latest] @ image.T
            image -= along_latest.T @ basis[latest]
            new, along_all = _orthonormal(image, basis[:end], generator)
            basis[end : end + width] = new
            projected[:end, done:end] = along_all
            projected[latest, done:end] += along_latest
            projected[end : end + width, done:end] = new @ image.T
            done = end

        triangle, rotation = _leading_schur(projected[:done, :done], 2 * width, _by_modulus)
        kept, spill = len(triangle), projected[done : done + width, :done] @ rotation
        basis[:kept] = rotation.T @ basis[:done]
        basis[kept : kept + width] = basis[done : done + width]
        projected[:] = 0
        projected[: kept + width, :kept], done = np.vstack([triangle, spill]), kept
        yield _pairs(triangle, spill, basis[:kept])


def davidson(multiply: Operator, invert: Operator, start: Floats) -> Iterator[RitzPairs]:
    """Ever better pairs nearest to 1, if `invert` is roughly the inverse of I - A.

    Each round searches among the present vectors, the previous ones and the inverted residuals.
    See Stathopoulos, SIAM J. Sci. Comput. 29, 481 (2007), where this is GD+k.
    """
    (n, width), generator = start.shape, np.random.default_rng(0)
    basis, images = np.empty((2, 3 * width + 3, n))  # the rows of V and of V Aᵀ
    done, n_previous, new = 0, 0, start.T
    while True:
        end = done + len(new)
        basis[done:end] = _orthonormal(new, basis[:done], generator)[0]
        images[done:end] = multiply(basis[done:end].T).T
        triangle, best = _leading_schur(basis[:end] @ images[:end].T, width, np.real)
        kept, previous = len(triangle), np.eye(end, n_previous)
        rotation = np.hstack([best, np.linalg.qr(np.hstack([best, previous]))[0][:, kept:]])
        done, n_previous = rotation.shape[1], kept
        basis[:done], images[:done] = rotation.T @ basis[:end], rotation.T @ images[:end]
        residuals = images[:kept] - triangle.T @ basis[:kept]
        squares, axes = np.linalg.eigh(residuals @ residuals.T)
        yield _pairs(triangle, np.sqrt(np.abs(squares))[:, None] * axes.T, basis[:kept])
        new = invert(residuals.T).T
        new = new / np.linalg.norm(new, axis=1, keepdims=True).clip(1e-300)


def _pairs(triangle: Floats, spill: Floats, basis: Floats) -> RitzPairs:
    """`spill` takes a vector's coefficients to something as long as its residual."""
    values, vectors = (array.astype(np.complex128) for array in np.linalg.eig(triangle))
    return RitzPairs(values, np.linalg.norm(spill @ vectors, axis=0), vectors, basis)


def _by_modulus(values: Complexes) -> Floats:
    """The real part breaks ties, which keeps 1 among the eigenvalues of a periodic chain."""
    return np.abs(values) + 1e-9 * values.real


def _orthonormal(
    rows: Floats, basis: Floats, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """As many new orthonormal rows, which with the basis span the given ones; and basis @ rowsᵀ."""
    along = overlaps = basis @ rows.T
    for _ in range(10):  # three are enough unless the numbers have overflowed
        rows = rows - overlaps.T @ basis
        squares, axes = np.linalg.eigh(rows @ rows.T)
        rows = (axes / np.sqrt(np.maximum(squares, 1e-15 * squares[-1] + 1e-30))).T @ rows
        # Rounding errors are magnified where much was removed, or the rows were nearly dependent.
        if squares[0] > max(1e-3 * squares[-1], np.square(overlaps).sum(axis=0).max(), 1e-30):
            return rows, along
        if (vanished := np.einsum("ij,ij->i", rows, rows) < 1e-20).any():
            rows[vanished] = generator.normal(size=(vanished.sum(), rows.shape[1]))
        overlaps = basis @ rows.T
    raise np.linalg.LinAlgError("the eigenvectors could not be made orthonormal")


def _leading_schur(
    matrix: Floats, count: int, merit: Callable[[Complexes], Floats]
) -> tuple[Floats, Floats]:
    """T and Q with matrix Q = Q T, for the `count` best eigenvalues and their conjugates."""
    triangle, _, real, imaginary, rotation, _, failed = lapack.dgees(lambda *_: 0, matrix)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    wanted = np.zeros(len(matrix), np.int32)
    wanted[np.argsort(-merit(real + 1j * imaginary))[:count]] = 1
    triangle, rotation, _, _, count, *_ = lapack.dtrsen(wanted, triangle, rotation, job="N")
    count += triangle[count:, :count].any()  # LAPACK cannot always separate close ones
    return triangle[:count, :count], rotation[:, :count]
