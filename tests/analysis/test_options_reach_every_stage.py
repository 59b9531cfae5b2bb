"""An option or a fact of the data that one stage knows must reach the later ones too."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg
from bace_gpu._analysis import job

from .. import models
from ..kinetics import known

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore")]
COUNTS, BASINS = known.basins([3, 3], leak=0.02)
RUNS = known.walk(COUNTS, np.arange(10) % 6, 1200)


def test_the_tests_of_the_lag_draw_blocks_of_the_given_length():
    result = bg.analyze(RUNS, lag=2, states=2, bootstrap=20, seed=0, block_length=150)
    scan, test = result.implied_timescales, result.ck_test
    options = {"block_length": 150}
    alone = bg.implied_timescales(RUNS, scan.lags, lag=2, **options)
    assert_allclose(scan.interval, alone.interval)
    alone = bg.ck_test(RUNS, BASINS, 2, steps=test.lags // 2, **options)
    assert_allclose(test.observed_interval, alone.observed_interval)
    whole_runs = bg.implied_timescales(RUNS, scan.lags, lag=2, block_length=1200)
    assert not np.allclose(scan.interval[..., 0], whole_runs.interval[..., 0])


def test_runs_shorter_than_two_lags_count_a_crossing_less_often():
    """Each run has two transitions at lag 20, so these 16 counts each way are eight crossings."""
    runs = [[0] * 22, [1] * 22] * 200 + [[0] * 11 + [1] * 11, [1] * 11 + [0] * 11] * 8
    assert bg.analyze(runs, lag=20, states=2).levels[0].doubts == []
    (doubt,) = bg.analyze(bg.count_transitions(runs, 20), window=20, states=2).levels[0].doubts
    assert "once or twice" in doubt


def test_the_microstates_are_those_that_the_tree_kept():
    """The heavier component is a funnel, most of whose counts never return."""
    counts = np.zeros((7, 7))
    counts[:2, :2], counts[2, 0] = [[90, 10], [10, 90]], 150
    counts[2, 2], counts[3:, 3:] = 1, 20
    result = bg.analyze(counts, states=2)
    assert_array_equal(result.levels[0].labels >= 0, np.arange(7) < 3)
    assert_allclose(result.microstate_populations, [0.5, 0.5, 0, 0, 0, 0, 0])


def test_no_replicate_is_refined_at_a_level_that_is_regrouped(monkeypatch):
    grow_batch, asked = job.grow_batch, []

    def noting(models, request, store, refine_at):
        asked.extend(refine_at)
        return grow_batch(models, request, store, refine_at)

    monkeypatch.setattr(job, "grow_batch", noting)
    result = bg.analyze(models.rare_basin(), window=1, bootstrap=20, seed=0, refine=True)
    assert result.levels[0].regrouped
    assert asked == [level.k for level in result.levels if not level.regrouped] != []


def test_hidden_dynamics_bring_advice_on_the_blocks():
    """One frame in twenty shows a random state, so the basins outlast what lag 1 says of them."""
    generator = np.random.default_rng(0)
    run = np.cumsum(generator.random(60_000) < 0.001) % 2 * 2 + generator.integers(2, size=60_000)
    run = np.where(generator.random(60_000) < 0.05, generator.integers(4, size=60_000), run)
    result = bg.analyze([run], lag=20, states=2, bootstrap=20, seed=0, block_length=400)
    (advice,) = (doubt for doubt in result.levels[0].doubts if "--block-length" in doubt)
    timescale = result.implied_timescales.extrapolated
    assert timescale == pytest.approx(500, rel=0.25)
    assert int(advice.split()[-1]) == pytest.approx(3 * timescale, rel=0.1)
