import gc
import pickle
import tracemalloc
import warnings
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bace_gpu as bg
from bace_gpu._base.files import digest
from bace_gpu._data import trajectories
from bace_gpu._data.bootstrap import draws_of

from .. import models
from ..checks import assert_same_trees

TRAJECTORIES = st.lists(st.lists(st.integers(-1, 5), max_size=30), max_size=5)


@given(TRAJECTORIES, st.integers(1, 6), st.sampled_from([2, 7, 1 << 20]))
def test_counting_against_a_loop(dtrajs, lag, chunk):
    dtrajs = [[5] * 7, *dtrajs]
    expected = np.zeros((6, 6), int)
    for frames in dtrajs:
        for i, j in zip(frames, frames[lag:], strict=False):
            expected[i, j] += i >= 0 and j >= 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trajectories, "_CHUNK", chunk)
        patch.setattr(trajectories, "_SORTED_AT_ONCE", 2 * chunk)
        assert_array_equal(bg.count_transitions(dtrajs, lag).toarray(), expected)


def test_hp35_counts(data):
    counts = bg.count_transitions(bg.read_trajectories(data / "hp35/microstates.txt"), lag=50)
    assert (counts[1:, 1:] != models.real(data, "hp35")).nnz == 0


def test_whole_trajectories_are_drawn_when_there_are_twenty():
    # Trajectory t has t + 1 transitions, all in a state of its own.
    dtrajs = [[t] * (t + 2) for t in range(20)]
    replicates = bg.bootstrap_trajectories(dtrajs, 1, 400, seed=0)
    drawn = np.array([counts.diagonal() / np.arange(1, 21) for counts in replicates])
    assert_array_equal(drawn, np.rint(drawn))
    assert_array_equal(drawn.sum(axis=1), 20)
    assert stats.chisquare(drawn.sum(axis=0)).pvalue > 0.001
    assert (drawn == 0).mean() == pytest.approx(0.95**20, abs=0.02)


