import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bace_gpu as bg

from .. import models
from ..checks import printed_evidence


@pytest.mark.parametrize(
    ("method", "expected", "within"),
    [("approximate", 1320.88, 0.005), ("dirichlet", 1321.16, 0.005), ("reversible", 1319, 0.5)],
)
def test_bace_against_pcca_on_the_simple_model(method, expected, within):
    factor = bg.compare(models.simple(), models.GROUPS, models.PCCA, method=method)
    assert factor == pytest.approx(expected, abs=within)
    assert bg.compare(models.simple(), models.PCCA, models.GROUPS, method=method) == -factor


@pytest.mark.parametrize("method", ["reversible", "dirichlet"])
@pytest.mark.parametrize("start", [0, 2])
def test_exact_forms_sum_to_one_over_all_paths(method, start):
    total = 0
    for path in itertools.product(range(3), repeat=5):
        counts = bg.count_transitions([start, *path], 1, n_states=3)
        total += math.exp(bg.log_evidence(counts, [0, 1, 2], method, start=start))
    assert total == pytest.approx(1, abs=1e-12)


def test_the_start_of_an_open_path_is_found():
    counts = bg.count_transitions([2, 2, 1, 0, 1, 2, 0], 1)
    found, right, wrong = (
        bg.log_evidence(counts, [0, 1, 2], "reversible", start=s) for s in (None, 2, 0)
    )
    assert found == right != wrong


def test_dirichlet_by_hand():
    # One macrostate: its path is certain, and microstates 0, 0, 1 have 1/2 * 2/3 * 1/4.
    assert bg.log_evidence([[1, 1], [1, 0]], [0, 0], "dirichlet") == pytest.approx(math.log(1 / 12))


@given(st.sampled_from(models.KINDS), st.integers(0, 1000))
def test_any_lumping_against_the_printed_formula(kind, seed):
    counts = models.random_model(kind, seed)
    labels = np.random.default_rng(seed).choice([-1, 3, 8, 70], len(counts))
    labels[0] = 8
    expected = printed_evidence(counts, labels)
    assert bg.log_evidence(counts, labels) == pytest.approx(expected, abs=1e-12 * counts.sum())


@pytest.mark.parametrize("variant", ["paper", "classic"])
def test_each_level_reports_its_evidence(data, variant):
    counts = models.real(data, "hp35")
    tree = bg.coarse_grain(counts, variant=variant)
    expected = [bg.log_evidence(counts, tree.labels(k)) for k in tree.n_macrostates]
    assert_allclose(tree.log_evidence, expected, rtol=1e-12)


def test_lumpings_are_compared_on_their_common_states():
    with pytest.warns(UserWarning, match="only one lumping has 1 state"):
        factor = bg.compare(models.simple(), models.GROUPS, [*models.PCCA[:8], -1])
    assert factor == pytest.approx(
        bg.compare(models.simple()[:8, :8], models.GROUPS[:8], models.PCCA[:8])
    )


@pytest.mark.parametrize(
    ("labels", "message"),
    [([0, 1], "2 labels for 9"), ([0.5] * 9, "0.5"), ([-1] * 9, "every state"), ([-2] * 9, "-2")],
)
def test_bad_labels(labels, message):
    for function in bg.log_evidence, bg.macro_model:
        with pytest.raises(bg.InputError, match=message):
            function(models.simple(), labels)
