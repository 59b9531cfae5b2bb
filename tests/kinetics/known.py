"""Chains whose truth is known, and the formulas as printed, with dense matrices."""

import numpy as np
from scipy import linalg, sparse

from bace_gpu._data.counts import as_counts
from bace_gpu._kinetics.microstates import Microstates


def basins(sizes, leak=0.01, seed=0):
    """Asymmetric counts, and each state's basin."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    noise = np.random.default_rng(seed).uniform(50, 150, (len(labels),) * 2)
    return noise * np.where(labels[:, None] == labels, 1, leak), labels


def sparse_basins(n_basins, size, seed=0, links=4):
    """Each state has a few links within its basin, and each basin one way to the next."""
    generator, n = np.random.default_rng(seed), n_basins * size
    states = np.arange(n)
    rows = np.repeat(states, links)
    targets = rows // size * size + generator.integers(size, size=len(rows))
    targets[::links] = states // size * size + (states + 1) % size
    inside = sparse.coo_array((generator.integers(20, 200, len(rows)), (rows, targets)), (n, n))
    gates = states[::size]
    between = sparse.coo_array((np.ones(n_basins), (gates, np.roll(gates, 1))), (n, n))
    return inside + between + between.T, states // size


def line(n):
    """Free diffusion, whose eigenvalues are (1 + cos(pi j / n)) / 2."""
    steps = sparse.diags_array([100.0, 100.0], offsets=[-1, 1], shape=(n, n))
    return steps + sparse.diags_array(400 - steps.sum(axis=1))


def microstates(counts, lag=1.0, window=1, kept=None):
    return Microstates(as_counts(counts), kept, lag, window)


def walk(counts, starts, length, seed=0):
    """Shape (starts, length)."""
    generator, thresholds = np.random.default_rng(seed), np.cumsum(rows_of(counts), axis=1)[:, :-1]
    frames = [np.asarray(starts)]
    for uniforms in generator.random((length - 1, len(starts), 1)):
        frames.append((thresholds[frames[-1]] < uniforms).sum(axis=1))
    return np.transpose(frames)


def rows_of(counts):
    dense = counts.toarray() if sparse.issparse(counts) else np.asarray(counts, float)
    return dense / dense.sum(axis=1, keepdims=True)


def stationary(matrix):
    values, vectors = np.linalg.eig(matrix.T)
    vector = vectors[:, np.argmax(values.real)].real
    return vector / vector.sum()


def timescales(matrix, lag=1):
    return -lag / np.log(np.sort(np.abs(np.linalg.eigvals(matrix)))[::-1][1:])


def hummer_szabo(counts, labels):
    """The populations and the projected matrix."""
    t, a = rows_of(counts), np.eye(max(labels) + 1)[labels]
    pi = stationary(t)
    p, inverse = pi @ a, np.linalg.inv(np.eye(len(t)) - t + pi)
    return p, np.eye(len(p)) + p - np.linalg.inv(a.T @ np.diag(pi) @ inverse @ a) @ np.diag(p)


def passage_times(matrix, lag=1):
    """For each target, m = lag + T m over the other states."""
    times = np.zeros(matrix.shape)
    for target in range(len(matrix)):
        rest = np.arange(len(matrix)) != target
        steps = np.eye(rest.sum()) - matrix[np.ix_(rest, rest)]
        times[rest, target] = np.linalg.solve(steps, np.full(rest.sum(), lag))
    return times


def regroup(counts, k):
    """The corners of the inner simplex of the slow eigenvectors, and then Lloyd's steps."""
    matrix = rows_of(counts)
    pi = stationary(matrix)
    flux = (pi[:, None] * matrix + matrix.T * pi) / 2
    points = linalg.eigh(flux, np.diag(pi))[1][:, -k:-1]
    corners = [np.argmax(linalg.norm(points, axis=1))]
    while len(corners) < k:
        offsets = points - points[corners[0]]
        rest = offsets - offsets @ linalg.pinv(offsets[corners]) @ offsets[corners]
        corners.append(np.argmax(linalg.norm(rest, axis=1)))
    centres, groups = points[corners], None
    while True:
        nearest = linalg.norm(points[:, None] - centres, axis=2).argmin(axis=1)
        if np.array_equal(nearest, groups) or len(set(nearest)) < k:
            return groups
        groups = nearest
        centres = [np.average(points[groups == g], 0, pi[groups == g]) for g in range(k)]
