"""The compiled loops of `RowSampler`. kernels/draw_rows.cu gives the same values."""

from typing import Any

import numpy as np

from .._compiled import compiled, inner
from .._compiled.pointers import as_pointers


@compiled
def build_aliases(slots: Any, starts: Any, shares: Any, stack: Any) -> None:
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
def deal(arrays: Any, n_rows: int, state: Any) -> None:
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


@compiled
def stretch(arrays: Any, n_rows: int) -> None:
    """Scale each row. Its running sum is what is rounded, so it stays whole and meets its sum."""
    starts, stretches, values = as_pointers(arrays)
    for row in range(n_rows):
        drawn = given = 0.0
        for entry in range(starts[row], starts[row + 1]):
            drawn += values[entry]
            due = np.rint(drawn * stretches[row])
            values[entry], given = due - given, due
