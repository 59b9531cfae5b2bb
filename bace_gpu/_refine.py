"""Undoing greedy merges: move subtrees and microstates wherever that raises the evidence."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ._compiled import compressed
from ._compiled.sketch import FLOOR, choose_packing
from ._counts import as_counts, entry_rows, row_sums
from ._errors import InputError
from ._hierarchy import Hierarchy
from ._lumping import Labels, lump, renumber, restrict
from ._machine import require_memory
from ._moves import RIVALS, Lumped, empty_profile, sweep


def refine(counts: Any, tree: Hierarchy, k: int) -> Labels:
    """Labels for exactly k macrostates, whose evidence is at least that of `tree.labels(k)`.

    Subtrees (the tree's levels at 2k, 4k, 8k ... states) and then single microstates move to a
    connected macrostate whenever that raises the approximate evidence.
    """
    return refine_with_gain(counts, tree, k)[0]


def refine_with_gain(counts: Any, tree: Hierarchy, k: int) -> tuple[Labels, float]:
    if not isinstance(tree, Hierarchy):
        raise InputError(f"tree must be a Hierarchy, not a {type(tree).__name__}")
    matrix, labels = as_counts(counts), tree.labels(k)
    if matrix.shape[0] != tree.n_states:
        raise InputError(f"the counts have {matrix.shape[0]:,} states, the tree {tree.n_states:,}")
    k, matrix = int(k), restrict(matrix, tree.kept)
    require_memory(24 * k * k, f"refining {k:,} macrostates", "lower k")

    # From the microstates up to k, as each level is cheapest to lump from the one below.
    levels = [(np.arange(matrix.shape[0]), matrix)]
    for doublings in reversed(range(((matrix.shape[0] - 1) // k).bit_length())):
        unit_of, (finer_of, finer) = tree.labels(k << doublings)[tree.kept], levels[-1]
        levels.append((unit_of, lump(finer, _by_unit(unit_of, finer_of))))
    macrostate_of, macro_counts = levels.pop()
    lumped, gain = _lumped(macro_counts), 0.0
    for unit_of, unit_counts in reversed(levels):
        homes = _by_unit(macrostate_of, unit_of)
        gain += _settle(lumped, unit_counts, homes)
        macrostate_of = homes[unit_of]
    labels[tree.kept] = macrostate_of
    return renumber(labels), gain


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
    return Lumped(k, flows, rough, counts.diagonal(), row_sums(counts), np.ones(k, np.int64), packing)


def _settle(lumped: Lumped, counts: sparse.csr_array, homes: Labels) -> float:
    """Move units until none gains by it. Updates `homes`, and returns the gain."""
    lumped.sizes[:], total = np.bincount(homes), float(lumped.weights.sum())
    links = compressed(counts), compressed(counts.tocsc())
    parts = lumped, empty_profile(lumped.k), links, homes, np.full(RIVALS * len(homes), -1)
    # Far above rounding, so that the moves cannot cycle.
    tolerance = 1e-13 * total * (1 + abs(math.log(total))) if total else 0.0
    gain = 0.0
    while gained := sweep(parts, len(homes), True, tolerance):
        while gained:
            gain += gained
            gained = sweep(parts, len(homes), False, tolerance)
    return gain
