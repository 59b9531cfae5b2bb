"""The compiled heart of `refine`: moving units between macrostates.

A unit is a microstate or a subtree. Taken out of its macrostate, it goes to the one for which it
has the highest affinity, which is what the approximate evidence gains when it joins. As in the
cpu engine, a cheap bound spares most candidates the exact sum.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._compiled import compiled, inner
from .._compiled.exact import PADDING, sum_xlogx, xlogx
from .._compiled.pointers import as_pointers
from .._compiled.sketch import (
    RELATIVE_ERROR,
    Packing,
    pack,
    rough_g,
    rough_overlap,
    scaled,
    upper_bound,
)

RIVALS = 3  # remembered for each unit between full sweeps
# A rival is remembered if it trails by less than this many nats per square root of a count, the
# scale of sampling noise. That affects the time taken and which local optimum is found.
_CLOSE_CALL = 0.5


class Lumped(NamedTuple):
    """The counts between k macrostates, as moves change them."""

    k: int
    flows: Any  # (k, 2k): to each other macrostate, then from each
    rough: Any  # (k, 2k + 1): the same, scaled for sketches, and with the blank column
    stays: Any
    weights: Any
    sizes: Any  # in units
    packing: Packing


class Profile(NamedTuple):
    """One unit's counts with each macrostate."""

    flows: Any  # (2k,), as a row of Lumped.flows; zeros between units
    is_listed: Any
    macrostates: Any  # those it is connected to
    words: Any  # a sketch of `flows`
    before: Any  # scratch
    after: Any  # scratch
    ceilings: Any  # scratch


class Unit(NamedTuple):
    n_connected: int
    stay: float
    weight: float
    alone: float  # its terms of the evidence, were it a macrostate of its own


def empty_profile(k: int) -> Profile:
    kinds = np.float64, np.uint8, np.int32, np.uint32, np.float64, np.float64, np.float64
    return Profile(*(np.zeros(2 * k + PADDING, kind) for kind in kinds))


@compiled
def sweep(parts: Any, n_units: int, full: bool, tolerance: float) -> float:
    """Offer each unit every connected macrostate, or only its rivals. Returns the gain."""
    lumped, profile, links, homes, all_rivals = as_pointers(parts)
    gain = 0.0
    for index in range(n_units):
        home, rivals = homes[index], all_rivals + RIVALS * index
        if lumped.sizes[home] == 1 or not (full or rivals[0] >= 0):
            continue
        unit = _gather(lumped.k, profile, links, homes, index)
        _shift(lumped, profile, unit, home, -1.0)
        here = _affinity(lumped, profile, unit, home)
        target, best = home, here
        n_candidates = _bound_candidates(lumped, profile, unit, home) if full else RIVALS
        margin, n_rivals = _CLOSE_CALL * math.sqrt(unit.weight), 0
        for t in range(n_candidates):
            other = np.int64(profile.macrostates[t] if full else rivals[t])
            if full and not profile.ceilings[t] > here - margin:
                continue
            if other < 0 or not profile.is_listed[other]:
                continue
            if not full or profile.ceilings[t] > best or n_rivals < RIVALS:
                affinity = _affinity(lumped, profile, unit, other)
                if affinity > best + tolerance:
                    other, target, affinity, best = target, other, best, affinity
                if affinity > best - margin and n_rivals < RIVALS:
                    rivals[n_rivals], n_rivals = other, n_rivals + 1
        for t in range(n_rivals, RIVALS):
            rivals[t] = -1
        _shift(lumped, profile, unit, target, 1.0)
        homes[index], gain = target, gain + (best - here)
        for t in range(unit.n_connected):
            other = np.int64(profile.macrostates[t])
            profile.flows[other], profile.flows[lumped.k + other] = 0.0, 0.0
            profile.is_listed[other] = 0
    return gain


