"""What the scores of one or many trees say about their levels."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._base.errors import whole_number
from .tree import Tree


def suggest(trees: Sequence[Tree], count: int = 5, max_states: int = 50) -> list[int]:
    """The levels before the costliest jumps, by their median over the trees, best first."""
    count = whole_number("count", count)
    max_states = whole_number("max_states", max_states, minimum=2)
    jumps = defaultdict(list)
    for tree in trees:
        for k, jump in _jumps(tree, max_states).items():
            jumps[k].append(jump)
    typical = {k: float(np.median(js)) for k, js in jumps.items() if 2 * len(js) >= len(trees)}
    rising = sorted((k for k in typical if typical[k] > 1), key=lambda k: (-typical[k], k))
    return rising[:count] or [min(max(trees[0].fewest, 2), trees[0].most)]


def _jumps(tree: Tree, max_states: int) -> dict[int, float]:
    fewest, most = tree.fewest, tree.most
    limit = min(max_states, max(2, most // 2), most - 1)
    costs = 1 + tree.scores.astype(np.float64)
    highest = np.maximum.accumulate(costs)
    jumps = {
        k: float(costs[most - k] / highest[most - k - 1]) for k in range(fewest + 1, limit + 1)
    }
    if fewest > 1 and tree.record.ending == "no_pairs":
        jumps[fewest] = np.inf
    return jumps


def bands(
    trees: Sequence[Tree], ks: NDArray[np.int64], percentiles: Sequence[float]
) -> NDArray[np.float64]:
    """Shape (2, percentiles, ks): the next merge's score, and the evidence relative to the finest
    of the rising levels `ks`. NaN where no tree has such a level."""
    curves = np.full((len(trees), 2, len(ks)), np.nan)
    for row, tree in enumerate(trees):
        exists = (tree.fewest <= ks) & (ks <= tree.most)
        steps = tree.most - ks[exists]
        curves[row, 0, exists] = np.append(tree.scores, np.nan)[steps]
        curves[row, 1, exists] = tree.log_evidence[steps] - tree.log_evidence[steps[-1:]]
    known = ~np.isnan(curves).all(axis=0)
    result = np.full((len(percentiles), 2, len(ks)), np.nan)
    result[:, known] = np.nanpercentile(curves[:, known], percentiles, axis=0)
    return result.swapaxes(0, 1)
