"""Compiled loops that draw the transitions of a row one at a time, by Walker's alias method.

A row has a slot for each of its entries. A draw picks a slot at random, and then takes either the
slot's own entry or its alias, by the slot's threshold. kernels/draw_rows.cu gives the same values.
"""

import numpy as np

from .._compiled import compiled, inner
from .._compiled.aliases import Pointer
from .._compiled.pointers import as_pointers


@compiled
def build_aliases(slots: Pointer, starts: Pointer, shares: Pointer, stack: Pointer) -> None:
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
def draw_small(arrays: tuple[Pointer, ...], n_rows: int, state: np.uint64) -> None:
    """Draw each row's small entries into `values`. The bits are from SplitMix64."""
    all_slots, slot_starts, row_starts, small_totals, values = as_pointers(arrays)
    u64 = np.uint64
    for row in range(n_rows):
        slots, width = all_slots + slot_starts[row], slot_starts[row + 1] - slot_starts[row]
        entries = values + row_starts[row]
        for k in range(row_starts[row + 1] - row_starts[row]):  # here, so that it stays in cache
            entries[k] = 0.0
        for left in range(small_totals[row], 0, -2):  # 32 bits are enough for one transition
            state += u64(0x9E3779B97F4A7C15)
            bits = (state ^ (state >> u64(30))) * u64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
            bits ^= bits >> u64(31)
            entries[_hit(slots, width, np.int64(bits >> u64(32)))] += 1.0
            if left > 1:
                entries[_hit(slots, width, np.int64(bits & u64(0xFFFFFFFF)))] += 1.0


@inner
def _hit(slots: Pointer, width: int, bits: int) -> np.int64:
    """A random slot's own entry or its alias: by arithmetic, as a branch cannot be predicted."""
    slot, fraction = slots[bits * width >> 32], bits * width & 0xFFFFFFFF
    is_own = (fraction - np.int64(slot.threshold)) >> 63  # all ones, or 0
    return np.int64(slot.alias) ^ (np.int64(slot.alias ^ slot.own) & is_own)


@compiled
def scale_rows(arrays: tuple[Pointer, ...], n_rows: int) -> None:
    """Scale each row. Its running sum is what is rounded, so it stays whole and meets its sum."""
    starts, scales, values = as_pointers(arrays)
    for row in range(n_rows):
        drawn = given = 0.0
        for entry in range(starts[row], starts[row + 1]):
            drawn += values[entry]
            due = np.rint(drawn * scales[row])
            values[entry], given = due - given, due
