"""The vote as docs/method.md states it: dense, from scratch in each round, with SciPy's solver."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linear_sum_assignment


def plain_vote(lumpings, populations, k, rounds=30):
    weights = populations / populations.sum() + 1e-15

    def members(labels):
        return labels[:, None] == np.arange(k)

    def overlap(a, b):
        return (members(a).T * weights) @ members(b)

    def pairs(a, b):
        table = overlap(a, b)
        best = zip(*linear_sum_assignment(table, maximize=True), strict=True)
        return [(i, j) for i, j in best if table[i, j] > 0]

    def merit(index):
        start, others = lumpings[index], np.delete(lumpings[:16], index, axis=0)
        unrelated = sum(np.sum(~overlap(x, start).any(axis=1)) for x in others)
        shared = sum(overlap(x, start)[pair] for x in others for pair in pairs(x, start))
        return -unrelated, round(shared, 12)

    labels = lumpings[max(range(len(lumpings[:16])), key=merit)]
    for _ in range(rounds):
        votes = np.zeros((len(labels), k))
        for lumping in lumpings:
            for own, match in pairs(lumping, labels):
                votes[lumping == own, match] += 1
        voters = np.array([x for x in lumpings if pairs(x, labels)])
        membership = votes / np.maximum((voters >= 0).sum(axis=0), 1)[:, None]
        before, labels = labels, np.where(votes.any(axis=1), votes.argmax(axis=1), labels)
        for empty in sorted(set(range(k)) - set(labels)):
            spare = [s for s, x in enumerate(labels) if x >= 0 and np.sum(labels == x) > 1]
            labels[max(spare, key=lambda s: (membership[s, empty], before[s] == empty))] = empty
        if (labels == before).all():
            break

    stability = np.zeros(k)
    for lumping in voters:
        both = (lumping >= 0) & (labels >= 0)
        for own, match in pairs(lumping, labels):
            a, b = both & (lumping == own), both & (labels == match)
            stability[match] += weights[a & b].sum() / weights[a | b].sum() / len(voters)
    order = list(dict.fromkeys(labels[labels >= 0]))
    return SimpleNamespace(
        labels=np.array([order.index(label) if label >= 0 else -1 for label in labels]),
        membership=membership[:, order],
        confidence=(membership * members(labels)).sum(axis=1),
        stability=stability[order],
    )


def assert_same_vote(found, expected):
    assert_array_equal(found.labels, expected.labels)
    assert_allclose(sparse.csr_array(found.membership).toarray(), expected.membership)
    assert_allclose(found.confidence, expected.confidence)
    assert_allclose(found.stability, expected.stability, rtol=1e-6)  # weights are single precision
