"""Scores and evidence against 60-digit arithmetic, where double precision is tight."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bace_gpu as bg
from bace_gpu._compiled.exact import PADDING, divergence, sum_g, sum_xlogx
from bace_gpu._compiled.pointers import as_pointers
from bace_gpu._data.counts import as_counts
from bace_gpu._engines import Model, Stop, reference
from bace_gpu._engines.cpu import classic, paper

from .. import models
from ..checks import assert_same_tree, exact_evidence, exact_score

ENGINES = "numpy", "cpu"


@numba.njit
def sums(a, b, length, u, v):
    first, second = as_pointers((a, b))
    score = divergence(first, second, length, u, v)
    return score, sum_g(first, second, length), sum_xlogx(first, length)


def padded_sums(a, b):
    padded = (np.append(row, [np.nan] * PADDING) for row in (a, b))
    return sums(*padded, len(a), a.sum(), b.sum())


def pairs_of_rows(seed, count):
    """From rows that differ in their sixth digit to rows that have nothing in common."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        length, difference = rng.integers(2, 20), 10 ** rng.uniform(-5.5, 1)
        shape = 10 ** rng.uniform(0, rng.choice([0.3, 9]), length)
        a, b = shape * rng.lognormal(0, difference, (2, length)) * 10 ** rng.uniform(-3, 6, (2, 1))
        if difference > 0.1:
            a[1:] *= rng.random(length - 1) < 0.8
            b[:-1] *= rng.random(length - 1) < 0.8
        if (score := exact_score(a, b)) > 2e-12 * (a.sum() + b.sum()):
            yield a, b, score


@pytest.mark.parametrize("count", [100, pytest.param(2000, marks=pytest.mark.long)])
def test_scores_are_good_to_the_last_digits(count):
    for a, b, score in pairs_of_rows(count, count):
        dense = reference._log_bayes_factors(a, a.sum(), b[None], b.sum(keepdims=True))
        assert_allclose([padded_sums(a, b)[0], dense[0]], score, rtol=3e-15)


def test_sums_of_logarithms():
    rng = np.random.default_rng(1)
    for length in range(1, 30):
        a, b = 10 ** rng.uniform(-3, 15, (2, length))
        g = a * np.log1p(b / a) + b * np.log1p(a / b)
        a[1::5] = b[2::4] = b[1::10] = 0
        _, found_g, found_f = padded_sums(a, b)
        assert_allclose(found_g, g[(a > 0) & (b > 0)].sum(), rtol=2e-15)
        assert_allclose(found_f, (a[a > 0] * np.log(a[a > 0])).sum(), rtol=1e-14)


@pytest.mark.parametrize("engine", [reference, paper, classic])
def test_a_score_that_equals_the_limit_is_not_merged(engine):
    def merged(limit):
        model = Model(as_counts(models.simple()), 9)
        return engine.solve(model, Stop(max_score=limit), np.zeros(1, np.bool_)).scores

    third = float(merged(np.inf)[2])
    assert len(merged(third)) == 2
    assert len(merged(np.nextafter(third, np.inf))) == 3


def check_circulant(row):
    counts = models.circulant(row)
    dense, cpu = (bg.coarse_grain(counts, backend=backend) for backend in ENGINES)
    assert_same_tree(cpu, dense)
    # Pairs at one distance tie exactly, so the first merge is of state 0 and the best distance.
    scores = np.array([exact_score(counts[0], other) for other in counts[1:]])
    scores = np.where(scores > 2e-12 * counts[0].sum(), scores, 0).astype(np.float32)
    assert cpu.merges[0].tolist() == [0, 1 + scores.argmin()]
    assert cpu.log_bayes_factors[0] == scores.min()


def test_a_circulant_whose_score_is_at_the_edge_of_rounding():
    check_circulant([10000043, 10000235, 10000254, 10000225, 10000166])


@pytest.mark.parametrize("count", [25, pytest.param(1000, marks=pytest.mark.long)])
def test_nearly_equal_circulants(count):
    rng = np.random.default_rng(count)
    for _ in range(count):
        depth = 10 ** rng.integers(6, 14)
        spread = int(depth * 10 ** rng.uniform(-5.3, -3))
        check_circulant(depth + rng.integers(0, spread + 2, rng.integers(3, 8)))


@pytest.mark.parametrize("backend", ENGINES)
@pytest.mark.parametrize("kind", ["plain", "fractions", "dead_ends"])
@pytest.mark.parametrize("shift", [0, 1])
def test_evidence_beside_huge_counts(backend, kind, shift):
    counts = models.random_model(kind, 0, 9).astype(float)
    huge = np.random.default_rng(2).uniform(1e12, 1e13, 9) * counts.any(axis=1)
    counts += np.roll(np.diag(huge), shift, axis=1)
    tree = bg.coarse_grain(counts, backend=backend)
    expected = [exact_evidence(counts, tree.labels(k)) for k in tree.n_macrostates]
    assert_allclose(tree.log_evidence, expected, rtol=1e-14)
