"""Undoing greedy merges: move subtrees and microstates wherever that raises the evidence."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ._compiled import compiled, compressed, inner
from ._compiled.exact import PADDING, sum_xlogx, xlogx
from ._compiled.sketch import (
    FLOOR,
    RELATIVE_ERROR,
    Packing,
    choose_packing,
    overlap_bound,
    pack,
    rough_g,
    scaled,
)
from ._counts import as_counts, entry_rows, row_sums
from ._errors import InputError
from ._hierarchy import Hierarchy
from ._lumping import Labels, lump, renumber, restrict
from ._machine import require_memory

# Between full sweeps, a unit is looked at again only if its lead was under this many nats per
# square root of a count, the scale of sampling noise. That changes the time taken, and which of
# the local optima is found; the last sweep is always a full one.
_CLOSE_CALL = 0.5


class Lumped(NamedTuple):
    """The counts between k macrostates, as moves change them."""

    flows: NDArray[np.float64]  # (k, 2k): to each other macrostate, then from each
    rough: NDArray[np.float32]  # the same, scaled for sketches, and with the blank column
    stays: NDArray[np.float64]
    weights: NDArray[np.float64]
    packing: Packing


class Profile(NamedTuple):
    """One unit's counts with each macrostate."""

    flows: NDArray[np.float64]  # (2k,), as a row of Lumped.flows; zeros between units
    is_listed: NDArray[np.bool_]
    macrostates: NDArray[np.uint32]  # those it is connected to
    words: NDArray[np.uint32]  # a sketch of `flows`
    before: NDArray[np.float64]  # scratch
    after: NDArray[np.float64]  # scratch


class Unit(NamedTuple):
    n_connected: int
    stay: float
    weight: float
    alone: float  # its terms of the evidence, were it a macrostate of its own


def refine(counts: Any, tree: Hierarchy, k: int) -> Labels:
    """Labels for exactly k macrostates, whose evidence is at least that of `tree.labels(k)`.

    Subtrees (the tree's levels at 2k, 4k, 8k ... states) and then single microstates move to a
    connected macrostate whenever that raises the approximate evidence.
    """
    return refine_with_gain(counts, tree, k)[0]


