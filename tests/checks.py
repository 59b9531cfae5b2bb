"""Yardsticks that share no code with the package."""

from decimal import Decimal, localcontext

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from bace_gpu._trees.hierarchy import as_tree


def printed_score(a, b):
    """w_i D(p_i || q) + w_j D(p_j || q), as the paper prints it, in extended precision."""
    a, b = np.asarray(a, np.longdouble), np.asarray(b, np.longdouble)
    if a.sum() == 0 or b.sum() == 0:
        return 0.0
    q, score = (a + b) / (a.sum() + b.sum()), 0
    for row in a, b:
        p = row[row > 0] / row.sum()
        score += row.sum() * np.sum(p * np.log(p / q[row > 0]))
    return float(score) if score > 1e-12 * (a.sum() + b.sum()) else 0.0


def printed_evidence(counts, labels):
    """-sum B_M [H(p_M) + H(Theta_M)], the paper's closed form."""

    def entropy(weights):
        p = weights[weights > 0] / weights.sum() if weights.any() else np.ones(1)
        return -np.sum(p * np.log(p))

    kept = np.asarray(labels) >= 0
    counts, labels = np.asarray(counts, float)[np.ix_(kept, kept)], np.asarray(labels)[kept]
    member = labels[:, None] == np.unique(labels)
    return -sum(
        row.sum() * (entropy(row) + entropy(counts.sum(axis=1)[inside]))
        for row, inside in zip(member.T @ counts @ member, member.T, strict=True)
    )


def replay(counts, tree):
    """Follow the paper's steps, and check that each merge was a minimum when it was made."""
    counts, scores = np.array(counts, np.longdouble), {}

    def score_pairs_of(i):
        for j in np.flatnonzero(counts[i] + counts[:, i]).tolist():
            if j != i:
                scores[min(i, j), max(i, j)] = printed_score(counts[i], counts[j])

    for state in range(len(counts)):
        score_pairs_of(state)
    for (i, j), reported in zip(tree.merges.tolist(), tree.log_bayes_factors, strict=True):
        noise = 50 * float(np.finfo(np.longdouble).eps * (counts[i].sum() + counts[j].sum()))
        assert_allclose(reported, scores[i, j], rtol=1.3e-7, atol=noise)
        assert scores[i, j] <= min(scores.values()) * (1 + 2.5e-7) + noise
        counts[i] += counts[j]
        counts[:, i] += counts[:, j]
        counts[j] = counts[:, j] = 0
        scores = {pair: score for pair, score in scores.items() if not {i, j} & set(pair)}
        score_pairs_of(i)
    assert not scores, "a connected pair was left"


def assert_same_tree(a, b):
    assert_array_equal(a.merges, b.merges)
    assert_array_equal(a.log_bayes_factors, b.log_bayes_factors)
    assert_array_equal(a.kept, b.kept)
    assert np.isfinite(a.log_evidence).all()
    total = float(as_tree(a).weights.sum())
    assert_allclose(a.log_evidence, b.log_evidence, rtol=1e-11, atol=1e-12 * total)


def assert_same_trees(a, b):
    assert len(a) == len(b) > 0
    for first, second in zip(a, b, strict=True):
        assert_same_tree(first, second)


def same_partition(a, b):
    a, b = np.asarray(a), np.asarray(b)
    pairs = set(zip(a.tolist(), b.tolist(), strict=True))
    return len(pairs) == len(set(a.tolist())) == len(set(b.tolist())) and ((a < 0) == (b < 0)).all()


def assert_expected_merges(tree, folder):
    expected = np.loadtxt(folder / "expected_paper.txt")
    assert_array_equal(tree.merges, expected[:, :2])
    assert_array_equal(tree.log_bayes_factors, expected[:, 2].astype(np.float32))


def _decimal_xlogx(values):
    return sum((x * x.ln() for x in values if x), Decimal(0))


def exact_score(a, b):
    """The paper's score with 60 digits, so that its terms may cancel as they like."""
    with localcontext(prec=60):
        a, b = ([Decimal(float(x)) for x in row] for row in (a, b))
        pooled = [x + y for x, y in zip(a, b, strict=True)]
        mine, theirs, both = (_decimal_xlogx(r) - _decimal_xlogx([sum(r)]) for r in (a, b, pooled))
        return float(mine + theirs - both)


def exact_evidence(counts, labels):
    """sum f(B) - 2 sum f(W) + sum f(w), with 60 digits."""
    with localcontext(prec=60):
        counts = np.array([[Decimal(float(x)) for x in row] for row in counts])
        member = (np.asarray(labels)[:, None] == np.unique(labels)).astype(int).astype(object)
        lumped = member.T @ counts @ member
        weights = _decimal_xlogx(counts.sum(axis=1)) - 2 * _decimal_xlogx(lumped.sum(axis=1))
        return float(_decimal_xlogx(lumped.ravel()) + weights)
