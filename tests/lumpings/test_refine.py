import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bace_gpu as bg
from bace_gpu._lumpings.refine import refine_member
from bace_gpu._trees.hierarchy import as_tree

from .. import models
from ..checks import printed_evidence


@given(st.sampled_from(models.KINDS), st.integers(0, 1000), st.integers(1, 14))
def test_refinement_ends_in_a_local_optimum_of_k_states(kind, seed, k):
    counts = np.pad(models.random_model(kind, seed, 14), (1, 0))
    tree, noise = bg.coarse_grain(counts), 1e-11 * counts.sum()
    labels, gain = bg.refine(counts, tree, k), refine_member(counts, as_tree(tree), k).gain
    assert list(dict.fromkeys(labels.tolist())) == [-1, *range(k)]
    evidence = printed_evidence(counts, labels)
    assert gain >= 0
    assert evidence - printed_evidence(counts, tree.labels(k)) == pytest.approx(gain, abs=noise)
    for state in range(1, 15):
        if (labels == labels[state]).sum() > 1:
            for target in set(labels[counts[state] + counts[:, state] > 0]):
                moved = np.where(np.arange(15) == state, target, labels)
                assert printed_evidence(counts, moved) <= evidence + noise


def test_a_wrong_tree_is_mended():
    swapped = [0, 1, 5, 3, 4, 2, 6, 7, 8]
    wrong = bg.coarse_grain(models.simple()[np.ix_(swapped, swapped)])
    assert wrong.labels(3).tolist() != models.GROUPS
    assert_array_equal(bg.refine(models.simple(), wrong, 3), models.GROUPS)


@pytest.mark.parametrize(("name", "k", "gain"), [("hp35", 12, 35_000), ("trpcage", 500, 90_000)])
def test_gains_on_real_models(data, name, k, gain):
    counts = models.real(data, name)
    tree = bg.coarse_grain(counts)
    labels = bg.refine(counts, tree, k)
    assert len(set(labels)) == k
    assert bg.log_evidence(counts, labels) - tree.log_evidence[-k] >= gain


def test_counts_must_fit_the_tree():
    with pytest.raises(bg.InputError, match="counts have 2 states, the tree 9"):
        bg.refine([[1, 2], [3, 4]], bg.coarse_grain(models.simple()), 3)
