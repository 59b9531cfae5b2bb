"""The two-lag timescale, the verdict on a lag, and the advice on blocks."""

import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg
from bace_gpu._base.units import FRAMES
from bace_gpu._kinetics.convergence import Estimate, judge_lag, two_lag_timescale
from bace_gpu._kinetics.lagged import LaggedCounts

from . import known

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRUE = -1 / np.log(0.98)  # the timescale of a switch that flips in one frame of a hundred


def switch(n_frames, wrong, seed=0):
    """Two basins of two states, where a share of the frames shows the `wrong` basin."""
    generator = np.random.default_rng(seed)
    basin = np.cumsum(generator.random(n_frames) < 0.01) + (generator.random(n_frames) < wrong)
    return 2 * (basin % 2) + generator.integers(2, size=n_frames)


@given(st.integers(1, 100), st.floats(5, 1e4), st.floats(0.5, 1))
def test_two_lags_remove_the_amplitude(lag, in_lags, amplitude):
    truth = in_lags * lag
    first, second = (-at / np.log(amplitude * np.exp(-at / truth)) for at in (lag, 4 * lag))
    found = two_lag_timescale(lag, *(Estimate(t, np.array([t])) for t in (first, second)))
    assert_allclose([found.value, *found.replicates], truth, rtol=1e-8)


def test_an_eigenvalue_that_does_not_fall_gives_no_timescale():
    first = Estimate(10, np.array([10, 10, np.nan]))
    found = two_lag_timescale(1, first, Estimate(10, np.array([10, 50, 10])))
    assert_allclose(found.replicates, [10, np.inf, np.nan])
    assert np.isnan(two_lag_timescale(1, first, Estimate(50, first.replicates)).value)


def test_hidden_dynamics_are_flagged_and_extrapolated():
    found = bg.implied_timescales(switch(200_000, 0.002), lag=1, frame_time="2 ps")
    low, high = found.extrapolated_interval
    assert found.timescales[0, 0] < 0.75 * 2 * TRUE
    assert found.extrapolated == pytest.approx(2 * TRUE, rel=0.06)
    assert 0.9 * 2 * TRUE < low < found.extrapolated < high < 1.1 * 2 * TRUE
    assert found.converged is False
    assert f"two lags extrapolate to {found.extrapolated:.3g} ps" in found.verdict
    assert 4 not in found.lags


def test_the_interval_against_a_whole_model_of_each_replicate():
    runs = switch(20_000, 0.002).reshape(20, -1) // 2
    drawn, rates = LaggedCounts(list(runs), 2).multiplicities, []
    for lag in 2, 8:
        each = np.array([bg.count_transitions(run, lag, n_states=2).toarray() for run in runs])
        models = [known.rows_of(np.tensordot(times, each, 1)) for times in drawn]
        rates.append(-np.log([np.trace(model) - 1 for model in models]))
    expected = np.percentile(6 / (rates[1] - rates[0]), [16, 84], method="nearest")
    assert_allclose(bg.implied_timescales(runs, lag=2).extrapolated_interval, expected)


def test_what_cannot_be_told_has_not_converged():
    frames = switch(50_000, 0)
    assert bg.implied_timescales(frames, lag=2).converged is True
    long = bg.implied_timescales(frames, lag=20)
    assert long.converged is None
    assert "needs one of at least 4 lags" in long.verdict
    assert np.isnan([long.extrapolated, *long.extrapolated_interval]).all()
    bare = bg.implied_timescales(frames, lag=2, bootstrap=0)
    assert bare.converged is None
    assert bare.extrapolated == pytest.approx(TRUE, rel=0.15)
    assert np.isnan(bare.extrapolated_interval).all()
    short = bg.implied_timescales(frames.reshape(-1, 8), lag=2)
    assert (short.converged, np.isnan(short.extrapolated)) == (None, True)


def estimates(ratio, scatter, far=1.0, far_scatter=0.01):
    """A timescale of 100 at lag 1, whose two-lag one is `ratio` times that, and `far` at 100."""
    shared, signs = np.append(100, np.linspace(50, 200, 20)), np.array([0, *[-1, 1] * 10])
    second = 4 / (3 / (shared * ratio * np.exp(scatter * signs)) + 1 / shared)
    found = {1: shared, 4: second, 100: far * shared * np.exp(far_scatter * signs)}
    found[101] = 10 * shared  # past the process itself
    return {lag: Estimate(times[0], times[1:]) for lag, times in found.items()}


@pytest.mark.parametrize(
    ("figures", "converged"),
    [
        ((1.15, 0.01), True),
        ((1.22, 0.01), False),
        ((1.22, 0.19), False),
        ((1.22, 0.21), None),
        ((1.0, 0.17), True),
        ((1.0, 0.19), None),
        ((1.15, 0.05), None),
        ((0.9, 0.1), None),
        ((1, 0.01, 1.15), True),
        ((1, 0.01, 1.25), False),
        ((1, 0.01, 0.8), False),
        ((1, 0.01, 1.5, 0.13), False),
        ((1, 0.01, 1.5, 0.14), None),
        ((1, 0.01, 1.5, 0.2), None),
        ((1, 0.01, 1.5, 0.21), True),
    ],
)
def test_which_changes_count(figures, converged):
    assert judge_lag(estimates(*figures), 1, FRAMES).converged is converged


