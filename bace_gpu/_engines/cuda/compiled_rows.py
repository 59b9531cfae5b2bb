"""Adding the reverse of each one-way link to a count matrix, compiled to keep up with a GPU."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._compiled import compiled, compressed
from ..._compiled.aliases import Pointer
from ..._compiled.pointers import as_pointers


def linked_rows(
    counts: sparse.csr_array,
) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.float64], bool]:
    """CSR with a stored 0 where the counts run only inward, and whether all counts are whole."""
    n, most = counts.shape[0], 2 * counts.nnz
    inward = np.zeros(n + 2, np.int64), np.empty(counts.nnz, np.int32)
    starts, targets, amounts = np.zeros(n + 1, np.int64), np.empty(most, np.int32), np.empty(most)
    whole = _link((*compressed(counts), *inward, starts, targets, amounts), n)
    return starts, targets[: starts[n]].copy(), amounts[: starts[n]], whole


@compiled
def _link(arrays: tuple[Pointer, ...], n: int) -> bool:
    starts, targets, counts, in_starts, origins, link_starts, link_targets, amounts = as_pointers(
        arrays
    )
    whole = True
    for p in range(starts[n]):
        in_starts[targets[p] + 2] += 1
        whole &= counts[p] == np.floor(counts[p])
    for j in range(n):
        in_starts[j + 2] += in_starts[j + 1]
    for i in range(n):  # place j + 1 moves from the start of column j to its end
        for p in range(starts[i], starts[i + 1]):
            origins[in_starts[targets[p] + 1]] = i
            in_starts[targets[p] + 1] += 1

    end = 0
    for i in range(n):  # merge the row with the column
        p, q = starts[i], in_starts[i]
        while p < starts[i + 1] or q < in_starts[i + 1]:
            target = targets[p] if p < starts[i + 1] else n
            origin = origins[q] if q < in_starts[i + 1] else n
            link_targets[end] = target if target <= origin else origin
            amounts[end] = counts[p] if target <= origin else 0.0
            p, q, end = p + (target <= origin), q + (origin <= target), end + 1
        link_starts[i + 1] = end
    return whole
