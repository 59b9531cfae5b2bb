"""Count matrices for tests."""

import numpy as np
from scipy import io, sparse
from scipy.linalg import block_diag

GROUPS = [0, 0, 0, 1, 1, 1, 2, 2, 2]
PCCA = [0, 0, 0, 0, 0, 1, 2, 2, 2]
KINDS = ("plain", "ties", "one_way", "dead_ends", "fractions", "huge", "alike", "wide_range", "hub")
REAL = {"ala2": "tCounts.mtx", "hp35": "counts_lag50.npz", "trpcage": "counts.npz"}


def simple():
    """The nine states of the paper's first figure."""
    counts = np.kron(np.eye(3), np.full((3, 3), 100)) + 900 * np.eye(9)
    for i, j, count in (0, 3, 10), (3, 6, 10), (2, 4, 1), (5, 7, 1):
        counts[i, j] = counts[j, i] = count
    return counts


def random_model(kind, seed, n=None):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n = n or int(rng.integers(5, 45))
    linked = rng.random((n, n)) < rng.choice([0.15, 0.4, 0.9])
    counts = rng.geometric(0.1, (n, n)) * linked + np.diag(rng.integers(1, 200, n))
    counts[np.arange(n), np.roll(np.arange(n), 1)] += 1  # a ring keeps it in one piece
    if kind == "ties":
        steps = np.arange(n)
        counts = rng.integers(0, 3, n)[(steps[:, None] - steps) % n] + np.roll(np.eye(n), 1, 0)
        return counts + counts.T
    if kind == "one_way":
        return np.triu(counts) + np.eye(n, k=1)
    if kind == "dead_ends":
        counts[0] += 1
        counts[1 + rng.choice(n - 1, n // 4, replace=False)] = 0
    if kind == "fractions":
        return counts * rng.lognormal(0, 1, (n, n)) / 7
    if kind == "huge":
        return counts * 2**33 + rng.integers(0, 1000, (n, n)) * (counts > 0)
    if kind == "alike":  # scores far below the counts, where a difference of sums loses them
        depth = rng.choice([1e6, 3e9])
        return rng.poisson(depth * np.outer(rng.uniform(0.5, 1, n), rng.dirichlet(np.ones(n))))
    if kind == "wide_range":
        return counts * 10.0 ** rng.uniform(-9, 12, (n, 1)) * 10.0 ** rng.uniform(-6, 0, (n, n))
    if kind == "hub":
        counts = np.diag(rng.integers(1, 3, n))
        counts[n // 2] += 1
        counts[:, n // 2] += 1
    return counts


def real(data, name):
    path = data / name / REAL[name]
    return sparse.csr_array(io.mmread(path) if path.suffix == ".mtx" else sparse.load_npz(path))


def walk(transition_matrix, n_walkers, n_frames, seed):
    """Trajectories of a Markov chain, one a row, from uniform starts."""
    rng, cumulative = np.random.default_rng(seed), np.cumsum(transition_matrix, axis=1)
    frames = np.empty((n_walkers, n_frames), np.int64)
    frames[:, 0] = rng.integers(len(cumulative), size=n_walkers)
    for t in range(1, n_frames):
        frames[:, t] = (cumulative[frames[:, t - 1], :-1] < rng.random((n_walkers, 1))).sum(axis=1)
    return frames


def simple_walk(n_walkers=24, n_frames=400, seed=0):
    counts = simple()
    return walk(counts / counts.sum(axis=1, keepdims=True), n_walkers, n_frames, seed)


def wavering(side, weight=1):
    """Two basins, and state 4, which belongs to one of them."""
    counts = block_diag(np.full((2, 2), 50.0), np.full((2, 2), 50.0), 50)
    counts[4, 2 * side : 2 * side + 2] = counts[2 * side : 2 * side + 2, 4] = 50
    counts[1, 2] = counts[2, 1] = 1
    counts += np.diag(160 - counts.sum(axis=1))
    counts[4] *= weight
    return counts


def circulant(row):
    """C[i, j] = row[(i - j) % n]: every state's pairs tie with every other's."""
    steps = np.arange(len(row))
    return np.asarray(row)[(steps[:, None] - steps) % len(row)]


def landscape(n, seed, reach=2.5):
    """Counts between near points of a plane, as clustering gives them: a few dozen a row."""
    rng = np.random.default_rng(seed)
    points, population = rng.random((n, 2)) * np.sqrt(n), rng.lognormal(0, 0.5, n)
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    return rng.poisson(200 * np.outer(population, population) * np.exp(-2 * squares / reach**2))


def stars(n, n_hubs, seed):
    """Leaves with unlike counts, each linked to the hubs alone, which stand anywhere among them."""
    rng = np.random.default_rng(seed)
    counts, hubs = np.diag(rng.integers(20, 60, n)), rng.choice(n, n_hubs, replace=False)
    counts[hubs] += rng.integers(2, 30, (n_hubs, n))
    counts[:, hubs] += rng.integers(2, 30, (n, n_hubs))
    counts[hubs, hubs] += 200 * n  # the classic rules would take an even row for a weak one
    return counts


RARE_BASINS = [0] * 3 + [1] * 3 + [2] * 3


def rare_basin():
    """A rare basin behind a high barrier, beside two common ones with a low barrier between them.

    BACE merges the rare one first, so its two macrostates lose the slow process.
    """
    basins = np.kron([[6e4, 4e4, 6], [4e4, 6e4, 0], [6, 0, 300]], np.ones((3, 3)))
    return basins + np.diag([3e4] * 6 + [0] * 3)


def wells_in_a_row(size):
    """Four wells whose own mixing is so slow that the timescales have no gap."""
    wells = np.diag([6, 5, 5, 6.0]) + np.eye(4, k=1) + np.eye(4, k=-1)
    return 100 * (np.kron(wells, np.ones((size, size))) + 70 * size * np.eye(4 * size))
