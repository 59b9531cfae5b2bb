"""The sparse eigensolver, against dense linear algebra and closed formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bace_gpu as bg
from bace_gpu._base.units import FRAMES
from bace_gpu._kinetics import solver, spectrum
from bace_gpu._kinetics.lagged import LaggedCounts
from bace_gpu._kinetics.timescales import scan_lags

from . import known


def alike_basins(size):
    """Six copies of one basin, so that the five slow eigenvalues are equal."""
    basin = np.random.default_rng(0).integers(1, 50, (size, size))
    return np.kron(np.eye(6), basin + basin.T) + 1


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("size", [20, 50])  # the larger is too large for the dense solver
def test_repeated_eigenvalues_are_all_found(size):
    counts = alike_basins(size)
    result = bg.analyze(counts, backend="numpy")
    assert (result.summary["processes_above_gap"], result.levels[0].k) == (5, 6)
    true = known.timescales(known.rows_of(counts))
    assert_allclose(result.summary["microstate_timescales"][:5], true[:5], rtol=1e-6)


@pytest.mark.parametrize("size", [20, 50])
def test_every_run_gives_the_same_figures(size):
    counts = np.kron(np.eye(6), np.full((size, size), 100)) + 1  # the fast eigenvalues are all 0
    first, second = (known.microstates(counts).timescales for _ in range(2))
    assert_array_equal(first, second)
    assert_allclose(first[:5], -1 / np.log(100 / 106))
    assert first[5:].max() < 0.05


@pytest.mark.parametrize("kind", ["even", "unevenly sampled", "reordered"])
def test_timescales_of_a_sparse_model(kind, monkeypatch):
    counts, _ = known.sparse_basins(4, 100)
    if kind == "unevenly sampled":
        counts = sparse.diags_array(np.geomspace(1, 1e4, 400)) @ counts
    if kind == "reordered":
        monkeypatch.setattr(spectrum, "LARGE", 399)
    micro, matrix = known.microstates(counts), known.rows_of(counts)
    assert_allclose(micro.timescales, known.timescales(matrix)[:10], rtol=spectrum.TOLERANCE)
    assert_allclose(micro.populations(), known.stationary(matrix))


def test_eigenvalues_that_crowd_at_one():
    rates = -np.log((1 + np.cos(np.pi * np.arange(1, 11) / 2000)) / 2)
    assert_allclose(known.microstates(known.line(2000)).timescales, 1 / rates, rtol=1e-5)


def test_crowded_eigenvalues_without_lu_factors(monkeypatch):
    monkeypatch.setattr(solver, "_CHEAP_FACTORS", 3000)
    micro = known.microstates(sparse.kronsum(known.line(40), known.line(40)))
    along = (1 + np.cos(np.pi * np.arange(5) / 40)) / 4
    true = np.sort(np.add.outer(along, along).ravel())[-2:-12:-1]  # most of them twice
    assert_allclose(micro.timescales, -1 / np.log(true), rtol=1e-4)
    assert isinstance(vars(micro)["_solver"], solver.Iterative)


def test_a_long_ring_with_a_drift():
    steps = 50 * np.eye(600) + 30 * np.roll(np.eye(600), 1, 1) + 20 * np.roll(np.eye(600), -1, 1)
    waves = np.exp(2j * np.pi * np.repeat(np.arange(1, 6), 2) / 600)
    true = -1 / np.log(np.abs(0.5 + 0.3 * waves + 0.2 / waves))
    assert_allclose(known.microstates(steps).timescales, true, rtol=spectrum.TOLERANCE)


def test_a_periodic_chain():
    turns = np.kron(np.roll(np.eye(3), 1, axis=1), known.basins([50, 50])[0])
    found = known.microstates(turns).timescales
    assert_array_equal(found[:2], np.inf)
    assert_allclose(found[2:5], known.timescales(known.rows_of(turns))[2:5], rtol=1e-6)


def test_noise_is_rough_and_shorter_than_the_lag():
    counts, _ = known.sparse_basins(2, 250, links=30)
    found, true = known.microstates(counts).timescales, known.timescales(known.rows_of(counts))
    assert_allclose(found[0], true[0], rtol=1e-6)
    assert_allclose(found, true[:10], rtol=0.1)
    assert found[1:].max() < 1


def test_what_has_not_converged_is_left_out(monkeypatch):
    monkeypatch.setattr(spectrum, "_MOST_ROUNDS", 3)
    counts, _ = known.sparse_basins(2, 250)  # with so few links, noise outlasts the lag
    found, true = known.microstates(counts).timescales, known.timescales(known.rows_of(counts))
    assert 0 < len(found) < 10
    assert true[9] > 1
    assert_allclose(found, true[: len(found)], rtol=spectrum.TOLERANCE)


def test_a_process_that_the_start_lacks_is_found():
    waves = np.pi * np.arange(9) / 400
    vectors = np.cos(np.outer(np.arange(400) + 0.5, waves))
    problem = known.microstates(known.line(400)).eigenproblem()
    found = spectrum.slow_eigenpairs(problem, 4, start=np.delete(vectors, 1, axis=1))
    assert_allclose(1 - found.values, (1 - np.cos(waves[:4])) / 2, rtol=1e-3, atol=1e-10)


def test_lags_of_a_large_model_on_any_threads():
    counts, _ = known.basins([60, 50, 40], leak=0.02)
    runs = list(known.walk(counts, range(0, 150, 5), 1500))
    lagged = LaggedCounts(runs, 2, replicates=30)
    one, three = (scan_lags(lagged, FRAMES, [1, 2, 5], 2, threads=n) for n in (1, 3))
    assert_array_equal(one.interval, three.interval)
    for lag, found, band in zip(one.lags, one.timescales, one.interval.swapaxes(0, 1), strict=True):
        each = np.array([bg.count_transitions(run, lag, n_states=150).toarray() for run in runs])
        times = np.vstack([np.ones(30), lagged.multiplicities])
        true = [known.timescales(known.rows_of(np.tensordot(t, each, 1)), lag)[:2] for t in times]
        assert_allclose(found, true[0], rtol=1e-4)
        assert_allclose(band, np.percentile(true[1:], [16, 84], 0, method="nearest"), rtol=0.005)
