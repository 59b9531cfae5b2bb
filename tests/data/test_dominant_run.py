"""One long run among many short ones is cut into blocks."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bace_gpu as bg
from bace_gpu._batch.checkpoint import Checkpoint
from bace_gpu._data import bootstrap
from bace_gpu._data.bootstrap import draws_of, of_whole_runs
from bace_gpu._kinetics.lagged import LaggedCounts

from ..checks import assert_same_trees


def runs_of(*lengths):
    generator = np.random.default_rng(0)
    return [np.cumsum(generator.random(length) < 0.3) % 6 for length in lengths]


RUNS = [*runs_of(*[100] * 10, 8000, *[100] * 10), np.full(50, -1)]


@pytest.mark.parametrize(
    ("longest", "blocks"), [(1000, "91 whole trajectories"), (1001, "100 blocks of at least 100")]
)
def test_over_a_tenth_of_the_frames_is_too_much_for_one_block(longest, blocks):
    runs = runs_of(longest, *[100] * 90)
    replicates = bg.bootstrap_trajectories(runs, 2, 1, 0)
    assert blocks in repr(replicates)
    assert_array_equal(
        [block.sum() for block in LaggedCounts(runs, 2).counts_by_block(2)],
        draws_of(replicates).sampler.by_block.sum(axis=0),
    )


def test_the_lag_tests_keep_the_blocks_apart_among_thousands_of_runs():
    lagged = LaggedCounts(runs_of(80_000, *[10] * 2000), 1)
    sizes = np.array([block.sum() for block in lagged.counts_by_block(1)])
    assert sizes.max() < 0.021 * sizes.sum()


def test_whole_runs_are_recovered_from_the_blocks():
    blocks = pickle.loads(pickle.dumps(bg.bootstrap_trajectories(RUNS, 2, 3, 5)))
    whole = bg.bootstrap_trajectories(RUNS, 2, 3, 5, block_length=10**6)
    for ours, theirs in zip(of_whole_runs(blocks), whole, strict=True):
        assert_array_equal(ours.toarray(), theirs.toarray())
    assert of_whole_runs(whole) is None


@pytest.fixture
def begun(tmp_path, monkeypatch):
    """A checkpoint under the earlier rule, which drew whole runs, and its trees."""
    with monkeypatch.context() as patch:
        patch.setattr(bootstrap, "has_dominant_run", lambda *_: False)
        patch.setattr(Checkpoint, "clear", lambda _: None)
        replicates = bg.bootstrap_trajectories(RUNS, 2, 4, 5)
        return bg.coarse_grain_batch(replicates, backend="numpy", checkpoint=tmp_path)


def test_an_earlier_checkpoint_finishes_with_its_own_blocks(tmp_path, begun):
    replicates = bg.bootstrap_trajectories(RUNS, 2, 4, 5)
    with pytest.warns(UserWarning, match="begun with 21 whole trajectories"):
        resumed = bg.coarse_grain_batch(replicates, backend="numpy", checkpoint=tmp_path)
    assert_same_trees(resumed, begun)


def test_another_run_does_not_take_those_blocks(tmp_path, begun):
    with pytest.raises(bg.InputError, match="seed was 5"):
        bg.coarse_grain_batch(bg.bootstrap_trajectories(RUNS, 2, 4, 6), checkpoint=tmp_path)
