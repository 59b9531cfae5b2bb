import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import brentq

import bace_gpu as bg
from bace_gpu._base import machine
from bace_gpu._lumpings.refine import refine_member
from bace_gpu._trees.hierarchy import as_tree

from .. import models
from ..checks import printed_evidence
from .plain_search import plain_search


def best_single_move(counts, labels):
    evidences = [printed_evidence(counts, labels)]
    for state, label in enumerate(labels):
        if label >= 0 and (labels == label).sum() > 1:
            for target in set(labels[counts[state] + counts[:, state] > 0]):
                moved = np.where(np.arange(len(labels)) == state, target, labels)
                evidences.append(printed_evidence(counts, moved))
    return max(evidences) - evidences[0]


@given(st.sampled_from(models.KINDS), st.integers(0, 1000), st.integers(1, 14))
def test_refinement_ends_in_a_local_optimum_of_k_states(kind, seed, k):
    counts = np.pad(models.random_model(kind, seed, 14), (1, 0))
    tree, noise = bg.coarse_grain(counts), 1e-11 * counts.sum()
    labels, gain = bg.refine(counts, tree, k), refine_member(counts, as_tree(tree), k).gain
    assert list(dict.fromkeys(labels.tolist())) == [-1, *range(k)]
    evidence = printed_evidence(counts, labels)
    assert gain >= 0
    assert evidence - printed_evidence(counts, tree.labels(k)) == pytest.approx(gain, abs=noise)
    assert best_single_move(counts, labels) <= noise


def test_a_wrong_tree_is_mended():
    swapped = [0, 1, 5, 3, 4, 2, 6, 7, 8]
    wrong = bg.coarse_grain(models.simple()[np.ix_(swapped, swapped)])
    assert wrong.labels(3).tolist() != models.GROUPS
    assert_array_equal(bg.refine(models.simple(), wrong, 3), models.GROUPS)


@pytest.mark.parametrize(
    "kind", ["plain", "dead_ends", pytest.param("fractions", marks=pytest.mark.long)]
)
@pytest.mark.parametrize(
    ("k", "linked"), [(3, 1), (3, 0.04), (9, 1), (9, 0.04), (14, 0.3), (15, 0.3)]
)
def test_against_the_plain_search(kind, k, linked):
    """With and without the table of profiles, and with more than eight macrostates in one."""
    n, rng = 40, np.random.default_rng(k)
    counts = models.random_model(kind, k, n) * (rng.random((n, n)) < linked)
    counts = (counts + np.eye(n, k=1)) * rng.uniform(1, 1.1, (n, n))  # in one component; no ties
    assert_as_the_plain_search(counts, k)


def assert_as_the_plain_search(counts, k, **rules):
    tree = bg.coarse_grain(counts, **rules)
    assert_array_equal(bg.refine(counts, tree, k), plain_search(counts, tree, k))


def test_a_level_near_the_finest_and_components_that_cannot_be_merged():
    counts = models.random_model("fractions", 2, 9)
    for k in 7, 8, 9:
        assert_as_the_plain_search(counts, k)
    components = block_diag(counts, [[4, 1], [1, 3]], [[5]], [[6]])
    wrong = bg.coarse_grain(np.ones((13, 13)))
    for k in 1, 2, 3:
        labels = bg.refine(components, wrong, k)
        assert sorted(set(labels)) == list(range(k))
        assert printed_evidence(components, labels) >= printed_evidence(components, wrong.labels(k))


@pytest.mark.parametrize("scale", [1e-14, 1e24])
def test_a_local_optimum_is_reached_at_any_scale(scale):
    counts = models.random_model("fractions", 1, 30)
    tree = bg.coarse_grain(counts)
    labels = bg.refine(counts * scale, tree, 4)
    assert best_single_move(counts, labels) < 1e-6 < best_single_move(counts, tree.labels(4))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("side", [0, 1])
def test_gains_far_below_the_error_of_the_estimates_are_found(seed, side):
    """State 2 is all but tied between two unlike states, and its tree put it on the wrong side."""
    base = np.random.default_rng(seed).uniform(1, 2, (3, 3)) * [[9, 0, 1], [0, 9, 1], [1, 1, 1]]
    right, wrong = [0, 1, side], [0, 1, 1 - side]

    def counts(pull):
        pulled = base * 1e15  # so large that no close call is looked at twice
        pulled[[2, side], [side, 2]] *= pull
        return pulled

    tie = brentq(
        lambda x: np.diff([printed_evidence(counts(x), y) for y in (wrong, right)])[0], 0.1, 9
    )
    tree = bg.coarse_grain(counts(0.1))
    assert tree.labels(2).tolist() == wrong
    assert bg.refine(counts(tie * (1 + 1e-7)), tree, 2).tolist() == right
    assert bg.refine(counts(tie * (1 - 1e-7)), tree, 2).tolist() == wrong


def test_counts_that_are_all_among_other_states_change_nothing():
    tree = bg.coarse_grain(np.pad(models.simple(), (0, 1)))
    assert_array_equal(bg.refine(np.diag([0] * 9 + [1]), tree, 3), tree.labels(3))


def test_a_level_too_large_for_memory_is_refused(monkeypatch):
    n = 4000
    chain = sparse.diags_array([np.arange(1.0, n + 1), np.ones(n - 1)], offsets=[0, 1])
    tree = bg.coarse_grain(chain, min_states=n - 10)
    monkeypatch.setattr(machine, "free_memory", lambda: 1e8)
    with pytest.raises(bg.InputError, match=r"refining 3,990 macrostates needs 0\.1 GB"):
        bg.refine(chain, tree, n - 10)


@pytest.mark.parametrize(
    ("name", "gains"),
    [
        ("hp35", {4: 45_288, 12: 39_580, 50: 31_051, 100: 24_471}),
        ("trpcage", {12: 150_281, 500: 97_314}),
    ],
)
def test_gains_on_real_models_are_those_of_the_first_release(data, name, gains):
    counts = models.real(data, name)
    tree = bg.coarse_grain(counts)
    for k, gain in gains.items():
        labels = bg.refine(counts, tree, k)
        assert len(set(labels)) == k
        assert bg.log_evidence(counts, labels) - tree.log_evidence[-k] >= gain


def test_counts_must_fit_the_tree():
    with pytest.raises(bg.InputError, match="counts have 2 states, the tree 9"):
        bg.refine([[1, 2], [3, 4]], bg.coarse_grain(models.simple()), 3)
