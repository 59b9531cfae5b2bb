"""The Markov model of the microstates, from which that of any lumping is projected."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.errors import plural
from .._data.counts import entry_rows, row_sums
from .._data.lumping import Labels, lump, restrict
from .._data.projection import Floats
from . import spectrum
from .solver import Direct, Iterative, coarse_groups, solver_for

_RIVAL = 0.1  # a second piece with this share of the first one's counts rules out an equilibrium
_LONG_LIVED = 10  # lags
_LARGE, _HINT = 20_000, 1.8  # states; and a ratio of timescales that is worth a closer look
_NOTABLE = 0.01  # share of the counts outside the piece


class Microstates:
    """The row-normalised counts of the heaviest strongly connected piece of the kept states.

    Parameters
    ----------
    counts : as `as_counts` gives them
    kept : one flag per state, or None for all
    lag : float
        In the unit wanted for times.
    window : float
        How often one crossing can be counted: for a sliding window, the lag in frames.

    Attributes
    ----------
    states : int array, shape (n,)
        The piece, in the input's numbers. Other arrays are over these states.
    obstacle : str or None
        Why the data give no equilibrium. Then there are no timescales either.
    doubts : list of str
    """

    def __init__(
        self,
        counts: sparse.csr_array,
        kept: NDArray[np.bool_] | None,
        lag: float,
        window: float = 1,
    ) -> None:
        self.counts, self.lag, self.window = counts, lag, window
        occurs = counts.indptr[1:] > counts.indptr[:-1]
        occurs[counts.indices] = True
        self._kept = occurs if kept is None else occurs & kept
        among_kept = restrict(counts, self._kept)
        piece, self.obstacle, outside = _heaviest_piece(among_kept)
        self.states = np.flatnonzero(self._kept)[piece]
        self.inner = restrict(among_kept, piece)
        self.weights = row_sums(self.inner)
        self.doubts = []
        if self.obstacle is None and outside > _NOTABLE:
            self.doubts.append(
                f"{outside:.0%} of the counts touch {plural(int((~piece).sum()), 'microstate')} "
                "not connected both ways to the rest; populations and kinetics leave those out"
            )
        self._parts: dict[bytes, Microstates] = {}

    def covered_by(self, labels: Labels) -> "Microstates":
        """This model, or that of fewer states if the labels leave some of the piece out."""
        if (labels[self.states] >= 0).all():
            return self
        kept = self._kept & (labels >= 0)
        if (key := np.packbits(kept).tobytes()) not in self._parts:
            self._parts[key] = Microstates(self.counts, kept, self.lag, self.window)
        return self._parts[key]

    @cached_property
    def transition_matrix(self) -> sparse.csr_array:
        inner = self.inner
        parts = inner.data / self.weights[entry_rows(inner)], inner.indices, inner.indptr
        return sparse.csr_array(parts, shape=inner.shape)

    @cached_property
    def stationary(self) -> Floats:
        # As a correction to the shares of the counts, which data from equilibrium hardly need.
        factors = np.ones(len(self.states))
        if not self._is_symmetric:
            surplus = self.inner.sum(axis=0) - self.weights
            factors += self._solver.solve(surplus[:, None], transposed=True)[:, 0]
        shares = factors * self.weights
        return np.maximum(shares / shares.sum(), 1e-300)

    def populations(self) -> Floats:
        """One per input state: stationary, or the shares of the counts if there is an obstacle."""
        if self.obstacle is not None:
            weights = row_sums(self.counts) * self._kept
            return weights / (weights.sum() or 1)
        everywhere = np.zeros(self.counts.shape[0])
        everywhere[self.states] = self.stationary
        return everywhere

    @cached_property
    def timescales(self) -> Floats:
        """Of the slowest processes, at most `N_TIMESCALES`."""
        return spectrum.timescales_of(self._eigenvalues[: spectrum.N_TIMESCALES], self.lag)

    @cached_property
    def slow_timescales(self) -> Floats:
        """Of the processes above the gap. It is sought among the ten slowest, then among more."""
        times, n = spectrum.dwell_times(self._eigenvalues), len(self.states)
        if not len(times):
            return times
        count = spectrum.above_gap(times)
        goes_on = len(times) < n - 1 and spectrum.may_precede_gap(times)[-1]
        if not count and goes_on and (n <= _LARGE or self._hints_at_a_later_gap()):
            roughly = 0.005 / times[-1]  # of a rate, which is enough to see a gap
            more = spectrum.slow_eigenvalues(
                self.transition_matrix, spectrum.MOST_PROCESSES + 1, roughly
            )
            count = spectrum.above_gap(times := spectrum.dwell_times(more))
        if not count and len(times) == n - 1 and times[-1] >= max(_LONG_LIVED, times[0] ** 0.5):
            count = n - 1  # the gap lies between them all and the lag, and is wider than their span
        return times[:count] * self.lag

    def _hints_at_a_later_gap(self) -> bool:
        """By a coarse model, which keeps the basins and is far quicker to ask."""
        groups = coarse_groups(self.inner, lambda links: links.shape[0] <= _LARGE // 4)
        coarse = Microstates(lump(self.inner, groups), None, 1).transition_matrix
        times = spectrum.dwell_times(spectrum.slow_eigenvalues(coarse, spectrum.MOST_PROCESSES + 1))
        later = times[spectrum.N_TIMESCALES :]
        return len(times) <= spectrum.MOST_PROCESSES or bool((later[:-1] > _HINT * later[1:]).any())

    @property
    def n_slow(self) -> int:
        """The number of processes above the gap; 0 if no metastable states were found."""
        return len(self.slow_timescales)

    def fundamental(self, indicator: NDArray[np.bool_], transposed: bool = False) -> Floats:
        """X = K⁻¹ A, or Y = diag(1/w) K⁻ᵀ diag(π) A, where K = I - T + 1π.

        A has a row for each of `states`, and a column for each set of them.
        """
        stationary, weights = self.stationary, self.weights
        shares = stationary @ indicator
        if transposed and not self._is_symmetric:
            some = self._solver.solve(stationary[:, None] * (indicator - shares), transposed=True)
            return some + np.outer(stationary / weights, shares - weights @ some)
        some = self._solver.solve(weights[:, None] * (indicator - shares))
        return (some + (shares - stationary @ some)) / (weights.sum() if transposed else 1)

    @cached_property
    def _solver(self) -> Direct | Iterative:
        return solver_for(self.inner, self._is_symmetric)

    @cached_property
    def _is_symmetric(self) -> bool:
        balanced = np.allclose(self.inner.sum(axis=0), self.weights, rtol=1e-9, atol=0)
        return balanced and (self.inner != self.inner.T).nnz == 0

    @cached_property
    def _eigenvalues(self) -> spectrum.Complexes:
        if self.obstacle is not None:
            return np.empty(0, np.complex128)
        return spectrum.slow_eigenvalues(self.transition_matrix, spectrum.N_TIMESCALES + 1)


def _heaviest_piece(counts: sparse.csr_array) -> tuple[NDArray[np.bool_], str | None, float]:
    """Its states, why it cannot stand for all, and the share of the counts that it leaves out."""
    n_pieces, piece = connected_components(counts, connection="strong")
    if n_pieces == 1 and counts.nnz:
        return np.ones(len(piece), np.bool_), None, 0.0
    origins = piece[entry_rows(counts)]
    totals = np.bincount(origins, counts.data * (origins == piece[counts.indices]), n_pieces)
    if not totals.any():
        nothing = np.zeros(len(piece), np.bool_)
        return nothing, "no state is ever returned to, so there is no equilibrium", 1.0
    second, first = np.sort(np.append(totals, 0))[-2:] / counts.data.sum()
    obstacle = None
    if second >= _RIVAL * first:
        obstacle = (
            "the states fall into pieces that are not connected both ways (the two largest hold "
            f"{first:.0%} and {second:.0%} of the counts), so the data cannot weigh one against "
            "another and give no equilibrium; analyse each piece alone, or sample the way between"
        )
    elif first < 0.5:
        obstacle = (
            f"only {first:.0%} of the counts are among states that are connected both ways, so "
            "the data give no equilibrium; use fewer microstates, or sample more"
        )
    return piece == piece[np.argmax(totals[piece])], obstacle, float(1 - first)
