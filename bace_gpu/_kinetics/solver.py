"""Linear systems in the Laplacian of strongly connected counts, diag(row sums) - counts.

The Laplacian is singular. A solver takes right-hand sides for which there are solutions, and
returns the one that is 0 at the ground state.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._data.counts import entry_rows, row_sums
from .._data.lumping import Labels, lump
from .._data.projection import Floats, product

_CHEAP_FACTORS = 4e8  # multiplications, as for a dense matrix of a thousand states
_TOLERANCE = 1e-9
_STEPS, _RESTARTS = 300, 4


def solver_for(counts: sparse.csr_array) -> "Direct | Iterative":
    links = _off_diagonal(counts)
    ground = int(np.argmax(row_sums(links)))
    return Direct(links, ground) if _factors_cheaply(links) else Iterative(links, ground)


class Direct:
    """Sparse LU. Without the ground state the Laplacian is a regular M-matrix."""

    def __init__(self, links: sparse.csr_array, ground: int) -> None:
        self._free = np.delete(np.arange(links.shape[0]), ground)
        if len(self._free):
            self._factors = splu(
                _laplacian(links)[self._free][:, self._free].tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )

    def solve(self, sides: Floats, transposed: bool = False) -> Floats:
        solution = np.zeros(sides.shape)
        if len(self._free):
            solution[self._free] = self._factors.solve(sides[self._free], "NT"[transposed])
        return solution


class Iterative:
    """BiCGStab on all columns at once, preconditioned by the diagonal and by a coarse model.

    The coarse model carries the slow processes, which the diagonal alone takes longest to find.
    """

    def __init__(self, links: sparse.csr_array, ground: int) -> None:
        self._links, self._ground, self._laplacian = links, ground, _laplacian(links)
        self._exits = row_sums(links)[:, None]
        self._groups, coarse = np.arange(links.shape[0]), links
        while coarse is links or not _factors_cheaply(coarse, _CHEAP_FACTORS / 10):
            joined = _join_neighbours(coarse)
            self._groups, coarse = joined[self._groups], _off_diagonal(lump(coarse, joined))
        self._groups[ground] = alone = coarse.shape[0]
        self._coarse = Direct(_off_diagonal(lump(links, self._groups)), alone)
        n = len(self._groups)
        self._gather = sparse.csr_array((np.ones(n), (self._groups, np.arange(n))))

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self._laplacian.T.tocsr()

    @cached_property
    def _last_resort(self) -> Direct:
        return Direct(self._links, self._ground)

    def solve(self, sides: Floats, transposed: bool = False) -> Floats:
        matrix = self._transposed if transposed else self._laplacian
        solution, residual = np.zeros(sides.shape), sides.copy()
        wanted = _TOLERANCE * self._norms(sides)
        residual[self._ground] = 0
        for _ in range(_RESTARTS):
            solution += self._iterate(matrix, residual, wanted, transposed)
            residual = sides - product(matrix, solution)
            residual[self._ground] = 0
            rounding = 1e-14 * self._norms(self._exits * solution)
            if (self._norms(residual) <= 10 * wanted + rounding).all():
                return solution
        return self._last_resort.solve(sides, transposed)

    def _norms(self, columns: Floats) -> Floats:
        return np.sqrt(_dots(columns, columns / self._exits))

    def _iterate(
        self, matrix: sparse.csr_array, sides: Floats, wanted: Floats, transposed: bool
    ) -> Floats:
        def preconditioned(columns: Floats) -> tuple[Floats, Floats]:
            step = self._coarse.solve(self._gather @ columns, transposed).take(self._groups, axis=0)
            step += columns / self._exits
            image = product(matrix, step)
            image[self._ground] = 0
            return step, image

        solution, residual, direction = np.zeros(sides.shape), sides.copy(), sides.copy()
        shadow = sides / self._exits
        rho = _dots(shadow, residual)
        for _ in range(_STEPS):
            going = self._norms(residual) > wanted
            if not going.any():
                break
            step, image = preconditioned(direction)
            alpha = _ratios(rho, _dots(shadow, image), going)
            solution += alpha * step
            residual -= alpha * image
            step, second_image = preconditioned(residual)
            scaled = second_image / self._exits
            omega = _ratios(_dots(scaled, residual), _dots(scaled, second_image), going)
            solution += omega * step
            residual -= omega * second_image
            previous, rho = rho, _dots(shadow, residual)
            direction -= omega * image
            direction *= _ratios(rho * alpha, previous * omega, going)
            direction += residual
        return solution


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second)


def _ratios(above: Floats, below: Floats, going: NDArray[np.bool_]) -> Floats:
    """0 for a column that has converged or broken down, which then stays where it is."""
    return np.divide(above, below, out=np.zeros(len(above)), where=going & (below != 0))


def _off_diagonal(counts: sparse.csr_array) -> sparse.csr_array:
    links = counts.copy()
    links.data[entry_rows(links) == links.indices] = 0
    links.eliminate_zeros()
    return links


def _laplacian(links: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(row_sums(links)) - links)


def _factors_cheaply(links: sparse.csr_array, limit: float = _CHEAP_FACTORS) -> bool:
    """By the work within the band of a Cuthill-McKee order, which bounds that of a good one."""
    n = links.shape[0]
    if n**3 / 3 <= limit:
        return True
    if links.nnz**2 / n > 4 * limit:  # no order makes rows narrower than their entries
        return False
    both_ways = sparse.csr_array(links + links.T)
    place = np.argsort(csgraph.reverse_cuthill_mckee(both_ways, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[both_ways.indices], both_ways.indptr[:-1])
    return float(np.square(np.maximum(widths, 0), dtype=np.float64).sum()) <= limit


def _join_neighbours(links: sparse.csr_array) -> Labels:
    """Groups in which every state has its most strongly linked neighbour: at most half as many."""
    rows, exits = entry_rows(links), row_sums(links)
    strength = links.data * (1 / exits[rows] + 1 / exits[links.indices])
    # Among equal links, one rule for all states would string a whole lattice into one group.
    strength *= 1 + 1e-3 * np.random.default_rng(0).random(len(strength))
    best = np.flatnonzero(strength == np.maximum.reduceat(strength, links.indptr[:-1])[rows])
    chosen = sparse.csr_array((strength[best], (rows[best], links.indices[best])), links.shape)
    return csgraph.connected_components(chosen, directed=False)[1].astype(np.int64)
