"""The kernels' scores and evidence against the printed formulas, in 60 digits."""

import itertools
from decimal import Decimal, localcontext
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bace_gpu._engines import Stop
from bace_gpu._engines.cuda.merging import F_TABLE_SIZE, Tuning
from bace_gpu._engines.cuda.program import Instance

from .device_runs import grow, model_of

WHOLE, FRACTIONAL = Instance(dense=False, whole=True), Instance(dense=False, whole=False)


@pytest.fixture(autouse=True)
def sixty_digits():
    with localcontext() as context:
        context.prec = 60
        yield


@cache
def f(x):
    return x * x.ln() if x else x


def exactly(counts):
    return np.vectorize(Decimal, otypes=[object])(np.asarray(counts, float))


def exact_score(a, b):
    def g(x, y):
        return f(x + y) - f(x) - f(y)

    score = g(sum(a), sum(b)) - sum(map(g, a, b))
    return np.float32(score if score > Decimal("1e-12") * (sum(a) + sum(b)) else 0)


def exact_evidence(lumped, microstates):
    terms = sum(map(f, lumped.flat)) - 2 * sum(map(f, lumped.sum(axis=1)))
    return float(terms + sum(map(f, microstates.sum(axis=1))))


def check_trees(cupy, batch, instance):
    """Each merge is the lowest pair with the lowest score, and each score correctly rounded."""
    found = grow(cupy, list(map(model_of, batch)), instance, Tuning(32))
    for microstates, merges in zip(map(exactly, batch), found, strict=True):
        counts, states = microstates.copy(), range(len(microstates))
        scores, evidence = {}, [exact_evidence(counts, microstates)]
        for (i, j), score in zip(merges.pairs.tolist(), merges.scores, strict=True):
            for pair in itertools.combinations(states, 2):
                if pair not in scores and counts[pair] + counts[pair[::-1]]:
                    scores[pair] = exact_score(*counts[list(pair)])
            assert (score, (i, j)) == min((value, pair) for pair, value in scores.items())
            counts[i] += counts[j]
            counts[:, i] += counts[:, j]
            counts[j] = counts[:, j] = Decimal(0)
            scores = {pair: value for pair, value in scores.items() if not {i, j} & set(pair)}
            evidence.append(exact_evidence(counts, microstates))
        assert len(evidence) == len(states)
        assert_allclose(merges.log_evidence, evidence, atol=1e-9 + 1e-13 * -min(evidence), rtol=0)


def check_pairs(cupy, pairs, instance=WHOLE):
    """Two rows, at the top of a model whose other states are unlike them and each other."""
    batch = []
    for pair in pairs:
        counts = np.eye(len(pair[0])) * 2**20
        counts[:2] = pair
        batch.append(model_of(counts))
    stops = [Stop(model.n_input_states - 1) for model in batch]
    found = grow(cupy, batch, instance, Tuning(32), stops)
    assert all(merges.pairs.tolist() == [[0, 1]] for merges in found)
    expected = [exact_score(*exactly(pair)) for pair in pairs]
    assert_array_equal([merges.scores[0] for merges in found], expected)
    return np.array(expected)


def test_counts_around_the_end_of_the_table(emulate):
    batch = []
    for size in F_TABLE_SIZE - 1, F_TABLE_SIZE, F_TABLE_SIZE + 1:
        half, rest = size // 2, size - size // 2
        batch += [
            [[half, 5, 1], [rest, 90, 7], [3, 4, 50]],  # the sum in a row's own column
            [[5, 1, half], [9, 7, rest], [3, 4, 50]],  # in another, whose quad has nothing more
            [[0, 1, half], [0, 0, rest], [3, 0, 50]],
            [[half - 6, 5, 1], [rest - 97, 90, 7], [3, 4, 50]],  # the sum of two weights
            [[5, 1, size], [9, 7, 40], [3, size, 50]],  # one count
            [[5, 1, size], [9, 7, size], [3, 4, size]],  # both counts
            [[50, 60, 1], [60, 50, 1], [half, rest, 7]],  # two columns that are joined
            [[2, 5, size], [3, 4, size], [0, 1, 0]],  # all of a row but its largest count
            [[size, 5, size + 9], [9, 7, 40], [3, 4, 50]],
        ]
    check_trees(emulate(), batch, WHOLE)


def test_scores_beyond_the_range_of_fixed_point(emulate):
    weights = [
        1,
        2**20 - 1,
        2**20,
        2**21,
        3 * 2**20,
        2**23 - 1,
        2**23,
        13_000_000,
        2**25,
        2**31 - 1,
    ]
    pairs = [[[0, u], [v, 0]] for u, v in itertools.combinations_with_replacement(weights, 2)]
    assert (check_pairs(emulate(), pairs) > 2**24).sum() > 5


