"""The Markov model of the macrostates."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, one_of, warn
from .._base.settings import ESTIMATORS
from .._base.threads import one_blas_thread
from .._data.counts import Floats, as_counts
from .._data.lumping import as_labels, lump_dense
from .._data.trim import heaviest_component
from . import chains, linalg
from .hummer_szabo import Projection
from .microstates import Microstates
from .solver import MOST_STEPS, TOO_SLOW

if TYPE_CHECKING:
    from deeptime.markov.msm import MarkovStateModel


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
    lag : float
        The time of one step. NaN in a model that the first release stored.
    projection : array, shape (k, k), or None
        For "hummer-szabo", the matrix as projected, which gives the timescales and passage times.
        It can have small negative entries; `transition_matrix` has 0 there, in rescaled rows.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 9, 1], [9, 90, 1], [1, 1, 98]]
    >>> model = bg.macro_model(counts, [0, 0, 1], lag=2)
    >>> model.transition_matrix.round(2).tolist(), model.mfpt.round().tolist()
    ([[0.99, 0.01], [0.02, 0.98]], [[0.0, 200.0], [100.0, 0.0]])
    """

    counts: NDArray[np.float64]
    transition_matrix: NDArray[np.float64]
    populations: NDArray[np.float64]
    timescales: NDArray[np.float64]
    active: NDArray[np.bool_]
    estimator: str
    lag: float = np.nan
    projection: NDArray[np.float64] | None = None

    @property
    def free_energies(self) -> NDArray[np.float64]:
        """Shape (k,): in kT above the most populated macrostate; NaN outside `active`."""
        energies = np.full(len(self.populations), np.nan)
        known = self.populations > 0
        energies[known] = np.log(self.populations.max() / self.populations[known])
        return energies

    @cached_property
    def mfpt(self) -> NDArray[np.float64]:
        """Shape (k, k): mean first-passage times from row to column; NaN outside `active`."""
        times, core = np.full(self.counts.shape, np.nan), np.ix_(self.active, self.active)
        if self.active.any():
            if self.projection is None:
                chain = chains.from_counts(
                    effective_counts(self.counts, self.estimator)[core][None]
                )
            else:
                chain = chains.from_matrices(self.projection[core][None])
            lag = _lag_behind(self.timescales, chain) if np.isnan(self.lag) else self.lag
            times[core] = chain.passage_times(lag)[0]
            times[self.active, self.active] = 0
        return times

    def to_deeptime(self) -> "MarkovStateModel":
        """deeptime's model with this `transition_matrix`, for committors and path fluxes.

        State i is macrostate i, and times are in the unit of `lag`.
        """
        from deeptime.markov.msm import MarkovStateModel

        if not self.active.all():
            raise InputError(
                f"macrostates {np.flatnonzero(~self.active).tolist()} have no part in the "
                "equilibrium, which deeptime's model needs; label their microstates -1"
            )
        if np.isnan(self.transition_matrix).any():
            raise InputError("the folder that this model came from did not hold its matrix")
        lag = None if np.isnan(self.lag) else self.lag
        return MarkovStateModel(self.transition_matrix.copy(), lagtime=lag)


def macro_model(counts: Any, labels: Any, *, lag: float = 1, estimator: str = "mle") -> MacroModel:
    """Estimate the macrostates' Markov model.

    The default estimator, "mle", is not that of `analyze`. Pass `estimator="hummer-szabo"` to get
    the figures that `analyze` reports.

    Parameters
    ----------
    counts, labels
        The microstates' count matrix, and the macrostate of each microstate (-1 for none).
    lag : float
        The lag time of the counts, in the unit wanted for times.
    estimator : "mle", "symmetrized" or "hummer-szabo"
        Normalise the rows of the lumped counts (maximum likelihood, without detailed balance), or
        of those plus their transpose (detailed balance, but it assumes equilibrium data). Both
        make timescales too short. "hummer-szabo" keeps the microstates' equilibrium and projects
        their kinetics, and also suits adaptive sampling.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 9, 1], [9, 90, 1], [1, 1, 98]]
    >>> model = bg.macro_model(counts, [0, 0, 1], estimator="hummer-szabo")
    >>> model.populations.round(2).tolist(), model.timescales.round(1).tolist()
    ([0.67, 0.33], [32.8])
    """
    one_of("estimator", estimator, ESTIMATORS)
    if not isinstance(lag, numbers.Real) or not 0 < float(lag) < np.inf:
        raise InputError(f"lag must be a positive number, not {lag!r}")
    matrix = as_counts(counts)
    lumping = as_labels(labels, matrix.shape[0])
    lumped = lump_dense(matrix, lumping)
    if estimator == "hummer-szabo":
        microstates = Microstates(matrix, lumping >= 0, float(lag))
        with one_blas_thread():
            if microstates.obstacle is not None:
                raise InputError(microstates.obstacle)
            model = projected(lumped, Projection(microstates, lumping))
        for doubt in microstates.doubts:
            warn(doubt)
    else:
        model = estimate(lumped, float(lag), estimator)
    if (outside := stranded(model)).size:
        warn(
            f"macrostates {outside.tolist()} are not connected both ways to the rest, so they "
            "have population 0 and no timescale"
        )
    return model


def estimate(lumped: Floats, lag: float, estimator: str) -> MacroModel:
    """The model of the lumped counts alone."""
    counts = effective_counts(lumped, estimator)
    active = np.ones(len(counts), np.bool_)
    if not linalg.are_irreducible(counts[None])[0]:
        active = heaviest_component(sparse.csr_array(counts), active, strong=True)
    chain = chains.from_counts(counts[np.ix_(active, active)][None]) if active.any() else None
    figures = _figures(chain, active, lag)
    return MacroModel(lumped, chains.normalised(counts), *figures, active, estimator, lag)


def projected(lumped: Floats, projection: Projection) -> MacroModel:
    active, lag = projection.active, projection.microstates.lag
    matrix = chains.normalised(lumped)  # all that is known of the inactive macrostates
    matrix[active] = 0
    matrix[np.ix_(active, active)] = projection.chain.matrices[0]
    figures = _figures(projection.chain, active, lag)
    shown = chains.normalised(matrix)
    return MacroModel(lumped, shown, *figures, active, "hummer-szabo", lag, matrix)


def effective_counts(lumped: Floats, estimator: str) -> Floats:
    return lumped + lumped.swapaxes(-1, -2) if estimator == "symmetrized" else lumped


def stranded(model: MacroModel) -> NDArray[np.intp]:
    """The macrostates that have counts but no part in the equilibrium."""
    return np.flatnonzero(~model.active & (model.counts + model.counts.T).any(axis=0))


def _figures(
    chain: chains.Chains | None, active: NDArray[np.bool_], lag: float
) -> tuple[Floats, Floats]:
    populations, timescales = np.zeros(len(active)), np.full(len(active) - 1, np.nan)
    if chain is not None:
        if not np.abs(chain.fundamental).max() < MOST_STEPS:
            raise InputError(TOO_SLOW)
        populations[active] = chain.populations[0]
        timescales[: active.sum() - 1] = chain.timescales(lag)[0]
    return populations, timescales


def _lag_behind(timescales: Floats, chain: chains.Chains) -> float:
    """The first release stored no lag. A timescale tells it, unless it is 0 or infinite."""
    in_lags = chain.timescales(1)[0]
    telling = np.flatnonzero((in_lags > 0.05) & (in_lags < 1e13))
    return float(timescales[telling[0]] / in_lags[telling[0]]) if len(telling) else np.nan
