"""Regrouping: lumping the top of a tree again, by its slow processes.

BACE merges first what is poorly sampled. Near the top of the tree, that can put a rare state behind
a high barrier into a common one. So the tree is cut at some dozens of branches, and these are
clustered by the slowest eigenvectors of their own small Markov model.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from .._data.counts import Floats
from .._data.trim import heaviest_component
from . import linalg

_BRANCHES = 64
_LLOYD_STEPS = 100  # a handful nearly always do

Groups = NDArray[np.intp]


def n_branches(k: int) -> int:
    """Where to cut a tree in order to regroup it into k macrostates."""
    return max(_BRANCHES, 2 * k)


def regroup(counts: Floats, ks: Sequence[int]) -> list[Groups]:
    """For each k, the macrostate of each branch, shape (models, branches).

    `counts` has the lumped counts of each model's branches, shape (models, branches, branches).
    Every k is from 2 to the number of branches, and no macrostate comes out empty.
    """
    groups = [np.empty(counts.shape[:2], np.intp) for _ in ks]
    connected = linalg.are_irreducible(counts)
    if connected.any():
        for found, some in zip(groups, _by_flux(counts[connected], ks), strict=True):
            found[connected] = some
    for model in np.flatnonzero(~connected):
        for found, k in zip(groups, ks, strict=True):
            found[model] = _regroup_reducible(counts[model], k)
    return groups


def _regroup_reducible(counts: Floats, k: int) -> Groups:
    """A branch that is never left, or never entered, has no equilibrium and so no flux.

    It joins the macrostate with which it shares the most counts.
    """
    links = counts + counts.T
    inside = heaviest_component(
        sparse.csr_array(counts), np.ones(len(counts), np.bool_), strong=True
    )
    if inside.sum() < k:
        return _cluster(links[None], [k])[0][0]
    groups = np.zeros(len(counts), np.intp)
    groups[inside] = _by_flux(counts[np.ix_(inside, inside)][None], [k])[0][0]
    while True:
        shared = links[:, inside] @ np.eye(k)[groups[inside]]
        reached = ~inside & shared.any(axis=1)
        if not reached.any():
            return groups
        groups[reached] = shared[reached].argmax(axis=1)
        inside = inside | reached


def _by_flux(counts: Floats, ks: Sequence[int]) -> list[Groups]:
    """The equilibrium flux, unlike the counts, does not depend on where the runs were started."""
    matrices, n = counts / np.einsum("rij->ri", counts)[..., None], counts.shape[1]
    # π (I - T + 1) = 1 has one solution, and it sums to 1.
    system = (np.eye(n) + 1 - matrices).swapaxes(1, 2)
    flux = np.maximum(np.linalg.solve(system, np.ones((1, n, 1))), 1e-14) * matrices
    return _cluster(flux + flux.swapaxes(1, 2), ks)


def _cluster(flux: Floats, ks: Sequence[int]) -> list[Groups]:
    """`flux` is symmetric, in any unit."""
    weights = np.einsum("rij->ri", flux)
    weights = np.maximum(weights, 1e-14 * weights.max(axis=1, keepdims=True))
    points = _slow_vectors(flux, weights, max(ks) - 1)
    return [_lloyd(some, weights, _corners(some)) for some in (points[..., : k - 1] for k in ks)]


def _slow_vectors(flux: Floats, weights: Floats, count: int) -> Floats:
    """Shape (models, branches, count): right eigenvectors of equal variance, the slowest first."""
    roots, n = np.sqrt(weights), flux.shape[1]
    # The stationary eigenvalue moves from 1 to -2, below all others, even if 1 is repeated.
    stationary = roots / np.linalg.norm(roots, axis=1, keepdims=True)
    symmetric = np.einsum("ri,rj->rij", 1 / roots, 1 / roots)
    symmetric *= flux
    symmetric -= np.einsum("ri,rj->rij", 3 * stationary, stationary)
    # NumPy would find all the eigenvectors, which takes three times as long.
    vectors = [lapack.dsyevr(one.T, range="I", il=n - count + 1, iu=n)[1] for one in symmetric]
    return np.array(vectors)[..., ::-1] / roots[..., None]


def _corners(points: Floats) -> Floats:
    """Of the inner simplex: each is the point that lies farthest from the span of those before."""
    models = np.arange(len(points))
    chosen = [np.einsum("rid,rid->ri", points, points).argmax(axis=1)]
    rest = points - points[models, chosen[0], None]
    for _ in range(points.shape[2]):
        chosen.append(np.einsum("rid,rid->ri", rest, rest).argmax(axis=1))
        edge = rest[models, chosen[-1], None]
        edge = edge / np.linalg.norm(edge, axis=2, keepdims=True)
        rest = rest - (rest @ edge.swapaxes(1, 2)) * edge
    return np.stack([points[models, corner] for corner in chosen], axis=1)


def _lloyd(points: Floats, weights: Floats, centres: Floats) -> Groups:
    """Weighted k-means. A model stops before a step that would leave a macrostate empty."""
    macrostates = np.arange(centres.shape[1])[:, None]
    groups, moving = _nearest(points, centres), np.arange(len(points))
    for _ in range(_LLOYD_STEPS):
        masses = (groups[moving, None] == macrostates) * weights[moving, None]
        centres = masses @ points[moving] / masses.sum(axis=2, keepdims=True)
        after = _nearest(points[moving], centres)
        none_empty = (after[:, None] == macrostates).any(axis=2).all(axis=1)
        goes_on = none_empty & (after != groups[moving]).any(axis=1)
        if not goes_on.any():
            break
        moving = moving[goes_on]
        groups[moving] = after[goes_on]
    return groups


def _nearest(points: Floats, centres: Floats) -> Groups:
    """|p - c|² is least where p·c - |c|²/2 is greatest, and that is a product of matrices."""
    halves = np.einsum("rkd,rkd->rk", centres, centres) / 2
    return (points @ centres.swapaxes(1, 2) - halves[:, None]).argmax(axis=2)