@pytest.mark.parametrize("depth", [3e4, 5e5, 4e8])
def test_scores_with_fewer_digits_than_their_terms(emulate, depth):
    """Many of these lie closer to halfway between two floats than the table can tell."""
    pairs = np.random.default_rng(0).poisson(depth, (120, 2, 2))
    assert (check_pairs(emulate(), pairs) < 0.1).sum() > 10


def test_nearly_equal_rows_whose_score_is_nearly_halfway_between_floats(emulate):
    """Terms that cancel to first order would lose five digits, and round half of these wrongly."""
    pairs = 500_000_000 + np.random.default_rng(0).integers(-9000, 9000, (400_000, 2, 2))
    (a, b), (c, d) = pairs.transpose(1, 2, 0)
    rows, columns, total = pairs.sum(axis=2), pairs.sum(axis=1), a + b + c + d
    expected = rows[:, :, None] * (columns / total[:, None])[:, None, :]
    x = ((a * d - b * c) / total)[:, None, None] * np.array([[1, -1], [-1, 1]]) / expected
    scores = (expected * x**2 * (1 / 2 - x / 6 + x**2 / 12)).sum(axis=(1, 2))
    from_halfway = np.abs(np.frexp(scores)[0] * 2**24 % 1 - 0.5) / 2**24
    close = (from_halfway > 1e-14) & (from_halfway < 2e-12)
    assert np.count_nonzero(check_pairs(emulate(), pairs[close])) > 12


def test_roundings_that_add_up_along_a_row(emulate):
    pairs = []
    for a, b in itertools.combinations_with_replacement(range(1, 6), 2):
        for large in 20, 30, 40:
            pair = np.array([[a], [b]]).repeat(40, axis=1)
            pair[:, 0] *= large
            pair[1, 0] += 1
            pairs.append(pair)
    assert check_pairs(emulate(), pairs).max() < 0.02


@pytest.mark.parametrize("scale", [1, 0.25])
def test_scores_around_the_threshold_of_zero(emulate, scale):
    n = 400_000
    pairs = [scale * np.array([[n + 1, n], [n + 1 + k, n + k]]) for k in range(-4, 5)]
    pairs += [
        scale * np.array([[m + 1, m - 1], [m, m]]) for m in range(325_000, 385_000, 2_500)
    ]  # the score is 1 / (2 m), which passes 1e-12 of 4 m at m = 353,553
    if scale < 1:
        pairs = [pair + 2**-30 for pair in pairs]
    scores = check_pairs(emulate(), pairs, Instance(False, scale == 1))
    assert 10 < np.count_nonzero(scores) < 15


def test_fractional_rows_from_nearly_equal_to_far_apart(emulate):
    rng = np.random.default_rng(0)
    spreads = np.repeat([1e-5, 1e-3, 0.1, 0.3, 0.5, 1, 3, 10], 12)
    pairs = [
        rng.random(2) * rng.lognormal(0, spread, (2, 2)) * rng.lognormal(0, 2, (2, 1))
        for spread in spreads
    ]
    check_pairs(emulate(), pairs, FRACTIONAL)


def test_columns_of_one_row_alone_and_empty_rows(emulate):
    counts = np.array(
        [[4, 0, 3, 0, 1e-3], [2, 0, 0, 7, 1], [0] * 5, [1, 1, 0, 9, 0], [5, 0, 2, 0, 0]]
    )
    tiny = counts.copy()
    tiny[[0, 4], 2] = 1e-95
    check_trees(
        emulate(), [counts, counts * 1e-12, counts * 1e12 + counts, tiny * 1e-3], FRACTIONAL
    )


@pytest.mark.parametrize("instance", [WHOLE, FRACTIONAL], ids=str)
def test_nearly_equal_rows(emulate, instance):
    row = np.array([10000043, 10000235, 10000254, 10000225, 10000166])
    steps = np.arange(5)
    scale = 1 if instance.whole else 1024
    check_trees(emulate(), [scale * row[(steps[:, None] - steps) % 5]], instance)


def test_evidence_beside_huge_self_counts(emulate):
    counts = np.random.default_rng(0).integers(0, 9, (6, 6)) + np.diag(1e13 + 1e11 * np.arange(6))
    (merges,) = grow(emulate(), [model_of(counts)], FRACTIONAL, Tuning(32))
    expected = exact_evidence(exactly(counts), exactly(counts))
    assert merges.log_evidence[0] == pytest.approx(expected, rel=1e-13)
    counts[0] = 3, 4, 1, 0, 0, 0  # a light state, which goes first
    check = grow(emulate(), [model_of(counts)], FRACTIONAL, Tuning(32), [Stop(5)])[0]
    ((i, j),), lumped = check.pairs, exactly(counts)
    lumped[i] += lumped[j]
    lumped[:, i] += lumped[:, j]
    lumped[j] = lumped[:, j] = Decimal(0)
    expected = exact_evidence(lumped, exactly(counts))
    assert check.log_evidence[1] == pytest.approx(expected, rel=1e-13)
