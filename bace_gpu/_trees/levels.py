"""What the scores of one or many trees say about their levels.

The work is done on tables with a row for each tree, a column for each level, and NaN where a tree
has no such level.
"""

from collections.abc import Sequence
from statistics import median_high

import numpy as np
from numpy.typing import NDArray

from .._base.errors import whole_number
from .tree import Tree

Table = NDArray[np.float64]

_CLEAR_JUMP = 2  # within one basin, a merge seldom costs twice as much as all before it


def suggest(trees: Sequence[Tree], count: int = 5, max_states: int = 50) -> list[int]:
    """The levels before the costliest jumps, by their median over the trees, best first.

    The jump after the level at which merging was stopped is unknown. That level leads, unless
    another has a clear jump; then it comes last.
    """
    count = whole_number("count", count)
    ks, jumps = _jumps(trees, whole_number("max_states", max_states, minimum=2))
    below, above, _ = _around(jumps, [50])
    in_half = 2 * np.count_nonzero(~np.isnan(jumps), axis=0) >= len(trees)
    typical = np.where(in_half, (below[0] + above[0]) / 2, 0)
    best_first = np.argsort(-typical, kind="stable")
    rising: list[int] = ks[best_first[typical[best_first] > 1]][:count].tolist()
    stop = stop_level(trees)
    if stop is not None and stop not in rising:
        others = rising[: count - 1]
        return [*others, stop] if typical.max() >= _CLEAR_JUMP else [stop, *others]
    return rising or [min(max(trees[0].fewest, 2), trees[0].most)]


def stop_level(trees: Sequence[Tree]) -> int | None:
    """The level at which `min_states` or `max_bayes_factor` stopped the merging, if one did.

    Among trees that stop at different levels it is the median, at which half or more can be cut.
    """
    ends = [tree.fewest for tree in trees if tree.record.ending != "no_pairs"]
    level = median_high(ends) if ends else 1
    return level if level > 1 else None


def bands(trees: Sequence[Tree], ks: NDArray[np.int64], percentiles: Sequence[float]) -> Table:
    """Shape (2, percentiles, ks): the next merge's score, and the evidence relative to the finest
    of the rising levels `ks`. NaN where no tree has such a level."""
    most = [tree.most for tree in trees]
    scores = _by_level([tree.scores for tree in trees], most, ks)
    evidence = _by_level([tree.log_evidence for tree in trees], most, ks)
    if len(ks):
        finest = np.searchsorted(ks, most, side="right") - 1
        evidence -= evidence[np.arange(len(trees)), finest, None]
    curves = (_around(table, percentiles) for table in (scores, evidence))
    return np.array([below + share * (above - below) for below, above, share in curves])


def _jumps(trees: Sequence[Tree], max_states: int) -> tuple[NDArray[np.int64], Table]:
    """The rising levels that may be suggested, and the jump after each."""
    most = np.array([tree.most for tree in trees])
    limits = np.minimum(np.maximum(2, most // 2), most - 1)
    top = max(2, min(max_states, int(limits.max())))
    disconnected = {
        row: tree.fewest
        for row, tree in enumerate(trees)
        if tree.record.ending == "no_pairs" and tree.fewest > 1
    }
    ks = np.array(sorted({*range(2, top + 1), *disconnected.values()}))

    costs = 1 + _by_level([tree.scores for tree in trees], most.tolist(), ks[: top - 1])
    earlier = [tree.scores[: max(0, tree.most - top)].max(initial=0) for tree in trees]
    # Merging runs from the last column to the first.
    in_order = np.column_stack([1 + np.array(earlier, np.float64), costs[:, :0:-1]])
    highest = np.fmax.accumulate(in_order, axis=1)[:, ::-1]

    jumps = np.full((len(trees), len(ks)), np.nan)
    jumps[:, : top - 1] = costs / highest
    jumps[ks > limits[:, None]] = np.nan
    jumps[list(disconnected), np.searchsorted(ks, list(disconnected.values()))] = np.inf
    return ks, jumps


def _by_level(
    series: Sequence[NDArray[np.floating]], most: Sequence[int], ks: NDArray[np.int64]
) -> Table:
    """From each tree's values in the order of merging, which starts at its level `most`."""
    table = np.full((len(series), len(ks)), np.nan)
    for row, values, steps in zip(table, series, np.subtract.outer(most, ks), strict=True):
        exists = (steps >= 0) & (steps < len(values))
        row[exists] = values[steps[exists]]
    return table


def _around(table: Table, percentiles: Sequence[float]) -> tuple[Table, Table, Table]:
    """For each percentile of each column, the values on either side and its place between them.

    `np.nanpercentile` takes the columns one by one, and gives NaN between infinities.
    """
    ordered = np.sort(table, axis=0)  # NaN goes last
    last = np.maximum(np.count_nonzero(~np.isnan(table), axis=0) - 1, 0)
    rank = np.outer(percentiles, last) / 100
    below = np.take_along_axis(ordered, np.floor(rank).astype(np.intp), axis=0)
    above = np.take_along_axis(ordered, np.ceil(rank).astype(np.intp), axis=0)
    return below, above, rank % 1
