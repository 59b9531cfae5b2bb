import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

import bace_gpu as bg
from bace_gpu._kinetics import spectrum

from . import known


def test_the_equilibrium_and_the_timescales():
    counts, _ = known.basins([5, 6, 4])
    micro, matrix = known.microstates(counts, lag=0.5), known.rows_of(counts)
    assert_allclose(micro.populations(), known.stationary(matrix))
    assert_allclose(micro.timescales, known.timescales(matrix, 0.5)[:10])
    assert (micro.n_slow, micro.obstacle, micro.doubts) == (2, None, [])


def test_timescales_of_a_sparse_model():
    counts, _ = known.sparse_basins(4, 40)
    micro = known.microstates(counts)
    assert_allclose(micro.timescales, known.timescales(known.rows_of(counts))[:10], rtol=1e-6)
    assert micro.n_slow == 3


def test_eigenvalues_that_crowd_at_one(monkeypatch):
    monkeypatch.setattr(spectrum, "_PRODUCTS", 50)
    rates = -np.log((1 + np.cos(np.pi * np.arange(1, 11) / 1000)) / 2)
    assert_allclose(known.microstates(known.line(1000)).timescales, 1 / rates, rtol=1e-6)


def test_eigenvalues_that_crowd_in_the_noise(monkeypatch):
    monkeypatch.setattr(spectrum, "_PRODUCTS", 30)
    monkeypatch.setattr(spectrum, "splu", None)  # the factors of such a model are dense
    counts, _ = known.sparse_basins(2, 100, links=12)
    found, true = known.microstates(counts).timescales, known.timescales(known.rows_of(counts))
    assert_allclose(found[0], true[0], rtol=1e-6)
    assert_allclose(found, true[:10], rtol=0.1)


def test_states_numbered_far_apart():
    counts, _ = known.basins([3, 3])
    states = np.array([7, 1000, 20_000, 300_000, 300_001, 590_000])
    place = np.repeat(states, 6), np.tile(states, 6)
    micro = known.microstates(sparse.coo_array((counts.ravel(), place)))
    assert_array_equal(micro.states, states)
    assert_allclose(micro.populations()[states], known.stationary(known.rows_of(counts)))


def test_only_kept_states_count():
    counts, _ = known.basins([3, 4])
    micro = known.microstates(counts, kept=np.arange(7) > 0)
    assert_allclose(micro.populations(), [0, *known.stationary(known.rows_of(counts[1:, 1:]))])


@pytest.mark.parametrize(
    ("counts", "n_slow"),
    [
        pytest.param(known.line(30), 0, id="free diffusion, with its ratio of 4"),
        pytest.param(known.line(5), 0, id="few states of it"),
        pytest.param(known.line(20) + 1e4 * sparse.eye_array(20), 0, id="slow diffusion"),
        pytest.param([[90, 10], [10, 90]], 0, id="two short-lived states"),
        pytest.param(known.basins([20])[0], 0, id="noise"),
        pytest.param(np.full((6, 6), 5), 0, id="eigenvalues of 0"),
        pytest.param(np.kron([[3, 1], [1, 3]], np.ones((3, 3))), 0, id="a stay of two lags"),
        pytest.param(5 * np.roll(np.eye(3), 1, axis=1), 0, id="a cycle"),
        pytest.param(np.kron([[0, 5], [5, 0]], np.ones((3, 3))), 0, id="two sides in turn"),
        pytest.param([[7]], 0, id="one state"),
        pytest.param([[1000, 3], [2, 500]], 1, id="two long-lived states"),
        pytest.param(known.basins([3] * 11, leak=0.001)[0], 10, id="11 basins"),
        pytest.param(known.basins([3] * 12, leak=0.001)[0], 11, id="12 basins"),
        pytest.param(known.basins([2] * 50, leak=0.0001)[0], 49, id="50 basins"),
    ],
)
def test_the_gap(counts, n_slow):
    assert known.microstates(counts).n_slow == n_slow


def test_a_large_model_is_asked_for_more_processes_only_on_a_hint(monkeypatch):
    asked, find = [], spectrum.slow_eigenvalues
    monkeypatch.setattr("bace_gpu._kinetics.microstates._LARGE", 590)
    monkeypatch.setattr(
        spectrum, "slow_eigenvalues", lambda m, *more: asked.append(m.shape[0]) or find(m, *more)
    )
    assert known.microstates(known.sparse_basins(15, 40)[0]).n_slow == 14
    assert asked.count(600) == 2
    sheet = sparse.kronsum(known.line(25), known.line(25))
    assert known.microstates(sheet).n_slow == 0
    assert asked.count(625) == 1


def test_the_widest_gap_counts():
    assert spectrum.above_gap(np.array([6000, 1000, 900, 100, 90.0])) == 3
    assert spectrum.above_gap(np.array([9000, 1000, 900, 150, 90.0])) == 1
    assert spectrum.above_gap(np.array([490, 100, 90, 80, 25.0])) == 4  # 4.9 is too narrow there


@pytest.mark.parametrize(("position", "needed"), [(1, 5), (2, 5), (3, 3.75), (4, 3), (9, 3)])
def test_later_gaps_may_be_narrower(position, needed):
    for ratio, found in (1.01 * needed, position), (0.99 * needed, 0):
        assert spectrum.above_gap(np.array([10 * ratio] * position + [10, 9])) == found
    assert spectrum.above_gap(np.array([1.6] * position + [1 / 3])) == 0


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        (linalg.block_diag(np.full((2, 2), 5), np.full((2, 2), 5)), "hold 50% and 50%"),
        ([[80, 1], [0, 19]], "hold 80% and 19%"),
        ([[0, 5], [0, 0]], "no state is ever returned to"),
        ([[0, 6, 0], [0, 4, 0], [0, 0, 0]], "only 40% of the counts"),
    ],
)
def test_data_without_an_equilibrium(counts, words):
    micro = known.microstates(counts)
    assert words in micro.obstacle
    assert (micro.n_slow, len(micro.timescales)) == (0, 0)
    assert_allclose(micro.populations(), np.sum(counts, axis=1) / np.sum(counts))


def test_the_piece_with_most_counts_is_taken_not_that_with_most_states():
    micro = known.microstates(linalg.block_diag(np.ones((3, 3)), np.full((2, 2), 50)))
    assert_array_equal(micro.states, [3, 4])


def test_a_small_part_that_is_never_left_is_told_of():
    micro = known.microstates([[4, 0, 0], [1, 40, 5], [0, 10, 40]])
    assert micro.obstacle is None
    assert "5% of the counts touch 1 microstate " in micro.doubts[0]
    assert_allclose(micro.populations(), [0, 9 / 14, 5 / 14])


@pytest.mark.filterwarnings("ignore:Using eigenvalues with non-zero imaginary")
@pytest.mark.long
def test_timescales_against_deeptime(need):
    need("deeptime")
    from deeptime.markov.msm import MaximumLikelihoodMSM

    runs = list(known.walk(known.basins([40, 30, 30])[0], range(0, 100, 5), 1000))
    ours = bg.implied_timescales(runs, [1, 4], n_timescales=3, bootstrap=0)
    for lag, timescales in zip(ours.lags, ours.timescales, strict=True):
        theirs = MaximumLikelihoodMSM(reversible=False, lagtime=int(lag)).fit_fetch(runs)
        assert_allclose(timescales, theirs.timescales(3), rtol=1e-6)
