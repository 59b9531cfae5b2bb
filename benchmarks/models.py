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