@pytest.mark.parametrize(
    ("n_frames", "lag", "block_length", "length"),
    [(5000, 2, None, 50), (600, 3, None, 30), (600, 3, 20, 20)],
)
def test_a_transition_belongs_to_the_block_of_its_first_frame(n_frames, lag, block_length, length):
    # Every frame is a state of its own, so a row tells how often its frame was drawn.
    replicates = bg.bootstrap_trajectories(
        np.arange(n_frames), lag, 30, 1, block_length=block_length
    )
    times = np.array([counts.diagonal(lag) for counts in replicates])
    assert [counts.sum() for counts in replicates] == times.sum(axis=1).tolist()
    assert_array_equal(times, np.repeat(times[:, ::length], length, axis=1)[:, : n_frames - lag])
    assert_array_equal(times[:, ::length].sum(axis=1), n_frames // length)
    assert times.any(axis=0).all()


def test_too_little_data_to_resample():
    with pytest.raises(bg.InputError, match=r"at least two blocks.*block_length"):
        bg.bootstrap_trajectories([0, 1] * 9, 1, 5)
    with pytest.warns(UserWarning, match="only 3 blocks"):
        bg.bootstrap_trajectories([0, 1] * 15, 1, 5)


def test_rows_are_multinomial():
    counts = np.array(
        [
            [1, 2, 3, 30, 0],
            [500, 140, 3, 1, 33],
            [0, 0, 0, 0, 0],
            [190, 0, 0, 0, 170],
            [0, 4, 0, 0, 0],
        ]
    )
    drawn = np.array([c.toarray() for c in bg.bootstrap_counts(counts, 3000, seed=0)])
    weights = counts.sum(axis=1)
    assert (drawn.sum(axis=2) == weights).all()
    assert not drawn[:, counts == 0].any()
    for row in 0, 1, 3:
        p = counts[row] / weights[row]
        assert stats.chisquare(drawn[:, row, p > 0].sum(0), 3000 * counts[row, p > 0]).pvalue > 1e-3
        expected = weights[row] * (np.diag(p) - np.outer(p, p))
        spread = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        assert (np.abs(np.cov(drawn[:, row].T) - expected) <= 0.12 * spread).all()


@given(st.sampled_from(models.KINDS), st.integers(0, 1000))
@pytest.mark.filterwarnings("ignore:these counts are fractional")
def test_redrawn_rows_keep_their_sums_and_pattern(kind, seed):
    counts = models.random_model(kind, seed)
    drawn, weights = bg.bootstrap_counts(counts, 1, seed)[0].toarray(), counts.sum(axis=1)
    assert_allclose(drawn.sum(axis=1), np.maximum(weights, weights > 0), rtol=1e-12, atol=0.51)
    assert not drawn[counts == 0].any()


@pytest.fixture(params=["trajectories", "counts"])
def resample(request):
    if request.param == "counts":
        return lambda n, seed: bg.bootstrap_counts(models.simple(), n, seed)
    return lambda n, seed: bg.bootstrap_trajectories(models.simple_walk(), 2, n, seed)


def test_a_replicate_depends_on_the_seed_and_its_number_alone(resample):
    few, many = resample(6, 4), resample(10**9, 4)
    for same in many[5], many[3:][2], few[-1], list(few)[5]:
        assert (same != few[5]).nnz == 0
    assert (few[4] != few[5]).nnz
    assert (resample(6, 5)[5] != few[5]).nnz
    unseeded = resample(2, None)
    assert (unseeded[1] != resample(2, unseeded.seed)[1]).nnz == 0
    assert unseeded.seed != resample(2, None).seed


def test_the_same_trees_on_one_thread_or_two(resample):
    one, two = (bg.coarse_grain_batch(resample(25, 3), threads=t, backend="cpu") for t in (1, 2))
    assert_same_trees(one, two)
    assert_same_trees(one, [bg.coarse_grain(c, backend="numpy") for c in resample(25, 3)])
    assert one.seed == 3


def test_members_are_taken_as_needed_and_let_go():
    alive, most = weakref.WeakValueDictionary(), []

    def members():
        for number in range(60):
            alive[number] = counts = models.simple() + number
            most.append(len(alive))
            yield counts

    assert len(bg.coarse_grain_batch(members(), backend="cpu", threads=2)) == 60
    assert max(most) < 12


@pytest.mark.long
def test_replicates_are_never_all_held():
    replicates = bg.bootstrap_counts(np.full((60, 60), 40), 200, seed=0)
    bg.coarse_grain_batch(replicates[:1], backend="cpu")
    gc.collect()
    tracemalloc.start()
    bg.coarse_grain_batch(replicates, backend="cpu", threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 3600 * 12 / 4


def test_a_generator_may_reuse_its_buffer():
    def members(buffer):
        for seed in range(12):
            buffer[...] = models.random_model("plain", seed, 9)
            yield buffer

    stack = np.array([counts.copy() for counts in members(np.empty((9, 9)))])
    reused = bg.coarse_grain_batch(members(np.empty((9, 9))), backend="cpu")
    assert_same_trees(reused, bg.coarse_grain_batch(stack, backend="cpu"))


@pytest.mark.parametrize(
    ("batch", "message"), [([], "empty"), (np.eye(3), "use coarse_grain"), (7, "iterable")]
)
def test_what_is_no_batch(batch, message):
    with pytest.raises(bg.InputError, match=message):
        bg.coarse_grain_batch(batch)


def test_progress_shows_on_a_terminal_only(capsys, monkeypatch):
    bg.coarse_grain_batch([models.simple()] * 3)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    bg.coarse_grain_batch([models.simple()] * 3)
    assert "3/3" in capsys.readouterr().err


def test_a_window_leaves_one_transition_in_so_many():
    counts = np.array([[6000, 3000, 1000], [40, 110, 0], [1, 0, 2]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        replicates = bg.bootstrap_counts(counts, 2000, seed=0, window=20)
    drawn, weights = np.array([c.toarray() for c in replicates]), counts.sum(axis=1, keepdims=True)
    assert (drawn.sum(axis=2, keepdims=True) == weights).all()
    p, independent = counts / weights, np.array([[500], [8], [1]])
    deviation = weights * np.sqrt(p * (1 - p) / independent)
    assert_allclose(drawn.std(axis=0), deviation, rtol=0.06)
    assert (np.abs(drawn.mean(axis=0) - counts) <= 0.08 * deviation).all()
    assert "window of 20 frames" in repr(replicates)


def test_a_window_is_part_of_the_fingerprint():
    plain, one, two, three = (
        draws_of(bg.bootstrap_counts(models.simple(), 1, 0, window=w)) for w in (None, 1, 2, 3)
    )
    assert (plain.counts(0) != one.counts(0)).nnz == 0
    assert len({digest(*draws.sampler.source) for draws in (plain, one, two, three)}) == 3
    with pytest.raises(bg.InputError, match="window must be a whole number of at least 1"):
        bg.bootstrap_counts(models.simple(), 1, window=0)


def test_a_replicate_is_its_blocks_times_their_multiplicities():
    replicates = bg.bootstrap_trajectories(models.simple_walk(), 2, 9, seed=1)[3::2]
    draws = draws_of(replicates)
    for values, counts in zip(
        draws.multiplicities() @ draws.sampler.by_block.T, replicates, strict=True
    ):
        assert_array_equal(values, counts.toarray()[draws.sampler.counts.nonzero()])


def test_pickles_hold_the_data_and_no_tables():
    counts = np.random.default_rng(0).integers(1, 90, (60, 60))
    by_rows = bg.bootstrap_counts(counts, 3, 1, window=2)
    by_units = bg.bootstrap_trajectories(models.simple_walk() * 50_000, 1, 3, 1)
    for replicates in by_rows, by_units:
        stored, source = pickle.dumps(replicates), draws_of(replicates).sampler.source
        assert len(stored) < sum(array.nbytes for array in source) + 1500
        opened = pickle.loads(stored)
        assert (opened[2] != replicates[2]).nnz == 0
        assert repr(opened) == repr(replicates)
        assert digest(*draws_of(opened).sampler.source) == digest(*source)
