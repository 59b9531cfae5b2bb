import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

import bace_gpu as bg

from . import known


def test_the_equilibrium_and_the_timescales():
    counts, _ = known.basins([5, 6, 4])
    micro, matrix = known.microstates(counts, lag=0.5), known.rows_of(counts)
    assert_allclose(micro.populations(), known.stationary(matrix))
    assert_allclose(micro.timescales, known.timescales(matrix, 0.5)[:10])
    assert (micro.obstacle, micro.doubts) == (None, [])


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
    ("counts", "words"),
    [
        (linalg.block_diag(np.full((2, 2), 5), np.full((2, 2), 5)), "hold 50% and 50%"),
        ([[80, 1], [0, 19]], "hold 80% and 19%"),
        ([[9000, 0, 0], [1, 50, 50], [0, 50, 50]], "98% of the counts are in one microstate"),
        ([[0, 5], [0, 0]], "no state is ever returned to"),
        ([[0, 6, 0], [0, 4, 0], [0, 0, 0]], "only 40% of the counts"),
    ],
)
def test_data_without_an_equilibrium(counts, words):
    micro = known.microstates(counts)
    assert words in micro.obstacle
    assert len(micro.timescales) == 0
    assert_allclose(micro.populations(), np.sum(counts, axis=1) / np.sum(counts))


def test_the_component_with_most_counts_is_taken_not_that_with_most_states():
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
