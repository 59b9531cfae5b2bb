"""What refinement does to save time must not change a label or a gain."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import bace_gpu as bg
from bace_gpu._data.counts import as_counts
from bace_gpu._lumpings import subtrees
from bace_gpu._lumpings.joined_counts import joined_counts
from bace_gpu._lumpings.refine import kept_counts, refine_level, refine_levels
from bace_gpu._trees.hierarchy import as_tree

from .. import models
from ..checks import printed_evidence


def whole_model(seed, n, linked):
    """It may be in several components, and have states that are never left."""
    rng = np.random.default_rng(seed)
    counts = np.round(rng.lognormal(2, 2, (n, n))) * (rng.random((n, n)) < linked)
    counts[0, 1] += 1
    tree = as_tree(bg.coarse_grain(counts, trim="none"))
    return kept_counts(counts, tree), tree


MODELS = st.builds(
    whole_model, st.integers(0, 10_000), st.integers(2, 70), st.sampled_from([0.02, 0.1, 0.4, 1])
)


@given(MODELS)
def test_each_merge_joins_the_counts_between_its_states(model):
    counts, tree = model
    dense, expected = counts.toarray(), []
    for first, second in tree.kept_merges():
        expected.append(dense[first, second] + dense[second, first])
        dense[first] += dense[second]
        dense[:, first] += dense[:, second]
    assert joined_counts(counts, tree.kept_merges()).tolist() == expected


@given(MODELS, st.lists(st.integers(0, 34), min_size=1, max_size=4), st.sampled_from([1, 0.5, 1e6]))
def test_levels_together_are_those_of_walking_all_links_for_each(model, above_fewest, scale):
    counts, tree = model[0] * scale, model[1]
    assert subtrees.microstates_of(counts, tree.kept_merges()).is_exact
    ks = [min(tree.fewest + more, tree.most) for more in above_fewest]
    for k, (labels, gain) in refine_levels(counts, tree, ks).items():
        with patch.object(subtrees, "is_whole", lambda _: False):
            plain = refine_level(counts, tree, k)
        assert (labels.tolist(), gain) == (plain.labels.tolist(), plain.gain)


@pytest.mark.parametrize("scale", [0.1, 2.0**45])
def test_counts_whose_sums_round_are_added_in_one_order(scale):
    merges = bg.coarse_grain(models.simple()).merges
    assert not subtrees.microstates_of(as_counts(models.simple() * scale), merges).is_exact


@pytest.mark.parametrize("seed", range(6))
def test_the_screen_passes_on_a_gain_far_below_its_error(seed):
    """State 2 is all but tied between two unlike states, and its tree put it on the wrong side."""
    base = np.random.default_rng(seed).uniform(1, 2, (3, 3)) * [[9, 0, 1], [0, 9, 1], [1, 1, 1]]
    side = seed % 2
    right, wrong = [0, 1, side], [0, 1, 1 - side]

    def counts(pull):
        pulled = base * 4e12
        pulled[[2, side], [side, 2]] *= pull
        return pulled.round()

    tie = brentq(
        lambda x: np.diff([printed_evidence(counts(x), y) for y in (wrong, right)])[0], 0.1, 9
    )
    tree = bg.coarse_grain(counts(0.1))
    assert subtrees.microstates_of(as_counts(counts(tie)), tree.merges).is_exact
    assert bg.refine(counts(tie * (1 + 1e-7)), tree, 2).tolist() == right
    assert bg.refine(counts(tie * (1 - 1e-7)), tree, 2).tolist() == wrong
