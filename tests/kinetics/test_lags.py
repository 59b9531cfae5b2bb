"""Timescales against the lag, and the Chapman-Kolmogorov test."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg
from bace_gpu._base.units import FRAMES
from bace_gpu._data.lumping import OpenLabels
from bace_gpu._kinetics import chapman, timescales
from bace_gpu._kinetics.lagged import LaggedCounts

from . import known

COUNTS, BASIN = known.basins([3, 3, 2], leak=0.01)


@pytest.fixture(scope="module")
def runs():
    return known.walk(COUNTS, np.arange(40) % 8, 1000)


@pytest.fixture(scope="module")
def blurred(runs):
    """A twentieth of the frames show a random state, so the labels are not Markovian."""
    generator = np.random.default_rng(0)
    return np.where(
        generator.random(runs.shape) < 0.05, generator.integers(8, size=runs.shape), runs
    )


@pytest.mark.parametrize("block_length", [None, 7])
@pytest.mark.parametrize("n_runs", [3, 250])
def test_the_blocks_hold_every_transition_once(n_runs, block_length):
    generator = np.random.default_rng(n_runs)
    lengths = [*generator.integers(0, 40, n_runs), 300]
    ragged = [generator.choice([-1, 0, 5, 127, 128, 70_000], length) for length in lengths]
    lagged = LaggedCounts(ragged, 2, block_length)
    for lag in 1, 2, 9, 50, 299:
        expected = bg.count_transitions(ragged, lag)[lagged.states][:, lagged.states]
        assert_array_equal(lagged.counts(lag).toarray(), expected.toarray())
        assert_array_equal(sum(lagged.counts_by_block(lag)).toarray(), expected.toarray())
    assert lagged.n_blocks <= 100


def test_the_blocks_are_the_bootstraps_own(runs):
    lagged, sampler = (
        LaggedCounts(list(runs[:3]), 2),
        bg.bootstrap_trajectories(runs[:3], 2, 1)._sampler,
    )
    assert_array_equal(
        [block.sum() for block in lagged.counts_by_block(2)], sampler.by_block.sum(axis=0)
    )


def test_short_runs_count_a_crossing_less_often(runs):
    assert LaggedCounts(list(runs), 10).window == 10
    assert LaggedCounts(list(runs[:, :13]), 10).window == 3


def test_timescales_at_each_lag(runs):
    found = bg.implied_timescales(runs, [5, 1, 20], n_timescales=3, frame_time="0.5 ns")
    assert_array_equal(found.lags, [1, 5, 20])
    assert_array_equal(found.lag_times, [0.5, 2.5, 10])
    for lag, slowest in zip(found.lags, found.timescales, strict=True):
        matrix = known.rows_of(bg.count_transitions(runs, lag))
        assert_allclose(slowest, known.timescales(matrix, lag / 2)[:3])
    assert (found.unit, found.lag, found.converged) == ("ns", 1, True)
    assert ((found.interval[0] < found.timescales) & (found.timescales < found.interval[1]))[
        :, :2
    ].all()
    assert pickle.loads(pickle.dumps(found)).verdict == found.verdict


def test_bands_against_a_whole_model_of_each_replicate(runs):
    found = bg.implied_timescales(runs, [3], n_timescales=2, bootstrap=50, seed=4)
    each = np.array([bg.count_transitions(run, 3, n_states=8).toarray() for run in runs])
    drawn = LaggedCounts(list(runs), 3, None, 4, 50).multiplicities
    samples = [known.timescales(known.rows_of(np.tensordot(t, each, 1)), 3)[:2] for t in drawn]
    expected = np.percentile(samples, [16, 84], axis=0, method="nearest")
    assert (np.abs(found.interval[:, 0] - expected) < 0.15 * (expected[1] - expected[0])).all()


def test_bands_of_processes_that_overtake_each_other(data):
    runs = bg.read_trajectories(data / "hp35/microstates.txt")
    lagged = LaggedCounts(runs, 50, replicates=40)
    found, blocks = timescales.scan_lags(lagged, FRAMES, [50]), list(lagged.counts_by_block(50))
    samples = []
    for times in lagged.multiplicities:
        whole = sum(drawn * block for drawn, block in zip(times, blocks, strict=True)).toarray()
        whole = whole[np.ix_(whole.any(axis=1), whole.any(axis=1))]
        moduli = np.sort(np.abs(np.linalg.eigvals(whole / whole.sum(axis=1, keepdims=True))))
        samples.append(-50 / np.log(moduli[-2:-7:-1]))
    expected = np.percentile(samples, [16, 84], axis=0, method="nearest")
    assert_allclose(found.interval[:, 0, 0], expected[:, 0], rtol=0.03)
    assert_allclose(found.interval[:, 0], expected, rtol=0.15)


def test_the_band_of_two_states_is_exact():
    few = known.walk([[9, 1], [2, 8]], np.arange(20) % 2, 30)
    each = np.array([bg.count_transitions(run, 1, n_states=2).toarray() for run in few])
    drawn = LaggedCounts(list(few), 1).multiplicities
    samples = [known.timescales(known.rows_of(np.tensordot(times, each, 1))) for times in drawn]
    expected = np.percentile(samples, [16, 84], axis=0, method="nearest")
    assert_allclose(bg.implied_timescales(few, [1]).interval[:, 0], expected)


def test_a_band_never_shows_the_next_process_for_a_missing_one(runs):
    rare = runs[:30].copy()
    rare[0, 100:900] = 8 + np.arange(800) % 2 * (np.arange(800) % 3 > 0)
    found = bg.implied_timescales(rare, [1, 2, 5], n_timescales=2)
    assert (found.interval[0, :, 0] > 0.8 * found.timescales[:, 0]).all()
    assert found.converged is None


def test_the_default_lags(runs):
    assert_array_equal(bg.implied_timescales(runs, lag=10).lags, [2, 5, 10, 20, 50])
    assert_array_equal(bg.implied_timescales(runs[:, :30]).lags, [1, 2, 5, 10])
    assert_array_equal(bg.implied_timescales(runs[:3]).lags, [1, 2, 5])  # in blocks of 30 frames


def test_a_lag_that_has_not_converged(blurred):
    found = bg.implied_timescales(blurred, lag=1)
    assert found.converged is False
    assert found.verdict.startswith("lag 1 has not converged: the slowest timescale is")
    chosen = bg.implied_timescales(blurred, [1, 2, 5, 15, 30])
    assert (chosen.lag, chosen.converged) == (1, False)  # the last two are too long to judge


@pytest.mark.parametrize("seed", range(6))
def test_markov_chains_raise_no_alarm_however_little_is_known(seed):
    few = known.walk(COUNTS, np.arange(20) % 8, 80, seed)
    assert bg.implied_timescales(few, lag=1).converged is not False
    assert bg.ck_test(few, BASIN, 1).passed is not False


def test_the_noise_floor_is_no_rise():
    noise = np.random.default_rng(0).integers(20, size=(20, 500))
    found = bg.implied_timescales(noise, lag=1)
    assert found.timescales[-1, 0] > 3 * found.timescales[0, 0]
    assert found.converged is None


def test_no_verdict_without_a_bootstrap(blurred):
    for options in {"bootstrap": 0}, {"block_length": 1000}:
        found = bg.implied_timescales(blurred[:4], lag=1, **options)
        assert (found.interval, found.converged) == (None, None)
        test = bg.ck_test(blurred[:4], BASIN, 1, **options)
        assert (test.predicted_interval, test.observed_interval, test.passed) == (None,) * 3


def test_lags_without_counts_or_equilibrium():
    found = bg.implied_timescales([[0, -1, 1, -1, 0, -1, 0, -1, 1, -1, 1]], [1, 2, 10])
    assert_array_equal(np.isnan(found.timescales), [[True], [False], [True]])


@pytest.mark.parametrize("estimator", ["hummer-szabo", "mle", "symmetrized"])
def test_both_sides_of_the_chapman_kolmogorov_test(runs, estimator):
    test = bg.ck_test(runs, BASIN, 2, steps=[1, 4, 10], estimator=estimator, frame_time="2ps")
    assert_array_equal(test.lag_times, [4, 16, 40])
    counts, indicator = bg.count_transitions(runs, 2), np.eye(3)[BASIN]
    model = bg.macro_model(counts, BASIN, estimator=estimator)
    for index, step in enumerate([1, 4, 10]):
        assert_allclose(
            test.predicted[index], np.linalg.matrix_power(model.transition_matrix, step)
        )
        later = bg.count_transitions(runs, 2 * step).toarray()
        if estimator == "hummer-szabo":
            later = known.stationary(known.rows_of(counts))[:, None] * known.rows_of(later)
        if estimator == "symmetrized":
            later = later + later.T
        assert_allclose(test.observed[index], known.rows_of(indicator.T @ later @ indicator))
    for values, (low, high) in [
        (test.predicted, test.predicted_interval),
        (test.observed, test.observed_interval),
    ]:
        assert ((low < values) & (values < high) & (high - low < 0.08)).all()
    assert (test.passed, test.unit) == (True, "ps")


def test_a_lumping_across_the_basins_fails(runs):
    test = bg.ck_test(runs, [0, 0, 1, 1, 1, 1, 1, 1], 1, estimator="mle", frame_time="2ps")
    assert test.passed is False
    assert " ps after being in macrostate 0" in test.verdict
    assert bg.ck_test(runs, BASIN, 1, steps=[1]).passed is None


@pytest.mark.parametrize(
    ("observed", "scatter", "passed"),
    [
        (0.54, 0, True),
        (0.56, 0, False),
        (0.36, 0, True),
        (0.34, 0, False),
        (0.6, 0.024, False),
        (0.6, 0.026, True),
    ],
)
def test_which_mismatches_fail(observed, scatter, passed):
    samples = observed + scatter * np.array([0, *[-1, 1] * 10])[:, None, None]
    verdict = chapman._verdict(np.full(samples.shape, 0.5), samples, np.array([2]), 1, FRAMES)
    assert verdict[0] is passed


def test_labels_from_a_trimmed_model_may_stop_short(runs):
    short = bg.ck_test(runs, BASIN[:-1].view(OpenLabels), 1, steps=[3], bootstrap=0)
    whole = bg.ck_test(runs, [*BASIN[:-1], -1], 1, steps=[3], bootstrap=0)
    assert_array_equal(short.observed, whole.observed)


def test_a_macrostate_outside_the_model_has_no_curves(runs):
    ending = runs.copy()
    ending[0, -1] = 8
    test = bg.ck_test(ending, [*(BASIN + 1), 0, -1], 1, steps=[1, 5])
    assert np.isnan(test.predicted[:, 0]).all()
    assert_allclose(
        test.observed[:, 1:, 1:], bg.ck_test(runs, BASIN, 1, steps=[1, 5]).observed, 0.01
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda runs: bg.implied_timescales(runs, []), "lags is empty"),
        (lambda runs: bg.implied_timescales(runs, [1, 0]), "each of lags"),
        (lambda runs: bg.implied_timescales(runs, [2.5]), "each of lags"),
        (lambda runs: bg.implied_timescales(runs, [1, 1000]), "longer than the lag of 1000"),
        (lambda runs: bg.implied_timescales(runs, frame_time="fast"), "frame_time"),
        (lambda runs: bg.implied_timescales(runs, bootstrap=-1), "bootstrap"),
        (lambda runs: bg.implied_timescales([[-1, -1, -1]]), "every frame is a gap"),
        (lambda runs: bg.ck_test(runs, BASIN[:-1], 1), "7 labels for 8 states"),
        (lambda runs: bg.ck_test(runs, BASIN, 10, steps=[100]), "longer than the lag of 1000"),
        (lambda runs: bg.ck_test(runs, BASIN, 1, estimator="best"), "estimator"),
        (lambda runs: bg.ck_test(runs, range(51), 1), "at most 50 macrostates"),
        (lambda runs: bg.ck_test([[0, 0, 0], [1, 1, 1]], [0, 1], 1), "pieces"),
    ],
)
def test_bad_input(runs, call, words):
    with pytest.raises(bg.InputError, match=words):
        call(runs)


@pytest.mark.long
def test_chapman_kolmogorov_against_msmhelper(runs, need):
    need("msmhelper")
    import msmhelper

    lumped = list(BASIN[runs])
    for estimator, given in [
        ("mle", lumped),
        ("hummer-szabo", msmhelper.LumpedStateTraj(lumped, list(runs))),
    ]:
        theirs = msmhelper.msm.chapman_kolmogorov_test(given, [2], 12)
        ours = bg.ck_test(runs, BASIN, 2, steps=range(1, 7), estimator=estimator)
        at_our_lags = np.isin(theirs["md"]["time"], ours.lags)
        for state in range(3):
            assert_allclose(ours.predicted[:, state, state], theirs[2]["ck"][state])
            observed = theirs["md"]["ck"][state][at_our_lags]
            assert_allclose(
                ours.observed[:, state, state], observed, 1e-7 if estimator == "mle" else 1e-3
            )
