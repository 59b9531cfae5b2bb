"""Refinement as docs/method.md states it, with the whole evidence computed for every choice."""

import numpy as np
from scipy.special import xlogy

import bace_gpu as bg


def plain_search(counts, tree, k):
    best = descend(counts, tree, tree.labels(k))
    if k + 2 <= len(counts):
        finer = renumbered(descend(counts, tree, tree.labels(k + 2)))
        coarse = bg.coarse_grain(lumped(counts, finer), backend="numpy").labels(k)
        other = descend(counts, tree, coarse[finer])
        best = other if evidence(counts, other) > evidence(counts, best) + 1e-8 else best
    return renumbered(best)


def renumbered(labels):
    order = list(dict.fromkeys(labels.tolist()))
    return np.array([order.index(label) for label in labels])


def lumped(counts, labels):
    member = np.eye(labels.max() + 1)[labels]
    return member.T @ counts @ member


def evidence(counts, labels):
    flows = lumped(counts, labels)
    return xlogy(flows, flows).sum() - 2 * xlogy(flows.sum(axis=1), flows.sum(axis=1)).sum()


def descend(counts, tree, start):
    labels, n, level = start.copy(), len(start), start.max() + 1
    while level < n:
        level = min(2 * level, n)
        subtree_of = renumbered(tree.labels(level) * n + start)
        subtrees = [subtree_of == subtree for subtree in range(subtree_of.max() + 1)]
        rivals, total = {}, 0
        while True:
            this_round = gained = sweep(counts, labels, subtrees, rivals, everywhere=True)
            while gained:
                gained = sweep(counts, labels, subtrees, rivals, everywhere=False)
                this_round += gained
            total += this_round
            if this_round <= (0.3 * total if level < n else 0):
                break
    return labels


def sweep(counts, labels, subtrees, rivals, everywhere):
    gain = 0
    for index, subtree in enumerate(subtrees):
        home = labels[subtree][0]
        if (labels == home).sum() == subtree.sum():
            continue
        connected = set(labels[counts[subtree].any(axis=0) | counts[:, subtree].any(axis=1)]) - {
            home
        }
        offered = sorted(connected) if everywhere else rivals.get(index, [])
        values = {x: evidence(counts, np.where(subtree, x, labels)) for x in [home, *offered]}
        target, rivals[index] = home, []
        for other in filter(connected.__contains__, offered):
            if values[other] > values[target] + 1e-8:
                target, other = other, target
            if values[other] > values[target] - 0.5 * np.sqrt(counts[subtree].sum()):
                rivals[index] = [*rivals[index], other][:3]
        labels[subtree], gain = target, gain + values[target] - values[home]
    return gain
