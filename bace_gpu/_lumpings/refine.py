"""Undoing greedy merges: move subtrees and microstates wherever that raises the evidence."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from .._base.errors import InputError
from .._base.machine import require_memory
from .._compiled import compressed
from .._compiled.sketch import FLOOR, choose_packing
from .._data.counts import as_counts, entry_rows, row_sums
from .._data.lumping import Labels, lump, renumber, restrict
from .._engines import Model, Stop
from .._engines.cpu import paper
from .._trees.hierarchy import Hierarchy, as_tree
from .._trees.tree import Refined, Tree
from .evidence import evidence_of
from .moves import RIVALS, Lumped, empty_profile, sweep

_SPARE_MACROSTATES = 2
_MOST_FOR_DETOUR = 64  # among more macrostates, two spare ones gain little and triple the time
_LITTLE_LEFT = 0.3  # a round that adds no more than this share ends a level of subtrees


def refine(counts: Any, tree: Hierarchy, k: int) -> Labels:
    """Labels for exactly k macrostates, whose evidence is at least that of `tree.labels(k)`.

    Subtrees (the tree's levels at 2k, 4k, 8k ... states) and then single microstates move to a
    connected macrostate whenever that raises the approximate evidence. In the result, no
    single microstate can gain by moving.
    """
    plain = as_tree(tree)
    return plain.spread(refine_member(counts, plain, plain.check_level(k)).labels)


def refine_member(counts: object, tree: Tree, k: int) -> Refined:
    """For counts as a user gives them."""
    return refine_level(kept_counts(counts, tree), tree, k)


def kept_counts(counts: object, tree: Tree) -> sparse.csr_array:
    """A user's counts, checked, among the states that the tree keeps."""
    matrix = as_counts(counts)
    if matrix.shape[0] != tree.n_states:
        raise InputError(f"the counts have {matrix.shape[0]:,} states, the tree {tree.n_states:,}")
    return restrict(matrix, tree.kept_mask())


def refine_level(matrix: sparse.csr_array, tree: Tree, k: int) -> Refined:
    """For checked counts among the tree's kept states, and a level that it has."""
    require_memory(24 * k * k, f"refining {k:,} macrostates", "lower k")

    start = tree.cut(k)
    best, gain = _descend(matrix, tree, start)
    if k <= _MOST_FOR_DETOUR and tree.has_level(k + _SPARE_MACROSTATES):
        other = _detour(matrix, tree, k)
        if other.max() == k - 1:
            other_gain = evidence_of(matrix, other) - evidence_of(matrix, start)
            if other_gain > gain + _tolerance(matrix):
                best, gain = other, other_gain
    return Refined(renumber(best).astype(np.int32), gain)


def _detour(counts: sparse.csr_array, tree: Tree, k: int) -> Labels:
    """No single move can split one macrostate and join two others. So refine a level with a few
    more, merge those down by BACE, and refine again."""
    finer = _descend(counts, tree, tree.cut(k + _SPARE_MACROSTATES))[0]
    lumped, coarse = lump(counts, finer), np.arange(k + _SPARE_MACROSTATES)
    if lumped.nnz:
        merges = paper.solve(Model(lumped, len(coarse)), Stop(k), np.zeros(1, np.bool_))
        for first, second in merges.pairs:
            coarse[coarse == second] = first
    return _descend(counts, tree, renumber(coarse[finer]))[0]


def _descend(counts: sparse.csr_array, tree: Tree, labels: Labels) -> tuple[Labels, float]:
    """Move ever smaller subtrees, or their parts within one macrostate; at last, microstates."""
    n, k = counts.shape[0], int(labels.max()) + 1
    # From the microstates up, as each level is cheapest to lump from the one below.
    levels = [(np.arange(n), counts)]
    for doublings in reversed(range(1, ((n - 1) // k).bit_length())):
        unit_of = renumber(tree.cut(k << doublings) * k + labels)
        finer_of, finer = levels[-1]
        levels.append((unit_of, lump(finer, _by_unit(unit_of, finer_of))))
    lumped, gain = _lumped(lump(levels[-1][1], _by_unit(labels, levels[-1][0]))), 0.0
    for unit_of, unit_counts in reversed(levels):
        homes = _by_unit(labels, unit_of)
        gain += _settle(lumped, unit_counts, homes, to_the_end=unit_counts is counts)
        labels = homes[unit_of]
    return labels, gain


def _by_unit(labels: Labels, unit_of: Labels) -> Labels:
    result = np.empty(unit_of.max() + 1, np.int64)
    result[unit_of] = labels
    return result


def _lumped(counts: sparse.csr_array) -> Lumped:
    k, rows, columns = counts.shape[0], entry_rows(counts), counts.indices
    packing = choose_packing(2 * k, float(counts.data.sum()))
    flows, rough = np.zeros((k, 2 * k)), np.zeros((k, 2 * k + 1), np.float32)
    apart = rows != columns
    for place in (rows[apart], columns[apart]), (columns[apart], k + rows[apart]):
        flows[place] = counts.data[apart]
        rough[place] = np.maximum(counts.data[apart] * packing.scale, FLOOR)
    return Lumped(
        k, flows, rough, counts.diagonal(), row_sums(counts), np.ones(k, np.int64), packing
    )


def _settle(lumped: Lumped, counts: sparse.csr_array, homes: Labels, to_the_end: bool) -> float:
    """Move units until none gains, or until few do. Updates `homes`, and returns the gain."""
    lumped.sizes[:], tolerance, gain = np.bincount(homes), _tolerance(counts), 0.0
    links = compressed(counts), compressed(counts.tocsc())
    parts = lumped, empty_profile(lumped.k), links, homes, np.full(RIVALS * len(homes), -1)
    while True:
        this_round = gained = sweep(parts, len(homes), True, tolerance)
        while gained:
            gained = sweep(parts, len(homes), False, tolerance)
            this_round += gained
        gain += this_round
        if this_round <= (0 if to_the_end else _LITTLE_LEFT * gain):
            return gain


def _tolerance(counts: sparse.csr_array) -> float:
    """A gain far above rounding, so that moves cannot cycle."""
    total = float(counts.data.sum())
    return 1e-13 * total * (1 + abs(math.log(total))) if total else 0.0
