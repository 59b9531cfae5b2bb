"""The first step of the classic rules: weakly sampled states join a neighbour."""

import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._data.counts import entry_rows, row_sums


def weak_states(counts: sparse.csr_array, n: int) -> NDArray[np.bool_]:
    """Those whose row, with pseudocounts 1/n, is within a Bayes factor of 3 of the prior's."""
    weights, rows = row_sums(counts), entry_rows(counts)

    def term(count: NDArray[np.float64] | float, u: NDArray[np.float64]) -> NDArray[np.float64]:
        a, b = count + 1 / n, 1 / n
        pooled = (a + b) / (u + 1)
        return a * np.log(a / u / pooled) + b * np.log(b / pooled)

    occupied = np.bincount(rows, term(counts.data, weights[rows] + 1), len(weights))
    return occupied + (n - np.diff(counts.indptr)) * term(0.0, weights + 1) < math.log(3)


def absorb(
    counts: sparse.csr_array, weak: NDArray[np.bool_]
) -> tuple[list[tuple[int, int]], NDArray[np.bool_]]:
    """The merges as (absorbing, absorbed), and which states end in one that is not weak."""
    holder = list(range(len(weak)))

    def find(state: int) -> int:
        while holder[state] != state:
            holder[state] = holder[holder[state]]
            state = holder[state]
        return state

    inherited: dict[int, list[tuple[int, float]]] = defaultdict(list)
    merges = []
    for state in np.flatnonzero(weak).tolist():
        own = slice(counts.indptr[state], counts.indptr[state + 1])
        entries = zip(counts.indices[own].tolist(), counts.data[own].tolist(), strict=True)
        row: dict[int, float] = defaultdict(float)
        for column, count in (*entries, *inherited.pop(state, ())):
            row[find(column)] += count
        row.pop(state, None)
        if row:
            holder[state] = target = min(row, key=lambda column: (-row[column], column))
            merges.append((target, state))
            if weak[target]:
                inherited[target].extend(row.items())
    kept = ~weak[[find(state) for state in range(len(weak))]]
    return [merge for merge in merges if kept[merge[0]]], kept
