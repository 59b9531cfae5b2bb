"""Undoing greedy merges: move subtrees and microstates wherever that raises the evidence."""

import threading
from collections.abc import Sequence
from contextlib import nullcontext

from scipy import sparse

from .._base.errors import InputError
from .._base.machine import require_memory
from .._data.counts import as_counts
from .._data.lumping import Labels, restrict
from .._trees.hierarchy import Hierarchy, as_tree
from .._trees.tree import Refined, Tree
from .moves import search
from .subtrees import microstates_of

_SPARE_MACROSTATES = 2
_MOST_FOR_DETOUR = 64  # among more macrostates, two spare ones gain little and triple the time
# Threads take turns at levels over this many bytes, or all would count on the same free memory.
_LARGE, _one_at_a_time = 200e6, threading.Lock()


def refine(counts: object, tree: Hierarchy, k: int) -> Labels:
    """Labels for exactly k macrostates, whose evidence is at least that of `tree.labels(k)`.

    Subtrees (the tree's levels at 2k, 4k, 8k ... states) and then single microstates move to a
    connected macrostate whenever that raises the approximate evidence. In the result, no
    single microstate can gain by moving.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 95]]
    >>> print(bg.refine(counts, bg.coarse_grain(counts), 2))
    [0 0 1 1]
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
    return refine_levels(matrix, tree, [k])[k]


def refine_levels(matrix: sparse.csr_array, tree: Tree, ks: Sequence[int]) -> dict[int, Refined]:
    """For checked counts among the tree's kept states, and levels that it has."""
    if matrix.shape[0] != tree.most or not all(map(tree.has_level, ks)):
        # Compiled code checks no index.
        raise ValueError(f"{matrix.shape[0]} states and levels {ks} do not fit the tree")
    if not matrix.nnz:  # a user's counts that are all among other states
        return {k: Refined.narrowed(tree.cut(k), k, 0.0) for k in ks}
    merges, total, refined = tree.kept_merges(), float(matrix.data.sum()), {}
    micro = microstates_of(matrix, merges)
    for k in ks:
        has_detour = k <= _MOST_FOR_DETOUR and tree.has_level(k + _SPARE_MACROSTATES)
        n_bytes = 8 * k * k
        with _one_at_a_time if n_bytes > _LARGE else nullcontext():
            require_memory(n_bytes, f"refining {k:,} macrostates", "lower k")
            labels, gain = search(micro, total, merges, k, _SPARE_MACROSTATES if has_detour else 0)
        refined[k] = Refined.narrowed(labels, k, gain)
    return refined
