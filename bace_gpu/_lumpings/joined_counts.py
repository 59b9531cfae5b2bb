"""The counts that each merge of a tree joins, from one pass over the links.

With the microstates in the order of the tree's leaves, a merge stands between each two neighbours.
The merge that joins the two ends of a link is the latest one that stands between them.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._compiled import compiled, compressed, inner
from .._compiled.aliases import Pointer
from .._compiled.pointers import as_pointers


def joined_counts(counts: sparse.csr_array, merges: NDArray[np.int32]) -> NDArray[np.float64]:
    """For each merge, the counts between its two states, in both directions."""
    n, n_merges = counts.shape[0], len(merges)
    # One more cell takes the links that no merge joins.
    joined = np.zeros(n_merges + 1)
    latest = np.empty((n.bit_length(), n), np.int32)
    log2 = np.frexp(np.arange(n))[1] - 1
    arrays = compressed(counts), merges, joined, latest, log2, *np.empty((3, n), np.int32)
    _sum_joined(arrays, n, n_merges, len(latest))
    return joined[:n_merges]


@compiled
def _sum_joined(arrays: tuple[object, ...], n: int, n_merges: int, n_rows: int) -> None:
    links, merges, joined, latest, log2, place, following, last = as_pointers(arrays)
    _order_leaves(merges, n, n_merges, place, following, last, latest)
    # Row r of `latest` has the latest of the 2^r merges that stand after each place.
    for r in range(1, n_rows):
        row, halves, half = latest + r * n, latest + (r - 1) * n, 1 << (r - 1)
        for at in range(n - 2 * half):
            row[at] = max(halves[at], halves[at + half])
    starts, targets, amounts = links
    for state in range(n):
        for link in range(starts[state], starts[state + 1]):
            here, there = place[state], place[targets[link]]
            if here != there:
                left, right = min(here, there), max(here, there)
                r = log2[right - left]
                merge = max(latest[r * n + left], latest[r * n + right - (1 << r)])
                joined[merge] += amounts[link]


@inner
def _order_leaves(
    merges: Pointer,
    n: int,
    n_merges: int,
    place: Pointer,
    following: Pointer,
    last: Pointer,
    merge_after: Pointer,
) -> None:
    """Give each microstate its place. Between separate trees stands the merge `n_merges`."""
    for state in range(n):
        place[state], following[state], last[state] = -1, n_merges, state
    for merge in range(n_merges):  # it appends the leaves of its second state to its first's
        first, second = merges[2 * merge], merges[2 * merge + 1]
        following[last[first]], last[first] = merge, last[second]
    at = 0
    for root in range(n):
        state = root
        while place[state] < 0:
            place[state], merge_after[at], at = at, following[state], at + 1
            if following[state] < n_merges:
                state = merges[2 * following[state] + 1]
