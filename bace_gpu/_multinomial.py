"""Redrawing every row of a count matrix as a multinomial.

A binomial draw costs as much as some twenty single transitions, and most entries hold fewer. So
each row's small entries are first drawn as one lump beside its large ones, and the lump is then
dealt out a transition at a time, from Walker's alias tables.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ._compiled import compiled
from ._counts import entry_rows, row_sums
from ._errors import InputError

_LARGE = 32
_SLOT = np.dtype([("threshold", "u4"), ("own", "u4"), ("alias", "u4")])  # entries within a row


class RowSampler:
    description = "rows redrawn as multinomials"

    def __init__(self, counts: sparse.csr_array) -> None:
        self.counts = counts
        self.source: tuple[NDArray[Any], ...] = counts.indptr, counts.indices, counts.data
        n, rows, weights = counts.shape[0], entry_rows(counts), row_sums(counts)
        if weights.max() >= 2.0**62:
            raise InputError(f"a row holds {weights.max():g} counts, too many to resample")
        self._totals = np.where(weights > 0, np.maximum(1, np.rint(weights)), 0).astype(np.int64)

        is_small = counts.data < _LARGE
        small, large = np.flatnonzero(is_small), np.flatnonzero(~is_small)
        lumps = np.bincount(rows[small], counts.data[small], n)
        self._row_starts = counts.indptr.astype(np.int64)
        self._slot_starts = np.searchsorted(rows[small], np.arange(n + 1))
        self._slots = np.empty(len(small), _SLOT)
        self._slots["own"] = self._slots["alias"] = small - counts.indptr[rows[small]]
        shares = counts.data[small] / lumps[rows[small]] * np.diff(self._slot_starts)[rows[small]]
        _build_aliases(self._slots, self._slot_starts, shares, np.empty(n, np.int64))

        # NumPy draws a rectangle of rows at once. Rows of like width share one: the lump first,
        # then padding, then the large entries, the last of which takes any rounding.
        n_large = np.bincount(rows[large], minlength=n)
        from_end = np.cumsum(n_large)[rows[large]] - np.arange(len(large))
        group = np.frexp(n_large)[1] // 2
        self._tables = []
        for size in np.unique(group[n_large > 0]):
            members = np.flatnonzero((group == size) & (n_large > 0))
            chosen = group[rows[large]] == size
            table = np.zeros((len(members), 1 + n_large[members].max()))
            place = np.searchsorted(members, rows[large[chosen]]), -from_end[chosen]
            table[place], table[:, 0] = counts.data[large[chosen]], lumps[members]
            table /= table.sum(axis=1, keepdims=True)
            self._tables.append((members, table, large[chosen], place))

    def draw(self, generator: np.random.Generator) -> NDArray[np.float64]:
        values, lumps = np.zeros(self.counts.nnz), self._totals.copy()
        for members, table, entries, place in self._tables:
            drawn = generator.multinomial(self._totals[members], table)
            values[entries], lumps[members] = drawn[place], drawn[:, 0]
        seed = generator.integers(2**64, dtype=np.uint64)
        _deal(self._slots, self._slot_starts, self._row_starts, lumps, seed, values)
        return values


@compiled
def _build_aliases(slots: Any, starts: Any, shares: Any, stack: Any) -> None:
    """Fill each slot whose share is under 1 from one that has more. `shares` is used up."""
    for row in range(len(starts) - 1):
        first, end = starts[row], starts[row + 1]
        poor, rich = 0, end - first  # two stacks, which grow towards each other
        for slot in range(first, end):
            slots[slot].threshold = 0xFFFFFFFF
            if shares[slot] < 1.0:
                stack[poor], poor = slot, poor + 1
            else:
                stack[rich - 1], rich = slot, rich - 1
        while poor > 0 and rich < end - first:
            poor -= 1
            slot, donor = stack[poor], stack[rich]
            slots[slot].threshold = int(shares[slot] * 2.0**32)
            slots[slot].alias = slots[donor].own
            shares[donor] -= 1.0 - shares[slot]
            if shares[donor] < 1.0:
                stack[poor], poor, rich = donor, poor + 1, rich + 1


@compiled
def _deal(
    slots: Any, slot_starts: Any, row_starts: Any, lumps: Any, state: Any, values: Any
) -> None:
    """Deal out each row's lump. The random bits are SplitMix64's (Steele, Lea and Flood 2014)."""
    u64 = np.uint64
    for row in range(len(lumps)):
        first, width = u64(slot_starts[row]), u64(slot_starts[row + 1] - slot_starts[row])
        base = u64(row_starts[row])
        for _ in range(lumps[row]):
            state += u64(0x9E3779B97F4A7C15)
            bits = (state ^ (state >> u64(30))) * u64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
            bits ^= bits >> u64(31)
            slot = slots[first + ((bits >> u64(32)) * width >> u64(32))]
            own, alias = slot.own, slot.alias
            values[base + (own if np.uint32(bits) < slot.threshold else alias)] += 1.0
