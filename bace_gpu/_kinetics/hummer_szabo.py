"""The projection of the microstates' kinetics on a lumping.

Hummer and Szabo, J. Phys. Chem. B 119, 9029 (2015). With T, π and w the microstates' transition
matrix, stationary distribution and row sums, A the lumping's indicator and K = I - T + 1π, the
macrostates have the populations P = πA and the fundamental matrix diag(1/P) Aᵀ diag(π) K⁻¹ A.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._data.counts import Floats
from .._data.lumping import Labels
from . import chains, linalg
from .chains import Chains
from .microstates import Microstates

_COLLAPSE = 20  # a factor beyond what resampling causes unless a basin is lost


class Projection:
    """The macrostates' model, for microstates that have an equilibrium and that the labels cover.

    Attributes
    ----------
    active : bool array, shape (k,)
        The macrostates that have a microstate in the component. Other arrays are over these.
    labels : int array, shape (n,)
        The active macrostate of each state of the component.
    """

    def __init__(self, microstates: Microstates, labels: Labels) -> None:
        self.microstates = microstates
        present, self.labels = np.unique(labels[microstates.states], return_inverse=True)
        self.active = np.isin(np.arange(labels.max() + 1), present)
        self.populations = np.bincount(self.labels, microstates.stationary).astype(np.float64)

    def indicator(self) -> NDArray[np.bool_]:
        return self.labels[:, None] == np.arange(len(self.populations))

    @cached_property
    def right(self) -> Floats:
        """X = K⁻¹ A."""
        return self.microstates.fundamental(self.indicator())

    @cached_property
    def left(self) -> Floats:
        """Y = diag(1/w) K⁻ᵀ diag(π) A."""
        return self.microstates.fundamental(self.indicator(), transposed=True)

    @cached_property
    def chain(self) -> Chains:
        summed = self._sums(self.right, self.microstates.stationary[:, None])
        populations = self.populations[None]
        return chains.from_fundamental(summed / populations[..., None], populations)

    def replicates(self, laplacians: Floats, weights: Floats) -> tuple[Chains, NDArray[np.bool_]]:
        """The models of replicates, solved within the spans of X and Y, and which are sound.

        A replicate with counts C and row sums v gives `laplacians[r]` = Yᵀ (diag(v) - C) X and
        `weights[:, r]` = v. The data itself comes out exactly, and a replicate with an error of
        second order in its distance from the data.
        """
        masses = self._sums(self.left, weights).swapaxes(1, 2).copy()  # N = Yᵀ diag(v) A
        totals = np.einsum("rab->ra", masses)[..., None]
        with np.errstate(all="ignore"):
            inverse = linalg.inverses(laplacians + totals * self.populations)
            mixture = self.populations @ inverse  # c, with cᵀ L = 0 and cᵀ N 1 = 1
            stationary = self.left @ mixture.T
            stationary *= weights
            summed = self._sums(self.right, stationary)  # Aᵀ diag(π) X
            populations = np.einsum("rab->ra", summed)  # as the rows of X sum to 1
            # The replicate's K has its own π in the term of rank one. That adds one row to all
            # rows of K⁻¹ A, which is fixed by π K⁻¹ A = P.
            fundamental = summed @ inverse @ masses / populations[..., None]
            fundamental += populations[:, None] - populations[:, None] @ fundamental
            models = chains.from_fundamental(fundamental, populations)
            return models, models.are_sound() & self._keep_processes(models, summed)

    def _keep_processes(self, models: Chains, summed: Floats) -> NDArray[np.bool_]:
        """Whether each replicate still has every basin, and a way between them.

        The lumped counts cannot tell, because recrossings keep the macrostates linked. The variance
        of being in a macrostate, times its correlation time, can. With the data's kinetics, that
        collapses if the basin is gone; with the replicate's own, it soars if the basin is cut off.
        """
        if len(self.populations) == 1:
            return np.ones(len(summed), np.bool_)

        def lingering(chain: Chains) -> Floats:
            return chain.populations * (np.einsum("raa->ra", chain.fundamental) - chain.populations)

        as_before = np.einsum("raa->ra", summed) - models.populations * np.einsum("rab->rb", summed)
        present = as_before > lingering(self.chain) / _COLLAPSE
        return np.all(present & (np.abs(lingering(models)) < as_before * _COLLAPSE), axis=1)

    def transitions_behind(self) -> Floats:
        """For each population, the crossings each way that would fix one of two states as well.

        Two states with n crossings each way have a log ratio of populations with variance 2 / n.
        Here that variance is the first-order one for multinomial rows.
        """
        micro, populations = self.microstates, self.populations
        leverage = micro.stationary**2 / micro.weights
        next_mean = self.right + populations - self.indicator()  # T X
        variance = (leverage @ micro.transition_matrix) @ self.right**2 - leverage @ next_mean**2
        spread = 2 * (populations * (1 - populations)) ** 2
        certain = np.full(len(spread), np.inf)
        return np.divide(spread, micro.window * variance, out=certain, where=variance > 0)

    @cached_property
    def _groups(self) -> list[NDArray[np.intp]]:
        return [np.flatnonzero(column) for column in self.indicator().T]

    def _sums(self, basis: Floats, weights: Floats) -> Floats:
        """Aᵀ diag(v) basis for each column v of the weights."""
        return np.stack([weights[group].T @ basis[group] for group in self._groups], axis=1)


def solve_together(projections: Iterable[Projection], transposed: bool = False) -> None:
    """Find the X or Y of several at once, which is quicker. A large model remembers them."""
    indicators: dict[Microstates, list[NDArray[np.bool_]]] = {}
    for projection in projections:
        indicators.setdefault(projection.microstates, []).append(projection.indicator())
    for microstates, some in indicators.items():
        if len(some) > 1:
            microstates.fundamental(np.hstack(some), transposed)
