"""The Markov model of the microstates, from which that of any lumping is projected."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from .._base.errors import InputError, plural
from .._data.counts import Floats, occurring, row_sums, scaled
from .._data.lumping import Labels, lump, restrict
from .._data.trim import totals_within
from . import spectrum
from .linalg import product
from .solver import Direct, Iterative, coarse_groups, solver_for
from .spectrum import Eigenproblem

RIVAL = 0.1  # a second component with this share of the first one's counts rules out an equilibrium
_NOTABLE = 0.01  # share of the counts outside the component
_RATE_ERROR = 0.005  # relative; a crispness is then off by about as much


class Microstates:
    """The row-normalised counts of the heaviest strongly connected component of the kept states.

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
        The component, in the input's numbers. Other arrays are over these states.
    disconnection : str or None
        Why the component cannot stand for all of the data.
    inner, weights
        The counts among `states`, and their row sums.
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
        self._kept = occurring(counts) if kept is None else occurring(counts) & kept
        among_kept = restrict(counts, self._kept)
        component, self.disconnection, outside = _heaviest_component(among_kept)
        self.states = np.flatnonzero(self._kept)[component]
        self.inner = restrict(among_kept, component)
        if len(self.states) > spectrum.LARGE:
            # Neighbours side by side make products four times as fast.
            order = reverse_cuthill_mckee(self.inner, symmetric_mode=True)
            self.states, self.inner = self.states[order], self.inner[order][:, order]
        self.weights = row_sums(self.inner)
        self.doubts = []
        if self.disconnection is None and outside > _NOTABLE:
            left_out = plural(int((~component).sum()), "microstate")
            self.doubts.append(
                f"{outside:.0%} of the counts touch {left_out} not connected both ways to the "
                "rest; populations and kinetics leave those out"
            )
        self._subsets: dict[bytes, Microstates] = {}
        self._reversible = np.empty((len(self.states), 0))

    @cached_property
    def obstacle(self) -> str | None:
        """Why the data give no equilibrium. Then there are no timescales either."""
        try:
            _ = self.disconnection or self._solver
        except InputError as error:
            return str(error)
        return self.disconnection

    def covered_by(self, labels: Labels) -> "Microstates":
        """This model, or that of fewer states if the labels leave some of the component out."""
        if (labels[self.states] >= 0).all():
            return self
        kept = self._kept & (labels >= 0)
        if (key := np.packbits(kept).tobytes()) not in self._subsets:
            self._subsets[key] = Microstates(self.counts, kept, self.lag, self.window)
        return self._subsets[key]

    @cached_property
    def transition_matrix(self) -> sparse.csr_array:
        inner = self.inner
        shares = inner.data / np.repeat(self.weights, np.diff(inner.indptr))
        return sparse.csr_array((shares, inner.indices, inner.indptr), shape=inner.shape)

    def eigenproblem(self, left: bool = False) -> Eigenproblem:
        """For the right or the left eigenvectors of the transition matrix."""
        weights, matrix = self.weights[:, None], self.transition_matrix

        def invert(columns: Floats) -> Floats:
            if left:
                return weights * self._solver.solve_roughly(columns, transposed=True)
            return self._solver.solve_roughly(weights * columns)

        if left:
            return Eigenproblem(matrix.T.tocsr(), weights**-0.5, invert)
        return Eigenproblem(matrix, weights**0.5, invert)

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
        """The slowest `N_TIMESCALES`, or as many as there are and have converged."""
        if self.obstacle is not None:
            return np.empty(0)
        end = min(self.eigenpairs.n_reliable(), 1 + spectrum.N_TIMESCALES)
        return spectrum.timescales_of(self.eigenpairs.values[1:end], self.lag)

    @cached_property
    def eigenpairs(self) -> spectrum.Eigenpairs:
        """Those of the slowest processes, one more than `timescales` can have."""
        count, start = spectrum.N_TIMESCALES + 2, None
        if self.coarse is not None and len(self.coarse.states) > 2 * count:
            problem = self.coarse.eigenproblem()
            found = spectrum.slow_eigenpairs(problem, 2 * count - 1, None, 1, spectrum.ROUGHLY)
            start = found.vectors[self._groups]
        return spectrum.slow_eigenpairs(self.eigenproblem(), count, start, spare=count)

    @cached_property
    def coarse(self) -> "Microstates | None":
        """For a large model: one of small groups of neighbours, which has the same basins."""
        if self._groups is None:
            return None
        return Microstates(lump(self.inner, self._groups), None, self.lag)

    def reversible_eigenvectors(self, count: int) -> Floats:
        """The slowest eigenvectors of the model with symmetrised flux.

        They are real, unlike those of the model itself, and each column has a variance of 1.
        """
        if count > self._reversible.shape[1]:
            more = min(max(count, spectrum.N_TIMESCALES), len(self.states) - 1)
            self._reversible = _reversible_eigenvectors(self, more)
        return self._reversible[:, :count]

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
        return solver_for(self.inner, self._is_symmetric, self._groups)

    @cached_property
    def _groups(self) -> Labels | None:
        if len(self.states) <= spectrum.LARGE:
            return None
        return coarse_groups(self.inner, lambda links: links.shape[0] <= spectrum.LARGE // 4)

    @cached_property
    def _is_symmetric(self) -> bool:
        balanced = np.allclose(self.inner.sum(axis=0), self.weights, rtol=1e-9, atol=0)
        return balanced and (self.inner != self.inner.T).nnz == 0


def _reversible_eigenvectors(microstates: Microstates, count: int) -> Floats:
    stationary, forward = microstates.stationary, microstates.transition_matrix
    backward = scaled(forward, stationary, 1 / stationary).T
    # Staying put half of the time makes all eigenvalues positive, so the largest are the slowest.
    matrix = forward + (backward + 2 * sparse.eye_array(len(stationary), format="csc"))
    del backward  # to save memory
    matrix.data /= 4
    roots = np.sqrt(stationary)[:, None]
    problem = microstates.eigenproblem()._replace(matrix=matrix, scales=roots)

    def best_mixtures(vectors: Floats) -> tuple[Floats, Floats, Floats]:
        """The eigenvalues, orthonormal vectors and residuals that these vectors allow."""
        basis = np.linalg.qr(vectors * roots)[0] / roots
        images = product(matrix, basis)
        values, mixtures = np.linalg.eigh(basis.T * stationary @ images)
        values, mixtures = values[-2::-1][:count], mixtures[:, -2::-1][:, :count]
        return values, (mixed := basis @ mixtures), images @ mixtures - mixed * values

    start = microstates.eigenpairs.vectors[:, : None if microstates.coarse else count + 1]
    if microstates.coarse and start.shape[1] > count:
        # The flux is usually so nearly symmetric that the model's own vectors will do. This is the
        # second-order error of the rates, which are halved by staying put.
        values, vectors, residuals = best_mixtures(start)
        errors = 2 * np.abs(stationary @ (residuals * problem.invert(residuals)))
        if (errors <= _RATE_ERROR * (1 - values)).all():
            return vectors
    found = spectrum.slow_eigenpairs(problem, count + 1, start, tolerance=spectrum.ROUGHLY)
    return best_mixtures(found.vectors)[1]  # those of a repeated eigenvalue come in any mixture


def _heaviest_component(counts: sparse.csr_array) -> tuple[NDArray[np.bool_], str | None, float]:
    """Its states, any reason why it cannot stand for all, and the share of counts outside it."""
    n_components, component = connected_components(counts, connection="strong")
    if n_components == 1 and counts.nnz:
        return np.ones(len(component), np.bool_), None, 0.0
    totals = totals_within(counts, component)
    if not totals.any():
        nothing = np.zeros(len(component), np.bool_)
        return nothing, "no state is ever returned to, so there is no equilibrium", 1.0
    second, first = np.sort(np.append(totals, 0))[-2:] / counts.data.sum()
    inside, obstacle = component == component[np.argmax(totals[component])], None
    if second >= RIVAL * first:
        obstacle = (
            "the states fall into pieces that are not connected both ways (the two largest hold "
            f"{first:.0%} and {second:.0%} of the counts), so the data cannot weigh one against "
            "another and give no equilibrium; analyse each piece alone, or sample the way between"
        )
    elif inside.sum() == 1 < np.bincount(component).max():
        obstacle = (
            f"{first:.0%} of the counts are in one microstate that is not connected both ways to "
            "any other, so the data give no equilibrium; if it stands for unassigned frames, label "
            "those -1 or set its count to 0"
        )
    elif first < 0.5:
        obstacle = (
            f"only {first:.0%} of the counts are among states that are connected both ways, so "
            "the data give no equilibrium; use fewer microstates, or sample more"
        )
    return inside, obstacle, float(1 - first)
