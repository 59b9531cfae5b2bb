"""The slow eigenvalues and eigenvectors of a transition matrix, and their timescales."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._data.counts import Floats
from .eigensolvers import Complexes, Operator, RitzPairs, basis_size, davidson, krylov_schur
from .linalg import product

N_TIMESCALES = 10  # that are reported
RESOLVED = np.exp(-1)  # a smaller eigenvalue has a timescale under the lag, and is mostly noise
TOLERANCE = 0.01  # a residual over 1 - |eigenvalue|; a timescale's error is as a rule far less
ROUGHLY = 0.03  # the same, where no timescale is reported
_NOISE = 0.02  # the residual that will do for an eigenvalue that is not resolved
LARGE = 20_000  # states, above which a coarse model repays making it
_NEAR_ONE = 0.9  # eigenvalues that all lie above this are crowded, as in a long chain of states
_NOISE_ROUNDS, _FEW_ROUNDS, _MOST_ROUNDS = 3, 5, 30
_MOST_DAVIDSON_ROUNDS = 100
_DISTURBANCE = 0.1  # of the start vectors, so that a process which they lack is found too


class Eigenproblem(NamedTuple):
    matrix: sparse.csr_array  # an irreducible transition matrix T, or its transpose
    scales: Floats  # a column s for which diag(s) T diag(1/s) is as symmetric as may be
    invert: Operator  # roughly the inverse of I - T


class Eigenpairs(NamedTuple):
    """The stationary one first, and then by falling modulus."""

    values: Complexes
    vectors: Floats  # columns; those of a complex pair hold its real and imaginary part
    errors: Floats  # residuals over 1 - |eigenvalue|, which bound the timescales' relative errors

    def n_reliable(self) -> int:
        """How many, from the first, have converged or claim a timescale shorter than the lag."""
        doubtful = (self.errors > TOLERANCE) & (np.abs(self.values) >= RESOLVED)
        return int(np.argmax(np.append(doubtful, True)))


def timescales_of(eigenvalues: NDArray[Any], lag: float) -> Floats:
    """-lag / ln|eigenvalue|. A periodic process never decays, whatever the rounding."""
    moduli = np.minimum(np.abs(eigenvalues), 1)
    moduli[(moduli > 1 - 1e-12) & (eigenvalues.real < 1 - 1e-10)] = 1
    with np.errstate(divide="ignore"):
        return lag / np.abs(np.log(moduli))


def processes(eigenvalues: NDArray[Any]) -> Complexes:
    """Along the last axis: all but the stationary eigenvalue, by falling modulus."""
    return np.take_along_axis(eigenvalues, _slowest_first(eigenvalues)[..., 1:], axis=-1)


def _slowest_first(eigenvalues: Complexes) -> NDArray[np.intp]:
    """The stationary eigenvalue leads, although those of a periodic chain are as large."""
    rank = np.abs(eigenvalues)
    np.put_along_axis(rank, np.argmax(eigenvalues.real, axis=-1, keepdims=True), np.inf, axis=-1)
    return np.argsort(-rank, axis=-1)


def slow_eigenpairs(
    problem: Eigenproblem,
    count: int,
    start: Floats | None = None,
    spare: int = 0,
    tolerance: float = TOLERANCE,
) -> Eigenpairs:
    """The `count` slowest, and up to `spare` more as they stand. `start` guesses the vectors."""
    (matrix, scales, _), n = problem, len(problem.scales)
    # Vectors beyond the wanted ones speed up convergence. `product` takes eight at a time.
    width = 8 * max(count // 8 + 1, 0 if start is None else start.shape[1] // 8)
    if n <= 1.25 * basis_size(width):
        values, vectors = np.linalg.eig(matrix.toarray())
        vectors = vectors / np.linalg.norm(vectors * scales, axis=0)
        exact = RitzPairs(values.astype(np.complex128), np.zeros(n), vectors, np.eye(n))
        return _slowest(exact, count + spare)

    columns = np.random.default_rng(0).uniform(-1, 1, (n, width)) * _DISTURBANCE / np.sqrt(n / 3)
    if start is not None:
        columns[:, 0] = 0  # the stationary vector is known
        guesses = start[:, :width] * scales
        columns[:, : guesses.shape[1]] += guesses / np.linalg.norm(guesses, axis=0).clip(1e-300)
    for rounds, pairs in enumerate(_approximations(problem, count, columns), 1):
        wanted = _slowest_first(pairs.values)[:count]
        moduli, residuals = np.abs(pairs.values[wanted]), pairs.residuals[wanted]
        will_do = (residuals < _NOISE) | (rounds >= _NOISE_ROUNDS)
        unresolved = (moduli + residuals < RESOLVED) & will_do
        if (unresolved | (_errors(moduli, residuals) <= tolerance)).all():
            break
    found = _slowest(pairs, count + spare)
    return found._replace(vectors=found.vectors / scales)


def _approximations(problem: Eigenproblem, count: int, start: Floats) -> Iterator[RitzPairs]:
    """Ever better eigenpairs of the scaled matrix. Its symmetry makes the values accurate."""
    (matrix, scales, invert), n = problem, len(start)
    dense = matrix.toarray() if 4 * matrix.nnz > n * n else None

    def multiply(columns: Floats) -> Floats:
        unscaled = columns / scales
        return (product(matrix, unscaled) if dense is None else dense @ unscaled) * scales

    for rounds, pairs in enumerate(islice(krylov_schur(multiply, start), _MOST_ROUNDS), 1):
        yield pairs
        is_crowded = np.sort(np.abs(pairs.values))[-count] > _NEAR_ONE
        if is_crowded and (rounds >= _FEW_ROUNDS or n > LARGE):
            break
    else:
        return
    start = _slowest(pairs, 8 * (count // 8 + 2)).vectors
    better = davidson(multiply, lambda columns: invert(columns / scales) * scales, start)
    del pairs, start  # which hold more memory than the matrix
    yield from islice(better, _MOST_DAVIDSON_ROUNDS)


def _slowest(pairs: RitzPairs, count: int) -> Eigenpairs:
    order = _slowest_first(pairs.values)[:count]
    values, coefficients = pairs.values[order], pairs.coefficients[:, order]
    vectors = pairs.basis.T @ np.where(values.imag < 0, coefficients.imag, coefficients.real)
    return Eigenpairs(values, vectors, _errors(np.abs(values), pairs.residuals[order]))


def _errors(moduli: Floats, residuals: Floats) -> Floats:
    """Both are slowest first. The stationary pair is held to the standard of the next."""
    rates = np.abs(1 - moduli)
    rates[0] = rates[:2].max()
    return residuals / np.maximum(rates, 1e-11)
