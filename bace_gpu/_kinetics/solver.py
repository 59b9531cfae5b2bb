"""Linear systems in the Laplacian of strongly connected counts, diag(row sums) - counts.

They give the equilibrium and the passage times. The Laplacian is singular, so a solver takes only
right-hand sides ("sides") that have solutions. It returns the one that is 0 at a fixed state, which
is called the ground, as in an electric circuit.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._base.errors import InputError
from .._data.counts import Floats, entry_rows, row_sums, scaled
from .._data.lumping import Labels, lump
from .eigensolvers import Operator
from .linalg import product

MOST_STEPS = 1e13  # that a process may take, for double precision to leave three digits
TOO_SLOW = (
    "some states are joined to the rest so weakly (about once in 1e13 transitions, or less) that "
    "rounding errors would decide the equilibrium; set the tiniest counts to 0, or analyse each "
    "side alone"
)
_CHEAP_FACTORS = 4e8  # multiplications, as for a dense matrix of a thousand states
_COARSE_WORK = 500  # multiplications for the factors of the coarse model, for each link
_TOLERANCE = 1e-8
_STEPS, _RESTARTS = 200, 4
_WIDEST = 40  # sides that are solved together
_REMEMBERED = 1 << 23  # numbers


def solver_for(
    counts: sparse.csr_array, symmetric: bool, groups: Labels | None = None
) -> "Direct | Iterative":
    """`groups` is a result of `coarse_groups`, if there is one to go on from."""
    links = _off_diagonal(counts)
    ground = int(np.argmax(row_sums(links)))
    if _factors_cheaply(links, _CHEAP_FACTORS):
        return Direct(links, ground)
    return Iterative(links, ground, symmetric, groups)


class Direct:
    """Sparse LU. Without the ground state the Laplacian is a regular M-matrix."""

    def __init__(self, links: sparse.csr_array, ground: int) -> None:
        self._free = np.delete(np.arange(links.shape[0]), ground)
        if not len(self._free):
            return
        try:
            self._factors = splu(
                _laplacian(links)[self._free][:, self._free].tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # "Factor is exactly singular"
            raise InputError(TOO_SLOW) from None
        # The mean number of jumps to the ground state is also what rounding errors are scaled by.
        jumps = self._factors.solve(row_sums(links)[self._free])
        if not 0 < jumps.min() <= jumps.max() < MOST_STEPS:
            raise InputError(TOO_SLOW)

    def solve(self, sides: Floats, transposed: bool = False) -> Floats:
        solution = np.zeros(sides.shape)
        if len(self._free):
            solution[self._free] = self._factors.solve(sides[self._free], "NT"[transposed])
        return solution

    solve_roughly = solve


class Iterative:
    """Krylov methods for many sides at once, preconditioned by the diagonal and a coarse model.

    The more sides they get together, the fewer steps they take. Solutions are remembered, and a
    side in the span of earlier ones costs nothing, so another level of a tree costs only its new
    splits. Inside, the matrix is scaled to a diagonal of 1.
    """

    def __init__(
        self, links: sparse.csr_array, ground: int, symmetric: bool, groups: Labels | None
    ) -> None:
        self._links, self._ground = links, ground
        self._method = _conjugate_gradients if symmetric else _bicgstab
        n, self._roots = links.shape[0], np.sqrt(row_sums(links))
        self._scales = np.where(np.arange(n) == ground, 0, 1 / self._roots)
        self._matrix = scaled(_laplacian(links), self._scales, self._scales)

        limit = max(_CHEAP_FACTORS / 10, _COARSE_WORK * links.nnz)
        groups = coarse_groups(links, lambda coarse: _factors_cheaply(coarse, limit), groups)
        groups[ground] = alone = groups.max() + 1
        self._coarse = Direct(_off_diagonal(lump(links, groups)), alone)
        self._spread = sparse.csr_array((self._roots, groups, np.arange(n + 1)))
        self._known = dict.fromkeys((False, True), (np.empty((n, 0)), np.empty((n, 0))))

    def solve(self, sides: Floats, transposed: bool = False) -> Floats:
        sides = sides * self._scales[:, None]
        basis, solutions = self._known[transposed]  # orthonormal sides, and theirs
        if basis.size > _REMEMBERED:
            basis, solutions = basis[:, :0], solutions[:, :0]
        if (new := _new_directions(sides, basis)).size:
            sets = map(np.ascontiguousarray, np.array_split(new, -(-new.shape[1] // _WIDEST), 1))
            basis = np.hstack([basis, new])
            solutions = np.hstack([solutions, *(self._solve_together(b, transposed) for b in sets)])
        self._known[transposed] = basis, solutions
        return solutions @ (basis.T @ sides) * self._scales[:, None]

    def solve_roughly(self, sides: Floats, transposed: bool = False) -> Floats:
        scales = self._scales[:, None]
        return self._precondition(sides * scales, transposed) * scales

    def _precondition(self, columns: Floats, transposed: bool) -> Floats:
        return columns + self._spread @ self._coarse.solve(self._spread.T @ columns, transposed)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self._matrix.T.tocsr()

    @cached_property
    def _last_resort(self) -> Direct:
        return Direct(self._links, self._ground)

    def _solve_together(self, sides: Floats, transposed: bool) -> Floats:
        matrix = self._transposed if transposed else self._matrix
        precondition = partial(self._precondition, transposed=transposed)
        solution, residual = np.zeros(sides.shape), sides
        for _ in range(_RESTARTS):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                solution += self._method(matrix, precondition, residual)
                residual = sides - product(matrix, solution)
            if _norms(residual).max() <= 10 * _TOLERANCE + 1e-15 * _norms(solution).max() < np.inf:
                return solution
        roots = self._roots[:, None]
        return self._last_resort.solve(sides * roots, transposed) * roots


def _conjugate_gradients(matrix: sparse.csr_array, precondition: Operator, sides: Floats) -> Floats:
    """O'Leary's block form, for a symmetric matrix. It takes half the products of the other."""
    solution, residual, direction = np.zeros(sides.shape), sides, precondition(sides)
    for _ in range(2 * _STEPS):
        image = product(matrix, direction := _whitened(direction, drop=True))
        overlap = direction.T @ image
        alpha = np.linalg.solve(overlap, direction.T @ residual)
        solution += direction @ alpha
        if _is_small(residual := residual - image @ alpha):
            break
        step = precondition(residual)
        direction = step - direction @ np.linalg.solve(overlap, image.T @ step)
    return solution


def _bicgstab(matrix: sparse.csr_array, precondition: Operator, sides: Floats) -> Floats:
    """The block form of El Guennouni, Jbilou and Sadok."""
    solution, residual, direction = np.zeros(sides.shape), sides, sides
    shadow = _whitened(precondition(sides))
    for _ in range(_STEPS):
        direction = _whitened(direction)
        image = product(matrix, step := precondition(direction))
        overlap = shadow.T @ image
        alpha = np.linalg.solve(overlap, shadow.T @ residual)
        solution += step @ alpha
        if _is_small(residual := residual - image @ alpha):
            break
        second_image = product(matrix, step := precondition(residual))
        omega = np.vdot(second_image, residual) / np.vdot(second_image, second_image)
        solution += omega * step
        residual -= omega * second_image
        beta = np.linalg.solve(overlap, shadow.T @ second_image)
        direction = residual - (direction - omega * image) @ beta
    return solution


def _is_small(residual: Floats) -> bool:
    return bool(_norms(residual).max() <= _TOLERANCE)


def _norms(columns: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


def _whitened(columns: Floats, drop: bool = False) -> Floats:
    """Nearly orthonormal columns with the same span. This is quicker than a QR factorisation."""
    squares, axes = np.linalg.eigh(columns.T @ columns)
    negligible = 1e-15 * squares[-1]  # a direction that has converged before the others
    kept = squares > (negligible if drop else -np.inf)
    return columns @ (axes / np.sqrt(np.maximum(squares, negligible)))[:, kept]


def _new_directions(columns: Floats, basis: Floats) -> Floats:
    """What the orthonormal basis lacks to span the columns, orthonormal too."""
    rest = columns / np.maximum(_norms(columns), 1e-300)
    for _ in range(2):  # once leaves the rounding errors of what it removes
        rest -= basis @ (basis.T @ rest)
    directions, sizes, _ = np.linalg.svd(rest, full_matrices=False)
    return directions[:, sizes > _TOLERANCE / 10]


def _off_diagonal(counts: sparse.csr_array) -> sparse.csr_array:
    links = counts.copy()
    links.data[entry_rows(links) == links.indices] = 0
    links.eliminate_zeros()
    return links


def _laplacian(links: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(row_sums(links)) - links)


def _factors_cheaply(links: sparse.csr_array, limit: float) -> bool:
    """Whether LU takes at most so many multiplications, judged by a banded order of the states."""
    n = links.shape[0]
    if n**3 / 3 <= limit:
        return True
    if links.nnz**2 / n > 4 * limit:  # no order makes rows narrower than their entries
        return False
    both_ways = sparse.csr_array(links + links.T)
    place = np.argsort(csgraph.reverse_cuthill_mckee(both_ways, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[both_ways.indices], both_ways.indptr[:-1])
    return float(np.square(np.maximum(widths, 0), dtype=np.float64).sum()) <= limit


def coarse_groups(
    counts: sparse.csr_array,
    enough: Callable[[sparse.csr_array], bool],
    groups: Labels | None = None,
) -> Labels:
    """Join neighbours, and then their groups, until the links between groups are few `enough`."""
    groups = _join_neighbours(_off_diagonal(counts)) if groups is None else groups.copy()
    links = _off_diagonal(lump(counts, groups))
    while not enough(links):
        joined = _join_neighbours(links)
        groups, links = joined[groups], _off_diagonal(lump(links, joined))
    return groups


def _join_neighbours(links: sparse.csr_array) -> Labels:
    """Groups in which every state has its most strongly linked neighbour: at most half as many."""
    inverse_exits, lengths = 1 / row_sums(links), np.diff(links.indptr)
    strength = np.repeat(inverse_exits, lengths) + inverse_exits.take(links.indices)
    strength *= links.data
    # Among equal links, one rule for all states would string a whole lattice into one group.
    strength *= np.random.default_rng(0).uniform(1, 1.001, len(strength))
    strongest = np.repeat(np.maximum.reduceat(strength, links.indptr[:-1]), lengths)
    best = np.flatnonzero(strength == strongest)
    rows = np.searchsorted(links.indptr, best, side="right") - 1
    chosen = sparse.csr_array((strength[best], (rows, links.indices[best])), links.shape)
    return csgraph.connected_components(chosen, directed=False)[1].astype(np.int64)
