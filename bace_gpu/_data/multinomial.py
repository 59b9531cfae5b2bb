"""Redrawing every row of a count matrix as a multinomial.

A binomial draw costs as much as some sixty single transitions, and most entries hold fewer. So
each row's small entries are first drawn as one lump beside its large ones, and the lump is then
dealt out a transition at a time, from Walker's alias tables.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError
from .._compiled import compiled, inner
from .._compiled.pointers import as_pointers
from .counts import entry_rows, row_sums

_LARGE = 64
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
        hits = np.zeros(2 * len(lumps), np.int64)
        _deal(
            (self._slots, self._slot_starts, self._row_starts, lumps, hits, values),
            len(lumps),
            seed,
        )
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
def _deal(arrays: Any, n_rows: int, state: Any) -> None:
    """Deal out each row's lump. The random bits are SplitMix64's (Steele, Lea and Flood 2014)."""
    all_slots, slot_starts, row_starts, lumps, hits, values = as_pointers(arrays)
    u64 = np.uint64
    for row in range(n_rows):
        slots, width = all_slots + slot_starts[row], slot_starts[row + 1] - slot_starts[row]
        for left in range(lumps[row], 0, -2):  # 32 bits are enough for one transition
            state += u64(0x9E3779B97F4A7C15)
            bits = (state ^ (state >> u64(30))) * u64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
            bits ^= bits >> u64(31)
            hits[_hit(slots, width, np.int64(bits >> u64(32)))] += 1
            hits[_hit(slots, width, np.int64(bits & u64(0xFFFFFFFF)))] += left > 1
        entries = values + row_starts[row]
        for k in range(width):
            entries[slots[k].alias] += hits[2 * k]
            entries[slots[k].own] += hits[2 * k + 1]
            hits[2 * k] = hits[2 * k + 1] = 0


@inner
def _hit(slots: Any, width: int, bits: int) -> Any:
    """Twice a random slot's number, plus 1 for its own entry or 0 for its alias."""
    slot, fraction = bits * width >> 32, bits * width & 0xFFFFFFFF
    return 2 * slot + (fraction < slots[slot].threshold)