def test_an_older_pickle_has_no_two_lag_timescale():
    found = bg.implied_timescales(switch(5000, 0), lag=1)
    del vars(found)["extrapolated"], vars(found)["extrapolated_interval"]
    older = pickle.loads(pickle.dumps(found))
    assert np.isnan([older.extrapolated, *older.extrapolated_interval]).all()


def advice_in(texts):
    return [int(n) for text in texts for n in re.findall(r"--block-length (\d+)", text)]


def test_the_run_advises_longer_blocks_until_they_are_used():
    frames, options = switch(6000, 0.004), {"lag": 1, "bootstrap": 20, "seed": 0, "threads": 1}
    result = bg.analyze(frames, **options)
    (length,) = advice_in(result.warnings)
    assert advice_in(result.levels[0].doubts) == [length]
    assert 0.9 < length / (3 * result.implied_timescales.extrapolated) <= 1
    assert not advice_in(bg.analyze(frames, block_length=length, **options).warnings)
    assert not advice_in(bg.analyze(frames, lag=1).warnings)
    assert not advice_in(bg.analyze(switch(6000, 0), **options).warnings)


@pytest.mark.parametrize(
    ("lengths", "wanted", "advised"),
    [
        ([10_000], 456.7, 450),
        ([10_000], 5000, 1000),
        ([10_000], 110, None),
        ([1000] * 3, 900, 250),
        ([1000] * 19, 5000, 1000),
        ([1000] * 20, 5000, None),
        ([100], 50, None),
    ],
)
def test_advised_blocks_are_longer_and_at_least_ten(lengths, wanted, advised):
    lagged = LaggedCounts([np.zeros(length, int) for length in lengths], 1)
    assert lagged.longer_blocks(wanted) == advised


def test_the_lag_tests_of_a_run_take_its_block_length():
    frames = switch(6000, 0)
    result = bg.analyze(frames, lag=1, bootstrap=2, block_length=500, states=2, threads=1)
    scan = bg.implied_timescales(frames, lag=1, block_length=500)
    assert_array_equal(result.implied_timescales.lags, scan.lags)
    assert_allclose(result.implied_timescales.interval, scan.interval)
    test = bg.ck_test(frames, result.levels[0].labels, 1, block_length=500)
    assert_allclose(result.ck_test.observed_interval, test.observed_interval)


def test_one_number_stands_for_the_lags_up_to_it():
    frames = switch(20_000, 0)
    found = bg.implied_timescales(frames, 12)
    assert (found.lags.tolist(), found.converged) == ([1, 2, 5, 10, 12], True)
    assert bg.implied_timescales(frames, [5]).lags.tolist() == [5]


def test_whole_floats_are_whole_numbers():
    frames = switch(2000, 0)
    counts = bg.count_transitions(frames, 5.0, n_states=np.float32(4))
    assert_array_equal(counts.toarray(), bg.count_transitions(frames, 5).toarray())
    tree = bg.coarse_grain(counts, min_states=1.0)
    assert tree.labels(2.0).tolist() == [0, 0, 1, 1]
    assert bg.implied_timescales(frames, np.linspace(1, 3, 3)).lags.tolist() == [1, 2, 3]
    floats = bg.bootstrap_trajectories(frames, 2.0, 3.0, 1.0, block_length=1e2, n_states=4.0)
    assert repr(floats) == repr(bg.bootstrap_trajectories(frames, 2, 3, 1, block_length=100))
    assert bg.analyze(frames, lag=2.0, states=2.0).levels[0].k == 2
    for bad in 2.5, np.nan, np.inf, 0.0, True, "2", 2 + 0j:
        with pytest.raises(bg.InputError, match="lag must be a whole number"):
            bg.count_transitions(frames, bad)


@pytest.mark.parametrize(
    ("name", "lag", "expected", "converged"),
    [
        ("hp35/microstates.txt", 50, [5845.3, 7621.7, 8480.8], False),
        ("hp35/dihedral_microstates.txt", 50, [3382.4, 5642.9, 7260.3], False),
        ("ala2/Assignments.h5", 2, [16.6, 17.4, 17.6], True),
    ],
)
def test_real_molecules(data, name, lag, expected, converged):
    found = bg.implied_timescales(bg.read_trajectories(data / name), [lag, 4 * lag], lag=lag)
    assert_allclose([*found.timescales[:, 0], found.extrapolated], expected, atol=0.051)
    assert found.extrapolated_interval[0] < found.extrapolated < found.extrapolated_interval[1]
    assert found.converged is converged
    assert "two lags extrapolate" in found.verdict


def test_the_shortest_lag_that_has_converged_is_chosen():
    found = bg.implied_timescales(switch(400_000, 0.002), [1, 2, 5, 10, 30])
    assert (found.lag, found.converged) == (5, True)
