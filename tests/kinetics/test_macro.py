import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg

from .. import models


def test_macro_model_by_hand():
    counts = [[50, 20, 4], [10, 10, 6], [1, 5, 14]]
    model = bg.macro_model(counts, [0, 0, 1], lag=5)
    assert_array_equal(model.counts, [[90, 10], [6, 14]])
    assert_allclose(model.transition_matrix, [[0.9, 0.1], [0.3, 0.7]])
    assert_allclose(model.populations, [0.75, 0.25])
    assert_allclose(model.timescales, [-5 / math.log(0.6)])
    symmetrized = bg.macro_model(counts, [0, 0, 1], estimator="symmetrized")
    assert_allclose(symmetrized.populations, [98 / 120, 22 / 120])


def test_a_macrostate_that_is_never_left():
    with pytest.warns(UserWarning, match=r"macrostates \[2\] are not connected both ways"):
        model = bg.macro_model([[9, 1, 2], [3, 7, 0], [0, 0, 0]], [0, 1, 2])
    assert_allclose(model.transition_matrix.sum(axis=1), 1)
    assert_allclose(model.populations, [0.75, 0.25, 0])
    assert_allclose(model.timescales, [-1 / math.log(0.6), np.nan])


def test_macro_model_against_deeptime(need):
    need("deeptime")
    from deeptime.markov.msm import MaximumLikelihoodMSM

    dtrajs, labels = list(models.simple_walk(n_frames=2000)), [0, 0, 1, 1, 2, 2, 3, 3, 3]
    ours = bg.macro_model(bg.count_transitions(dtrajs, 4), labels, lag=4)
    theirs = MaximumLikelihoodMSM(reversible=False, lagtime=4).fit_fetch(bg.assign(dtrajs, labels))
    assert_allclose(ours.populations, theirs.stationary_distribution)
    assert_allclose(ours.timescales, theirs.timescales())
