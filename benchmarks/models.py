"""The models that the benchmarks use."""

import os
import sys
from pathlib import Path

import numpy as np
from scipy import sparse, spatial


def data_path(name):
    if "BACE_GPU_DATA" not in os.environ:
        sys.exit("set BACE_GPU_DATA to the folder of real models; see docs/performance.md")
    return Path(os.environ["BACE_GPU_DATA"]) / name


def hp35():
    return sparse.csr_array(sparse.load_npz(data_path("hp35/counts_lag50.npz")))


def trpcage():
    return sparse.csr_array(sparse.load_npz(data_path("trpcage/counts.npz")))


def walk(n_runs=500, n_frames=4000, seed=0):
    """Runs on Trp-cage's chain that start from equilibrium, shape (runs, frames)."""
    counts, generator = trpcage().astype(np.int64), np.random.default_rng(seed)
    ends = np.cumsum(counts.data)  # each count is one step that the chain can take
    weights = counts.sum(axis=1)
    before = np.cumsum(weights) - weights
    runs = np.empty((n_runs, n_frames), np.int16)
    states = generator.choice(len(weights), n_runs, p=weights / weights.sum())
    for frame in range(n_frames):
        runs[:, frame] = states
        steps = before[states] + generator.integers(weights[states])
        states = counts.indices[np.searchsorted(ends, steps, side="right")]
    return runs


def hub(n_leaves):
    """Every leaf ties, so each merge needs all scores exactly: the time should be quadratic."""
    spokes = sparse.coo_array(
        (np.ones(n_leaves), ([0] * n_leaves, range(1, n_leaves + 1))), shape=(n_leaves + 1,) * 2
    )
    return spokes + spokes.T + 2 * sparse.eye_array(n_leaves + 1)


def synthetic(n_states, per_row=60, seed=0):
    """Poisson counts between near points of a periodic cube, with log-normal populations.

    States are numbered at random, as clustering leaves them, so their order is no help to a cache.
    """
    generator = np.random.default_rng(seed)
    points, population = generator.random((n_states, 3)), generator.lognormal(0, 1, n_states)
    reach = round(1.17 * per_row)  # some of the far neighbours get no count
    distances, neighbours = spatial.KDTree(points, boxsize=1).query(points, reach)
    rates = 40 * np.exp(-4 * (distances / distances[:, -1:]) ** 2)
    rates *= np.sqrt(population[:, None] * population[neighbours])
    rates[:, 0] *= 5
    entries = generator.poisson(rates).ravel(), neighbours.ravel().astype(np.int32)
    starts = np.arange(n_states + 1, dtype=np.int32) * reach
    counts = sparse.csr_array((*entries, starts), shape=(n_states, n_states))
    counts.eliminate_zeros()
    counts.sort_indices()
    return counts


def plane(n_states, seed=0):
    """Poisson counts, 2,000 a row, between near points of a square."""
    generator = np.random.default_rng(seed)
    points, population = generator.random((n_states, 2)), generator.lognormal(0, 0.5, n_states)
    squares = spatial.distance.cdist(points, points, "sqeuclidean")
    rates = np.exp(-squares * n_states / 4) * population
    rates *= (2000 * population / rates.sum(axis=1))[:, None]
    return sparse.csr_array(generator.poisson(rates))


def basins(n_states, seed=0):
    """Links at random within basins of 100 states, and a few between them: rows differ by noise."""
    generator, shape = np.random.default_rng(seed), (n_states, n_states)
    basin, population = (
        generator.permutation(n_states) // 100,
        generator.lognormal(0, 0.7, n_states),
    )
    inside = basin[:, None] == basin
    linked = generator.random(shape) < np.where(inside, 1 / 3, 1 / n_states)
    rates = (linked | linked.T) * np.where(inside, 12, 1.5) * generator.exponential(1, shape)
    rates = rates * np.sqrt(np.outer(population, population)) + np.diag(100 * population)
    return sparse.csr_array(generator.poisson(rates))


def scattered(n_states, per_row=30, seed=0):
    """Links at random, without any structure: rows fill up as states merge."""
    generator, shape = np.random.default_rng(seed), (n_states, n_states)
    linked = generator.random(shape) < per_row / 2 / n_states
    stays = np.diag(generator.integers(50, 200, n_states))
    return sparse.csr_array((linked | linked.T) * generator.integers(1, 20, shape) + stays)


def star(n_leaves, seed=0):
    """A hub whose leaves differ, and which the classic rules do not prune."""
    generator = np.random.default_rng(seed)
    counts = sparse.lil_array(sparse.diags_array(generator.uniform(20, 60, n_leaves + 1).round()))
    counts[[0], 1:] = generator.integers(2, 30, (1, n_leaves))
    counts[1:, [0]] = generator.integers(2, 30, (n_leaves, 1))
    counts[0, 0] = 200 * n_leaves
    return sparse.csr_array(counts)
