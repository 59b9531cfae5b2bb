import itertools
import math
from decimal import Decimal, localcontext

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
@pytest.mark.parametrize("start", [pytest.param(0, marks=pytest.mark.long), 2])
def test_exact_forms_sum_to_one_over_all_paths(method, start):
    total = 0
    for path in itertools.product(range(3), repeat=4):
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


def long_evidence(counts, labels, method):
    """The table of docs/method.md in 60 digits, with start state 0."""

    def f(x):
        return x * x.ln() if x else x

    def log_gamma(z):  # up to a constant
        product, z = math.prod(z + i for i in range(300)), z + 300
        return f(z) - z.ln() / 2 - z + 1 / (12 * z) - 1 / (360 * z**3) - product.ln()

    def rising(x, ks):
        return sum(log_gamma(Decimal(x) + k) - log_gamma(Decimal(x)) for k in np.ravel(ks))

    member = (np.array(labels)[:, None] == np.unique(labels)).astype(int).astype(object)
    exact = np.vectorize(Decimal)(counts)
    b, w, m = member.T @ exact @ member, exact.sum(axis=1), member.shape[1]
    big_w, ln2 = b.sum(axis=1), Decimal(2).ln()
    if method == "approximate":
        return sum(map(f, b.flat)) - 2 * sum(map(f, big_w)) + sum(map(f, w))
    within = rising(1, w) - sum(map(rising, member.sum(axis=0), big_w))
    if method == "dirichlet":
        return within + rising(1 / Decimal(m), b) - rising(1, big_w)
    edges = (
        rising(1, (b + b.T)[np.triu_indices(m, 1)]) + b.trace() * ln2 + rising(0.5, b.diagonal())
    )
    degrees = (m + 1 - member[0]) / 2
    return within + edges - big_w.sum() * ln2 - sum(map(rising, degrees, big_w))


@pytest.mark.parametrize("method", ["approximate", "dirichlet", "reversible"])
@pytest.mark.parametrize("stays", [20, 1.234e13])
def test_no_digits_are_lost_to_large_self_counts(method, stays):
    counts = models.random_model("plain", 4, 6) / 3
    counts[[0, 1, 2], [0, 1, 2]] = stays * np.array([1, 0.7, 1.9])
    # In the last two, large states share a macrostate, so the evidence itself is large.
    lumpings = [0, 1, 2, 0, 1, 1], [0, 1, 2, 2, 3, 1], [0, 0, 1, 0, 1, 1], [0, 0, 1, 1, 0, 2]
    with localcontext(prec=60):
        exact = [long_evidence(counts, labels, method) for labels in lumpings]
        factors = [float((exact[i] - exact[i + 1]) / Decimal(10).ln()) for i in range(3)]
    found = [bg.log_evidence(counts, labels, method, start=0) for labels in lumpings]
    assert_allclose(found, np.array(exact, float), rtol=1e-13)
    found = [bg.compare(counts, *lumpings[i : i + 2], method, start=0) for i in range(3)]
    assert_allclose(found, factors, rtol=1e-13, atol=1e-11)


@pytest.mark.parametrize("method", ["approximate", "dirichlet", "reversible"])
def test_states_left_out_shift_neither_the_start_nor_the_evidence(method):
    counts, labels = models.random_model("plain", 0, 5), [-1, 4, 2, 2, 9]
    whole = bg.log_evidence(counts, labels, method, start=2)
    assert whole == bg.log_evidence(counts[1:, 1:], labels[1:], method, start=1)
    assert bg.log_evidence([[0, 1], [1, 0]], [0, -1], method) == 0  # no counts are left
    for start in 0, 5:
        with pytest.raises(bg.InputError, match=f"lumping keeps, not {start}"):
            bg.compare(counts, labels, labels, method, start=start)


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
