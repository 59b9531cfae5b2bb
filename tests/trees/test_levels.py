import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bace_gpu as bg
from bace_gpu._trees.levels import bands, stop_level, suggest
from bace_gpu._trees.tree import Record, Tree

from .. import models


def tree_of(most, scores, ending="min_states"):
    """A chain of merges with these scores, each of which lowers the evidence by as much."""
    merges = np.array([(0, state + 1) for state in range(len(scores))], np.int32).reshape(-1, 2)
    evidence = -np.cumsum([7, *scores], dtype=float)
    record = Record("cpu", "paper", "none", ending, 0, 0, 0, False)
    states, weights = np.arange(most, dtype=np.int32), np.ones(most, np.float32)
    return Tree(most, states, weights, merges, np.array(scores, np.float32), evidence, record)


def random_trees(seed, endings):
    rng, trees = np.random.default_rng(seed), []
    for _ in range(rng.integers(1, 7)):
        most, ending = int(rng.integers(1, 30)), rng.choice(endings)
        fewest = 1 if ending == "whole" else rng.integers(1, most + 1)
        scores = np.arange(most - fewest) * rng.choice([0, 1, 1, 2, 5], most - fewest)
        trees.append(tree_of(most, scores, "min_states" if ending == "whole" else ending))
    return trees


def test_three_is_the_first_suggestion_for_the_simple_model():
    assert bg.coarse_grain(models.simple()).suggest_levels()[:2] == [3, 2]
    assert bg.coarse_grain(models.simple(), min_states=6).suggest_levels() == [6]
    assert bg.coarse_grain([[1]]).suggest_levels() == [1]


@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([2, 5, 50, 10**30]))
def test_suggestions_against_a_loop(seed, count, max_states):
    trees, jumps = random_trees(seed, ["whole", "whole", "no_pairs"]), {}
    for tree in trees:
        costs = (1 + tree.scores.astype(float)).tolist()
        for step in range(1, len(costs)):
            if (k := tree.most - step) <= min(max_states, max(2, tree.most / 2)):
                jumps.setdefault(k, []).append(costs[step] / max(costs[:step]))
        if tree.fewest > 1:
            jumps.setdefault(tree.fewest, []).append(np.inf)
    typical = {k: np.median(js) for k, js in jumps.items() if len(js) >= len(trees) / 2}
    best = sorted((k for k in typical if typical[k] > 1), key=lambda k: (-typical[k], k))
    fallback = [min(max(trees[0].fewest, 2), trees[0].most)]
    assert suggest(trees, count, max_states) == (best[:count] or fallback)


@pytest.mark.parametrize("rule", [{"min_states": 3}, {"max_bayes_factor": 1e40}], ids=str)
def test_the_level_at_which_merging_stopped_leads_on_three_basins(rule):
    counts = np.random.default_rng(0).poisson(np.kron(np.eye(3), np.full((20, 20), 30)) + 0.1)
    assert bg.coarse_grain(counts, **rule).suggest_levels()[0] == 3
    ensemble = bg.coarse_grain_batch([counts, counts.T], **rule)
    assert next(iter(ensemble.suggest_levels().items())) == (3, 1)
    assert list(ensemble.suggest_levels(1)) == [3]


def test_that_level_comes_last_after_a_clear_jump_and_is_never_crowded_out():
    for jump, order in (1.99, [2, 5, 4, 3]), (2, [5, 4, 3, 2]):
        costs = np.array([1, 1, 1, 1, 1, jump, 1.5 * jump, 1.6 * jump])
        tree = tree_of(10, costs - 1)
        assert suggest([tree]) == order
        assert suggest([tree], count=2) == [k for k in order if k in (2, 5)]
        assert suggest([tree], count=1) == [2]
    assert suggest([tree_of(900, [0, 0], "max_bayes_factor")]) == [898]


def test_trees_that_stop_at_different_levels_give_the_median():
    def ending_at(*ends, ending="max_bayes_factor"):
        return [tree_of(12, [1] * (12 - end), ending) for end in ends]

    assert stop_level(ending_at(3, 9, 3)) == 3
    assert stop_level(ending_at(5, 3, 4, 6)) == 5  # at which most can be cut
    assert stop_level(ending_at(1, 1, 2)) is None
    assert stop_level(ending_at(3) + ending_at(5, 5, ending="no_pairs")) == 3
    assert stop_level(ending_at(5, ending="no_pairs")) is None
    assert suggest(ending_at(9, 4, 3)) == [4]


@pytest.mark.filterwarnings("ignore:All-NaN")
@given(st.integers(0, 10**6), st.sampled_from([range(1, 33), range(4, 9), [2, 3, 11, 20]]))
def test_bands_against_numpy(seed, ks):
    trees = random_trees(seed, ["whole", "min_states"])
    curves = np.full((len(trees), 2, len(ks)), np.nan)
    for curve, tree in zip(curves, trees, strict=True):
        levels = [k for k in ks if tree.fewest <= k <= tree.most]
        for k in levels:
            score = tree.scores[tree.most - k] if k > tree.fewest else np.nan
            change = tree.log_evidence[tree.most - k] - tree.log_evidence[tree.most - levels[-1]]
            curve[:, list(ks).index(k)] = score, change
    expected = np.nanpercentile(curves, [0, 16, 50, 84], axis=0).swapaxes(0, 1)
    assert_allclose(bands(trees, np.array(ks), [0, 16, 50, 84]), expected, atol=1e-12)
