import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg

from .. import models
from ..release.program import STORED, WALK
from . import known


def test_macro_model_by_hand():
    counts = [[50, 20, 4], [10, 10, 6], [1, 5, 14]]
    model = bg.macro_model(counts, [0, 0, 1], lag=5)
    assert_array_equal(model.counts, [[90, 10], [6, 14]])
    assert_allclose(model.transition_matrix, [[0.9, 0.1], [0.3, 0.7]])
    assert_allclose(model.populations, [0.75, 0.25])
    assert_allclose(model.timescales, [-5 / math.log(0.6)])
    assert_allclose(model.free_energies, [0, math.log(3)])
    assert_allclose(model.mfpt, [[0, 5 / 0.1], [5 / 0.3, 0]])
    symmetrized = bg.macro_model(counts, [0, 0, 1], estimator="symmetrized")
    assert_allclose(symmetrized.populations, [98 / 120, 22 / 120])
    assert_allclose(symmetrized.mfpt, [[0, 196 / 16], [44 / 16, 0]])


@pytest.mark.parametrize("estimator", ["mle", "hummer-szabo"])
def test_a_macrostate_that_is_never_left(estimator):
    counts = [[900, 100, 2], [300, 700, 0], [0, 0, 0]]
    with pytest.warns(UserWarning, match=r"macrostates \[2\] are not connected both ways"):
        model = bg.macro_model(counts, [0, 1, 2], estimator=estimator)
    assert_allclose(model.transition_matrix.sum(axis=1), 1)
    assert_allclose(model.transition_matrix[0, 2], 2 / 1002 if estimator == "mle" else 0)
    assert_allclose(model.populations, [0.75, 0.25, 0])
    assert_allclose(model.timescales, [-1 / math.log(0.6), np.nan])
    assert_allclose(model.free_energies, [0, math.log(3), np.nan])
    assert_allclose(model.mfpt, [[0, 10, np.nan], [10 / 3, 0, np.nan], [np.nan] * 3])


@pytest.mark.long
def test_macro_model_against_deeptime(need):
    need("deeptime")
    from deeptime.markov.msm import MaximumLikelihoodMSM

    dtrajs, labels = list(models.simple_walk(n_frames=2000)), [0, 0, 1, 1, 2, 2, 3, 3, 3]
    ours = bg.macro_model(bg.count_transitions(dtrajs, 4), labels, lag=4)
    theirs = MaximumLikelihoodMSM(reversible=False, lagtime=4).fit_fetch(bg.assign(dtrajs, labels))
    assert_allclose(ours.populations, theirs.stationary_distribution)
    assert_allclose(ours.timescales, theirs.timescales())
    assert_allclose(ours.mfpt, [[theirs.mfpt(a, b) for b in range(4)] for a in range(4)])


@given(st.integers(0, 10**6), st.lists(st.integers(1, 4), min_size=2, max_size=4))
def test_the_projection_is_the_formula(seed, sizes):
    counts, labels = known.basins(sizes, seed=seed)
    labels = np.random.default_rng(seed).permutation(labels) if seed % 2 else labels
    model = bg.macro_model(counts, labels, lag=2.5, estimator="hummer-szabo")
    populations, matrix = known.hummer_szabo(counts, labels)
    assert_allclose(model.populations, populations)
    assert_allclose(model.projection, matrix, atol=1e-10)
    assert_allclose(model.timescales, known.timescales(matrix, 2.5), rtol=1e-6)
    times = known.passage_times(matrix, 2.5)
    assert_allclose(model.mfpt, np.where(times < 0, np.nan, times), rtol=1e-6)
    assert_allclose(model.transition_matrix, known.rows_of(np.maximum(matrix, 0)), atol=1e-10)


def test_the_projection_ignores_how_often_each_state_was_sampled():
    counts, labels = known.basins([3, 4, 2])
    uneven = counts * np.geomspace(1, 1000, 9)[:, None]
    ours, same = (bg.macro_model(c, labels, estimator="hummer-szabo") for c in (counts, uneven))
    assert_allclose(same.populations, ours.populations)
    assert_allclose(same.timescales, ours.timescales)


def test_no_negative_entry_is_shown_as_a_probability():
    model = bg.macro_model(known.line(9), np.repeat([0, 1, 2], 3), estimator="hummer-szabo")
    assert model.projection[0, 2] < -0.001
    assert model.transition_matrix[0, 2] == 0
    assert_allclose(model.transition_matrix.sum(axis=1), 1)
    assert_allclose(model.mfpt, known.passage_times(model.projection))


def test_states_left_out_by_the_labels_take_no_part():
    counts, labels = known.basins([3, 4])
    model = bg.macro_model(counts, [*labels[:-1], -1], estimator="hummer-szabo")
    assert_allclose(model.projection, known.hummer_szabo(counts[:-1, :-1], labels[:-1])[1])


def test_components_have_no_projection():
    counts, labels = known.basins([3, 3], leak=0)
    with pytest.raises(bg.InputError, match="not connected both ways"):
        bg.macro_model(counts, labels, estimator="hummer-szabo")
    with pytest.raises(bg.InputError, match="no state is ever returned to"):
        bg.macro_model([[5, 0], [0, 0]], [-1, 0], estimator="hummer-szabo")


@pytest.mark.parametrize("estimator", ["mle", "hummer-szabo"])
@pytest.mark.parametrize("n", [2, 3, 7])
def test_a_cycle_never_decays(n, estimator):
    model = bg.macro_model(10 * np.roll(np.eye(n), 1, axis=1), range(n), estimator=estimator)
    assert_array_equal(model.timescales, np.inf)
    assert_allclose(model.mfpt[0], range(n), atol=1e-12)


def test_a_very_slow_process_is_not_a_cycle():
    model = bg.macro_model([[1e13, 1], [1, 1e13]], [0, 1])
    assert_allclose(model.timescales, [5e12], rtol=0.01)


def test_a_released_pickle_gives_the_new_figures():
    old = pickle.loads((STORED / "macro_model.pickle").read_bytes())
    assert "lag" not in vars(old)
    counts = bg.count_transitions(np.load(WALK), 2)
    assert_array_equal(
        old.counts,
        bg.macro_model(counts, bg.coarse_grain(counts, backend="numpy").labels(3)).counts,
    )
    assert_allclose(old.mfpt, known.passage_times(old.transition_matrix, lag=2))
    assert_allclose(old.free_energies, -np.log(old.populations / old.populations.max()))


def test_a_lag_that_cannot_be_recovered_gives_no_passage_times():
    forgetful = dataclasses.replace(bg.macro_model([[2, 2], [2, 2]], [0, 1], lag=3), lag=np.nan)
    assert_array_equal(forgetful.mfpt, [[0, np.nan], [np.nan, 0]])


@pytest.mark.long
def test_the_projection_against_msmhelper(need):
    need("msmhelper")
    import msmhelper

    counts, labels = known.basins([3, 2, 4], leak=0.03)
    runs = known.walk(counts, range(9), 1000)
    theirs = msmhelper.LumpedStateTraj(list(labels[runs]), list(runs)).estimate_markov_model(3)[0]
    ours = bg.macro_model(bg.count_transitions(runs, 3), labels, estimator="hummer-szabo")
    assert_allclose(ours.projection, theirs, atol=1e-12)
