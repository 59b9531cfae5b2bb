import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bace_gpu as bg
from bace_gpu._data.bootstrap import draws_of
from bace_gpu._kinetics import intervals as module
from bace_gpu._kinetics.intervals import intervals
from bace_gpu._kinetics.level import level_kinetics
from bace_gpu._kinetics.replicated import central

from . import known

FIGURES = "populations", "timescales", "transition_matrix", "free_energies", "mfpt"
ESTIMATORS = pytest.mark.parametrize("estimator", ["hummer-szabo", "mle"])


@pytest.fixture(scope="module")
def walked():
    """With gaps in the numbering, and two last frames in states that are never left."""
    counts, basin = known.basins([3, 5, 2], leak=0.02)
    runs = 2 * known.walk(counts, np.arange(30) % 10, 400)
    runs[:6, -1] = [21, 21, 21, 21, 23, 23]
    labels = np.full(24, -1)
    labels[:20:2], labels[[21, 23]] = basin, 0
    return runs, bg.count_transitions(runs, 2), labels


def bounds(counts, lumpings, replicates, estimator="hummer-szabo", **options):
    micro = known.microstates(counts, lag=2)
    levels = [level_kinetics(micro, labels, estimator) for labels in lumpings]
    source = draws_of(replicates) if isinstance(replicates, bg.Replicates) else replicates
    return intervals(micro, levels, source, **options)