def refine_with_gain(counts: Any, tree: Hierarchy, k: int) -> tuple[Labels, float]:
    if not isinstance(tree, Hierarchy):
        raise InputError(f"tree must be a Hierarchy, not a {type(tree).__name__}")
    matrix, labels = as_counts(counts), tree.labels(k)
    if matrix.shape[0] != tree.n_states:
        raise InputError(f"the counts have {matrix.shape[0]:,} states, the tree {tree.n_states:,}")
    k, matrix = int(k), restrict(matrix, tree.kept)
    require_memory(24 * k * k, f"refining {k:,} macrostates", "lower k")

    # From the microstates up to k, as each level is cheapest to lump from the one below.
    levels = [(np.arange(matrix.shape[0]), matrix)]
    for doublings in reversed(range(((matrix.shape[0] - 1) // k).bit_length())):
        unit_of, (finer_of, finer) = tree.labels(k << doublings)[tree.kept], levels[-1]
        levels.append((unit_of, lump(finer, _by_unit(unit_of, finer_of))))
    macrostate_of, macro_counts = levels.pop()
    lumped, gain = _lumped(macro_counts), 0.0
    for unit_of, unit_counts in reversed(levels):
        homes = _by_unit(macrostate_of, unit_of)
        gain += _settle(lumped, unit_counts, homes)
        macrostate_of = homes[unit_of]
    labels[tree.kept] = macrostate_of
    return renumber(labels), gain


def _by_unit(labels: Labels, unit_of: Labels) -> Labels:
    result = np.empty(unit_of.max() + 1, np.int64)
    result[unit_of] = labels
    return result


def _lumped(counts: sparse.csr_array) -> Lumped:
    k, rows, columns = counts.shape[0], entry_rows(counts), counts.indices
    packing = choose_packing(2 * k, float(counts.data.sum()))
    flows, rough = np.zeros((k, 2 * k)), np.zeros((k, 2 * k + 1), np.float32)
    apart = rows != columns
    for place in (rows[apart], columns[apart]), (columns[apart], k + rows[apart]):
        flows[place] = counts.data[apart]
        rough[place] = np.maximum(counts.data[apart] * packing.scale, FLOOR)
    return Lumped(flows, rough, counts.diagonal(), row_sums(counts), packing)


def _settle(lumped: Lumped, counts: sparse.csr_array, homes: Labels) -> float:
    """Move units until none gains by it. Updates `homes`, and returns the gain."""
    k, total = len(lumped.stays), float(lumped.weights.sum())
    room = 2 * k + PADDING
    profile = Profile(
        np.zeros(2 * k),
        np.zeros(k, np.bool_),
        np.zeros(k + 1, np.uint32),
        np.zeros(room, np.uint32),
        np.zeros(room),
        np.zeros(room),
    )
    links = compressed(counts), compressed(counts.tocsc())
    sizes, close = np.bincount(homes, minlength=k), np.ones(len(homes), np.bool_)
    # Far above rounding, so that the moves cannot cycle.
    tolerance = 1e-13 * total * (1 + abs(math.log(total))) if total else 0.0
    gain, full = 0.0, True
    while True:
        gained = _sweep(lumped, profile, links, homes, sizes, close, tolerance)
        gain += gained
        if full and not gained:
            return gain
        if full := not gained:
            close[:] = True


@compiled
def _sweep(
    lumped: Lumped,
    profile: Profile,
    links: Any,
    homes: Any,
    sizes: Any,
    close: Any,
    tolerance: float,
) -> float:
    k, gain = len(sizes), 0.0
    for index in range(len(homes)):
        home = homes[index]
        if not close[index] or sizes[home] == 1:
            continue
        unit = _gather(profile, links, homes, index)
        margin = _CLOSE_CALL * math.sqrt(unit.weight)
        _shift(lumped, profile, unit, home, -1.0)
        target, here = home, _affinity(lumped, profile, unit, home)
        best, second, n_words = here, -np.inf, _sketch(profile, lumped.packing, unit)
        for t in range(unit.n_connected):
            other = np.int64(profile.macrostates[t])
            # Once one rival is close, only a rival that could win is worth an exact look.
            bar = best if second > best - margin else best - margin
            if other != home and _ceiling(lumped, profile, unit, n_words, other) > bar:
                affinity = _affinity(lumped, profile, unit, other)
                if affinity > best + tolerance:
                    target, best, second = other, affinity, best
                else:
                    second = max(second, affinity)
        _shift(lumped, profile, unit, target, 1.0)
        homes[index], close[index], gain = target, second > best - margin, gain + (best - here)
        sizes[home] -= 1
        sizes[target] += 1
        for t in range(unit.n_connected):
            other = np.int64(profile.macrostates[t])
            profile.flows[other] = profile.flows[k + other] = 0.0
            profile.is_listed[other] = False
    return gain


@inner
def _gather(profile: Profile, links: Any, homes: Any, index: int) -> Unit:
    k, count, stay, weight = len(profile.is_listed), 0, 0.0, 0.0
    for side in range(2):
        starts, neighbours, amounts = links[side]
        for entry in range(starts[index], starts[index + 1]):
            weight += 0.0 if side else amounts[entry]
            if neighbours[entry] == index:
                stay = amounts[entry]
            else:
                macrostate = np.uint32(homes[neighbours[entry]])
                profile.flows[np.uint32(side * k + macrostate)] += amounts[entry]
                profile.macrostates[count] = macrostate
                count += not profile.is_listed[macrostate]
                profile.is_listed[macrostate] = True
    for t in range(2 * count):
        profile.before[t] = profile.flows[profile.macrostates[t >> 1] + (t & 1) * k]
    alone = sum_xlogx(profile.before, 2 * count) + xlogx(stay) - 2.0 * xlogx(weight)
    return Unit(count, stay, weight, alone)


@inner
def _sketch(profile: Profile, packing: Packing, unit: Unit) -> int:
    k, length = len(profile.is_listed), 0
    for t in range(2 * unit.n_connected):
        column = profile.macrostates[t >> 1] + (t & 1) * k
        profile.words[length] = pack(packing, profile.flows[column], column)
        length += profile.flows[column] > 0.0
    return length


@inner
def _shift(lumped: Lumped, profile: Profile, unit: Unit, home: int, sign: float) -> None:
    """Put a unit into a macrostate (sign 1) or take it out (sign -1)."""
    k, flows, rough = len(lumped.stays), lumped.flows, lumped.rough
    for t in range(2 * unit.n_connected):
        other, side = np.int64(profile.macrostates[t >> 1]), (t & 1) * k
        if other != home:
            column, mirror = side + other, k - side + home
            value = max(flows[home, column] + sign * profile.flows[column], 0.0)
            flows[home, column] = flows[other, mirror] = value
            rough[home, column] = rough[other, mirror] = scaled(lumped.packing, value)
    inside = profile.flows[home] + profile.flows[k + home] + unit.stay
    lumped.stays[home] = max(lumped.stays[home] + sign * inside, 0.0)
    lumped.weights[home] = max(lumped.weights[home] + sign * unit.weight, 0.0)


@inner
def _affinity(lumped: Lumped, profile: Profile, unit: Unit, home: int) -> float:
    """What the evidence gains when a unit that is in no macrostate joins this one."""
    k, length = len(lumped.stays), 0
    for t in range(2 * unit.n_connected):
        other = profile.macrostates[t >> 1]
        column = other + (t & 1) * k
        profile.before[length] = lumped.flows[home, column]
        profile.after[length] = lumped.flows[home, column] + profile.flows[column]
        length += other != home
    stays, weight = lumped.stays[home], lumped.weights[home]
    inside = profile.flows[home] + profile.flows[k + home] + unit.stay
    outside = sum_xlogx(profile.after, length) - sum_xlogx(profile.before, length)
    diluted = xlogx(weight + unit.weight) - xlogx(weight)
    return outside + xlogx(stays + inside) - xlogx(stays) - 2.0 * diluted - unit.alone


@inner
def _ceiling(lumped: Lumped, profile: Profile, unit: Unit, n_words: int, home: int) -> float:
    """An upper bound on `_affinity`, written as a sum of g(a, b) = f(a + b) - f(a) - f(b)."""
    out, into = profile.flows[home], profile.flows[len(lumped.stays) + home]
    outside = overlap_bound(profile.words, 0, n_words, lumped.rough[home], lumped.packing, -1, -1)[
        0
    ]
    inside = rough_g(lumped.stays[home], out + into + unit.stay)
    inside += rough_g(out, into) + rough_g(out + into, unit.stay)
    diluted = rough_g(lumped.weights[home], unit.weight)
    return outside + inside * (1.0 + RELATIVE_ERROR) - 2.0 * diluted * (1.0 - RELATIVE_ERROR)