@inner
def _gather(k: int, profile: Profile, links: Any, homes: Any, index: int) -> Unit:
    count, stay, weight = 0, 0.0, 0.0
    for side in range(2):
        starts, neighbours, amounts = links[side]
        for entry in range(starts[index], starts[index + 1]):
            weight += 0.0 if side else amounts[entry]
            if neighbours[entry] == index:
                stay = amounts[entry]
            else:
                macrostate = homes[neighbours[entry]]
                profile.flows[side * k + macrostate] += amounts[entry]
                profile.macrostates[count] = macrostate
                count += not profile.is_listed[macrostate]
                profile.is_listed[macrostate] = 1
    for t in range(2 * count):
        profile.before[t] = profile.flows[profile.macrostates[t >> 1] + (t & 1) * k]
    alone = sum_xlogx(profile.before, 2 * count) + xlogx(stay) - 2.0 * xlogx(weight)
    return Unit(count, stay, weight, alone)


@inner
def _shift(lumped: Lumped, profile: Profile, unit: Unit, home: int, sign: float) -> None:
    """Put a unit into a macrostate (sign 1) or take it out (sign -1)."""
    k, flows, rough = lumped.k, lumped.flows, lumped.rough
    for t in range(2 * unit.n_connected):
        other, side = profile.macrostates[t >> 1], (t & 1) * k
        if other != home:
            column, mirror = side + other, k - side + home
            value = _not_negative(flows[2 * k * home + column] + sign * profile.flows[column])
            flows[2 * k * home + column] = flows[2 * k * other + mirror] = value
            value32 = scaled(lumped.packing, value)
            rough[(2 * k + 1) * home + column] = rough[(2 * k + 1) * other + mirror] = value32
    inside = profile.flows[home] + profile.flows[k + home] + unit.stay
    lumped.stays[home] = _not_negative(lumped.stays[home] + sign * inside)
    lumped.weights[home] = _not_negative(lumped.weights[home] + sign * unit.weight)
    lumped.sizes[home] += int(sign)


@inner
def _not_negative(count: float) -> float:
    """Taking fractional counts out again can leave a rounding error below zero."""
    return count if count > 0.0 else 0.0


@inner
def _affinity(lumped: Lumped, profile: Profile, unit: Unit, home: int) -> float:
    k, row, length = lumped.k, lumped.flows + 2 * lumped.k * home, 0
    for t in range(2 * unit.n_connected):
        other = profile.macrostates[t >> 1]
        column = other + (t & 1) * k
        profile.before[length] = row[column]
        profile.after[length] = row[column] + profile.flows[column]
        length += other != home
    stays, weight = lumped.stays[home], lumped.weights[home]
    inside = profile.flows[home] + profile.flows[k + home] + unit.stay
    outside = sum_xlogx(profile.after, length) - sum_xlogx(profile.before, length)
    diluted = xlogx(weight + unit.weight) - xlogx(weight)
    return outside + xlogx(stays + inside) - xlogx(stays) - 2.0 * diluted - unit.alone


@inner
def _bound_candidates(lumped: Lumped, profile: Profile, unit: Unit, home: int) -> int:
    """Upper bounds on the affinities, written as sums of g(a, b) = f(a + b) - f(a) - f(b)."""
    k, packing, n_words = lumped.k, lumped.packing, 0
    for t in range(2 * unit.n_connected):
        column = profile.macrostates[t >> 1] + (t & 1) * k
        profile.words[n_words] = pack(packing, profile.flows[column], column)
        n_words += profile.flows[column] > 0.0
    for t in range(unit.n_connected):
        other = profile.macrostates[t]
        out, into = profile.flows[other], profile.flows[k + other]
        outside = rough_overlap(profile.words, n_words, lumped.rough + (2 * k + 1) * other, packing)
        inside = rough_g(lumped.stays[other], out + into + unit.stay)
        inside += rough_g(out, into) + rough_g(out + into, unit.stay)
        diluted = rough_g(lumped.weights[other], unit.weight) * (1.0 - RELATIVE_ERROR)
        gained = upper_bound(packing, outside, n_words) + inside * (1.0 + RELATIVE_ERROR)
        profile.ceilings[t] = gained - 2.0 * diluted if other != home else -np.inf
    return unit.n_connected
