"""Figures from dense evaluations of the formulas."""

import numpy as np
from numpy.testing import assert_allclose

import bace_gpu as bg
from bace_gpu._kinetics import solver
from bace_gpu._kinetics.level import level_kinetics

from . import known


def opened(path, lag=1):
    counts = bg.read_counts(path)
    return known.microstates(counts, lag, window=lag), bg.coarse_grain(counts, backend="cpu")


def test_hp35(data):
    micro, tree = opened(data / "hp35/counts_lag50.npz", lag=50)
    assert_allclose(micro.timescales[:3], [5845.281, 686.046, 446.370], atol=1e-3)
    two, twelve = (level_kinetics(micro, tree.labels(k), "hummer-szabo") for k in (2, 12))
    assert_allclose(two.populations, [0.66844, 0.33156], atol=1e-5)
    assert_allclose(two.model.timescales, [5520.605], atol=1e-3)
    assert not two.doubts
    assert_allclose(twelve.populations[:3], [0.35114, 0.18751, 0.06616], atol=1e-5)
    assert_allclose(twelve.model.timescales[:3], [5796.259, 595.118, 369.367], atol=1e-3)
    assert "negative entries (down to -0.0022)" in twelve.doubts[0]


def test_hp35_has_not_converged_at_lag_50(data):
    found = bg.implied_timescales(bg.read_trajectories(data / "hp35/microstates.txt"), lag=50)
    slowest = dict(zip(found.lags, found.timescales[:, 0], strict=True))
    assert_allclose([slowest[50], slowest[500], slowest[1000]], [5845, 8769, 9647], atol=1)
    assert found.converged is False


def test_trpcage(data):
    micro, tree = opened(data / "trpcage/counts.npz")
    assert_allclose(micro.timescales[:3], [1736.169, 98.202, 70.710], atol=1e-3)
    twelve = level_kinetics(micro, tree.labels(12), "hummer-szabo").model
    assert_allclose(twelve.timescales[:3], [1701.864, 69.310, 45.530], atol=1e-3)


def test_csn_by_iteration_and_by_factors(data, monkeypatch):
    """Its counts are far from symmetric, and it has 37 strongly connected pieces."""
    micro, tree = opened(data / "csn/counts.npz")
    iterated = level_kinetics(micro, tree.labels(12), "hummer-szabo").model
    assert isinstance(micro._solver, solver.Iterative)
    monkeypatch.setattr(solver, "_CHEAP_FACTORS", np.inf)
    factored = bg.macro_model(micro.counts, tree.labels(12), estimator="hummer-szabo")
    assert_allclose(iterated.populations, factored.populations, rtol=1e-6)
    assert_allclose(iterated.timescales, factored.timescales, rtol=1e-6)