def assert_same(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        assert one.n_used == other.n_used
        for name in FIGURES:
            assert_allclose(getattr(one, name), getattr(other, name), 1e-8, 1e-12, err_msg=name)


@pytest.mark.parametrize("estimator", ["hummer-szabo", "mle", "symmetrized"])
def test_against_a_whole_model_of_each_replicate(walked, estimator):
    runs, counts, labels = walked
    replicates = bg.bootstrap_trajectories(runs, 2, 40, seed=1)
    (found,) = bounds(counts, [labels], replicates, estimator)
    models = [bg.macro_model(c, labels, lag=2, estimator=estimator) for c in replicates]
    lowest = np.argmax(bg.macro_model(counts, labels, estimator=estimator).populations)
    for name in FIGURES:
        samples = np.array([getattr(model, name) for model in models])
        if name == "free_energies":
            samples -= samples[:, [lowest]]
        expected = np.percentile(samples, [16, 84], axis=0, method="nearest")
        allowed = 0.03 * (expected[1] - expected[0]) if estimator == "hummer-szabo" else 0
        assert (np.abs(getattr(found, name) - expected) <= allowed + 1e-9).all(), name
    assert (found.n_used, found.n_left_out, found.doubts) == (40, 0, [])


def test_the_data_itself_comes_out_exactly(walked):
    _, counts, labels = walked
    labels = np.where(labels < 0, -1, np.arange(24) // 7 % 3)  # across the basins
    (found,) = bounds(counts, [labels], [3 * counts])
    model = bg.macro_model(counts, labels, lag=2, estimator="hummer-szabo")
    for name in FIGURES:
        assert_allclose(getattr(found, name), [getattr(model, name)] * 2, 1e-8, 1e-12)


@ESTIMATORS
def test_sums_over_blocks_are_those_of_the_matrices(walked, estimator, monkeypatch):
    runs, counts, labels = walked
    lumpings = [labels, np.minimum(labels, 1), np.minimum(labels, 0)]
    replicates = bg.bootstrap_trajectories(runs, 2, 30, seed=2, block_length=3)[5:]
    expected = bounds(counts, lumpings, list(replicates), estimator, threads=1)
    assert [found.n_used for found in expected] == [25] * 3
    monkeypatch.setattr(module, "_NUMBERS", 50)
    monkeypatch.setattr("bace_gpu._kinetics.replicate_sums._CHUNK", 2000)
    with monkeypatch.context() as patch:
        patch.setattr(type(draws_of(replicates)), "values", None)  # no second draw
        assert_same(bounds(counts, lumpings, replicates, estimator, threads=2), expected)
    monkeypatch.setattr(module, "_HELD", 1000)  # too many blocks to hold their sums
    assert_same(bounds(counts, lumpings, replicates, estimator), expected)


@ESTIMATORS
@pytest.mark.parametrize("window", [None, 3])
def test_another_projector_gives_the_same(walked, estimator, window, monkeypatch):
    _, counts, labels = walked
    monkeypatch.setattr("bace_gpu._kinetics.replicate_sums._AT_ONCE", 2)
    monkeypatch.setattr(module, "_NUMBERS", 50)
    replicates = bg.bootstrap_counts(counts, 12, seed=3, window=window)
    states, calls = np.flatnonzero(labels >= 0), []
    stack = np.array([c.toarray()[np.ix_(states, states)] for c in replicates])

    def project(left, right):
        calls.append(left.shape)
        return left.T @ stack @ right

    lumpings = [labels, np.minimum(labels, 1)]
    expected = bounds(counts, lumpings, list(replicates), estimator)
    assert_same(bounds(counts, lumpings, replicates, estimator), expected)
    assert_same(bounds(counts, lumpings, replicates, estimator, project=project), expected)
    assert calls


@ESTIMATORS
@pytest.mark.parametrize("stays", [False, True], ids=["the basin", "its only link"])
def test_replicates_that_lack_a_rare_basin_are_left_out(estimator, stays):
    runs = known.walk(known.basins([3, 3], leak=0.05)[0], np.arange(30) % 6, 300)
    runs[0, 50:250] = 6 + np.arange(200) // 2 % 2
    if stays:
        runs[1:8] = 6 + np.arange(300) // 2 % 2
    labels, counts = np.array([0, 0, 0, 1, 1, 1, 2, 2]), bg.count_transitions(runs, 2)
    replicates = bg.bootstrap_trajectories(runs, 2, 60, seed=0)
    (found,) = bounds(counts, [labels], replicates, estimator)
    lacking = sum(c[:6, 6:].nnz == 0 for c in replicates)
    assert 10 < lacking == found.n_left_out == 60 - found.n_used
    assert found.timescales[0, 0] > 5 * found.timescales[1, 1]
    assert f"{lacking} of 60 replicates lack a macrostate" in found.doubts[0]


def test_a_lost_link_behind_recrossings():
    """State 2 is lumped with the far basin, so the macrostates stay linked without the link."""
    counts = np.kron(np.eye(2), np.full((3, 3), 500.0))
    counts[2, 3] = counts[3, 2] = 1
    lacking = [counts.copy() for _ in range(3)]
    lacking[0][2, 3] = lacking[1][3, 2] = lacking[2][2, 3] = lacking[2][3, 2] = 0
    lacking.append(np.pad(counts[:3, :3], (0, 3)))
    thinner = np.where(counts == 1, 0.1, counts)
    for replicate in lacking:
        batch = [sparse.csr_array(c) for c in (thinner, replicate)]
        (found,) = bounds(counts, [np.array([0, 0, 1, 1, 1, 1])], batch)
        assert found.n_left_out == 1
        assert_allclose(found.timescales, 22_500, rtol=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_a_lost_link_between_macrostates_that_are_not_metastable(seed):
    counts = np.random.default_rng(seed).lognormal(3, 1.5, (6, 6))
    one_way = counts.copy()
    one_way[:3, 3:] = 0
    (found,) = bounds(counts, [np.repeat([0, 1], 3)], [sparse.csr_array(one_way)])
    assert found.n_left_out == 1


def test_no_replicate_has_all_macrostates():
    counts = np.array([[50, 5], [5, 50]])
    parts = [sparse.csr_array(np.triu(counts)), sparse.csr_array(np.tril(counts))]
    (found,) = bounds(counts, [np.arange(2)], parts)
    assert all(np.isnan(getattr(found, name)).all() for name in FIGURES)
    assert "unknown" in found.doubts[0]


def test_levels_without_a_model_and_macrostates_outside_it():
    counts = np.array([[5, 0, 0], [2, 900, 100], [0, 300, 700]])
    micro = known.microstates(counts)
    level = level_kinetics(micro, np.arange(3), "hummer-szabo")
    levels = [dataclasses.replace(level, model=None), level]
    nothing, found = intervals(micro, levels, [sparse.csr_array(counts)])
    assert nothing is None
    for name in "populations", "timescales", "free_energies", "mfpt":
        assert_allclose(getattr(found, name)[0], getattr(level.model, name), atol=1e-12)


def test_matrices_are_held_for_the_first_replicates_only(walked, monkeypatch):
    _, counts, labels = walked
    replicates = list(bg.bootstrap_counts(counts, 30, seed=0))
    (first,), (every,) = (bounds(counts, [labels], replicates[:n]) for n in (11, 30))
    monkeypatch.setattr(module, "_HELD", 11 * 9)
    monkeypatch.setattr(module, "_NUMBERS", 50)
    (found,) = bounds(counts, [labels], replicates)
    assert_allclose(found.mfpt, first.mfpt)
    assert_allclose(found.populations, every.populations)


@pytest.mark.parametrize("n", [1, 2, 4, 26, 76, 101])
def test_percentiles_are_the_nearest_samples(n):
    samples = np.random.default_rng(n).random((n, 2))
    expected = np.percentile(samples, [16, 84], axis=0, method="nearest")
    assert_array_equal(central(np.vstack([np.full((3, 2), np.nan), samples])), expected)
