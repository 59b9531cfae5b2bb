import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import linalg

from bace_gpu._data.lumping import renumber
from bace_gpu._kinetics.regrouping import regroup

from .. import models
from . import known


def regrouped(counts, k):
    return renumber(regroup(np.array([counts], float), [k])[0][0])


@given(st.lists(st.integers(1, 6), min_size=2, max_size=6), st.integers(0, 1000))
def test_planted_basins_are_found_however_rare_they_are(sizes, seed):
    counts, labels = known.basins(sizes, leak=1e-3, seed=seed)
    roots = np.random.default_rng(seed).uniform(0.03, 1, len(sizes))[labels]
    assert_array_equal(regrouped(counts * np.minimum.outer(roots, roots) ** 2, len(sizes)), labels)


@given(st.integers(0, 1000), st.integers(2, 7))
def test_many_models_and_levels_at_once_give_the_steps_as_printed(seed, k):
    stack = np.array([models.landscape(20, seed + r) + 0.01 for r in range(3)])
    found = regroup(stack, [8, k])[1]
    for counts, groups in zip(stack, found, strict=True):
        assert_array_equal(groups, known.regroup(counts, k))


@given(st.integers(0, 1000))
def test_where_the_runs_were_started_does_not_matter(seed):
    counts = models.landscape(20, seed) + 0.01
    effort = np.random.default_rng(seed).lognormal(0, 2, (20, 1))
    assert_array_equal(regrouped(counts * effort, 3), regrouped(counts, 3))


def test_branches_without_a_way_back_take_no_macrostate_of_their_own():
    counts = linalg.block_diag(known.basins([3, 3])[0], 500, 0, 40)
    counts[4, 6] = counts[7, 1] = counts[6, 8] = 2  # 6 and 8 never return, and 7 is never entered
    assert regrouped(counts, 2).tolist() == [0, 0, 0, 1, 1, 1, 1, 0, 1]


@given(st.sampled_from(models.KINDS), st.integers(0, 100), st.integers(2, 9))
def test_no_macrostate_is_ever_empty(kind, seed, k):
    assert regrouped(models.random_model(kind, seed, 9), k).max() == k - 1


def test_components_that_never_cross_stay_apart():
    counts, labels = known.basins([1, 1, 2], leak=0)
    assert_array_equal(regrouped(counts, 3), labels)
