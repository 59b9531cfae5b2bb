"""The Markov model of the macrostates."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, one_of, warn
from .._data.counts import as_counts
from .._data.lumping import as_labels, lump_dense
from .._data.trim import heaviest_piece

ESTIMATORS = ("mle", "symmetrized")


@dataclass(frozen=True, eq=False)
class MacroModel:
    """What `macro_model` returns. Index i is the macrostate labelled i.

    Attributes
    ----------
    counts : array, shape (k, k)
        The lumped counts, as observed.
    transition_matrix : array, shape (k, k)
        Rows sum to 1. A macrostate that is never left stays where it is.
    populations : array, shape (k,)
        The stationary distribution; 0 outside `active`.
    timescales : array, shape (k - 1,)
        Implied timescales, -lag / ln|eigenvalue|, slowest first; NaN beyond those of `active`.
    active : bool array, shape (k,)
        The strongly connected macrostates with the most counts, which alone have an equilibrium.
    estimator : str
    """

    __module__ = "bace_gpu"

    counts: NDArray[np.float64]
    transition_matrix: NDArray[np.float64]
    populations: NDArray[np.float64]
    timescales: NDArray[np.float64]
    active: NDArray[np.bool_]
    estimator: str


def macro_model(counts: Any, labels: Any, *, lag: float = 1, estimator: str = "mle") -> MacroModel:
    """Estimate the macrostates' Markov model from the lumped counts.

    Parameters
    ----------
    lag : float
        The lag time of the counts, in the unit wanted for the timescales.
    estimator : "mle" or "symmetrized"
        Normalise the rows of the counts (maximum likelihood, without detailed balance), or of
        the counts plus their transpose (detailed balance, but it assumes equilibrium data).
    """
    one_of("estimator", estimator, ESTIMATORS)
    if not isinstance(lag, numbers.Real) or not 0 < float(lag) < np.inf:
        raise InputError(f"lag must be a positive number, not {lag!r}")
    matrix = as_counts(counts)
    model = estimate(lump_dense(matrix, as_labels(labels, matrix.shape[0])), float(lag), estimator)
    if (
        stranded := np.flatnonzero(~model.active & (model.counts + model.counts.T).any(axis=0))
    ).size:
        warn(
            f"macrostates {stranded.tolist()} are not connected both ways to the rest, so they "
            "have population 0 and no timescale"
        )
    return model


def estimate(lumped: NDArray[np.float64], lag: float, estimator: str) -> MacroModel:
    k = len(lumped)
    dense = lumped if estimator == "mle" else lumped + lumped.T
    active = np.ones(k, np.bool_)
    if not _is_linked_both_ways(dense):
        active = heaviest_piece(sparse.csr_array(dense), active, strong=True)
    populations, timescales = np.zeros(k), np.full(k - 1, np.nan)
    if active.any():
        core = _normalised(dense[np.ix_(active, active)])
        # pi (I - T + 1) = 1 has one solution for an irreducible T, and it sums to 1.
        populations[active] = np.linalg.solve((np.eye(len(core)) - core + 1).T, np.ones(len(core)))
        moduli = np.sort(np.abs(np.linalg.eigvals(core)))[::-1][1:]
        with np.errstate(divide="ignore"):
            timescales[: len(moduli)] = lag / np.abs(np.log(np.minimum(moduli, 1)))
    populations = np.maximum(populations, 0)
    return MacroModel(lumped, _normalised(dense), populations, timescales, active, estimator)


def _normalised(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    padded = counts + np.diag(counts.sum(axis=1) == 0)
    return padded / padded.sum(axis=1, keepdims=True)


def _is_linked_both_ways(counts: NDArray[np.float64]) -> bool:
    """A quick test for the usual case, which a bootstrap meets thousands of times."""
    two_way = (counts > 0) & (counts.T > 0)
    reached = two_way[0]
    while not np.array_equal(further := reached | two_way[reached].any(axis=0), reached):
        reached = further
    return bool(reached.all())
