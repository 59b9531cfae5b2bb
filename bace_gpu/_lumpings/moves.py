"""The compiled heart of `refine`: moving units between macrostates.

Taken out of its macrostate, a unit goes to the connected one for which it has the highest affinity.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._compiled import compiled, inner
from .._compiled.aliases import Pointer
from .._compiled.pointers import as_pointers, move
from .affinity import Affinities, empty_affinities, exact_affinity, list_contenders
from .lumped import Lumped, clear, empty_lumped, evidence, fill, merge_down, shift
from .screen import Screen, copy_flows, empty_screen, stays_put
from .subtrees import (
    RIVALS,
    Microstates,
    Profile,
    Units,
    cut,
    empty_profile,
    empty_units,
    form_units,
    gather,
    relabel,
    tabulate,
    with_table,
)

# A rival is remembered if it trails by less than this many nats per square root of a count, the
# scale of sampling noise. That affects the time taken and which local optimum is found.
_CLOSE_CALL = 0.5
_LITTLE_LEFT = 0.3  # a round that adds no more than this share ends a level of subtrees


class Work(NamedTuple):
    micro: Microstates
    units: Units
    lumped: Lumped
    profile: Profile
    affinities: Affinities
    screen: Screen
    tolerance: float  # a gain far above rounding, so that moves cannot cycle


def search(
    micro: Microstates, total: float, merges: NDArray[np.int32], k: int, n_spare: int
) -> tuple[NDArray[np.int32], float]:
    """The best labels found for level k, and their gain; by a detour if `n_spare` is not 0."""
    n, width = micro.n, k + n_spare
    micro = with_table(micro, width)
    work = Work(
        micro,
        empty_units(n),
        empty_lumped(width),
        empty_profile(width),
        empty_affinities(width, total),
        empty_screen(micro),
        1e-13 * total * (1 + abs(math.log(total))),
    )
    start, best = np.empty((2, n), np.int32)
    scores = np.empty(width * width if n_spare else 0, np.float32)
    gain = _search((work, merges, start, best, scores), k, n_spare)
    return best, gain


@compiled
def _search(parts: tuple[object, ...], k: int, n_spare: int) -> float:
    """No single move can split one macrostate and join two others. So after the plain descent, a
    detour refines a level with a few more, merges those down by BACE, and refines again."""
    work, merges, start, best, scores = as_pointers(parts)
    micro, lumped, n = work.micro, work.lumped, work.micro.n
    best_gain = at_first = 0.0
    for descent in range(3 if n_spare else 1):
        level = k + n_spare if descent == 1 else k
        if descent < 2:
            cut(merges, n, level, micro.labels)
        elif not merge_down(lumped, micro, n_spare, scores):
            break
        if descent:
            clear(lumped)
        tabulate(micro)
        fill(lumped, micro)
        move(start, micro.labels, n)
        if descent == 0 and n_spare:
            at_first = evidence(lumped)

        gain = 0.0
        while level < n:  # ever smaller subtrees; at last, microstates
            level = 2 * level if 2 * level < n else n
            n_units = form_units(micro, work.units, merges, level, start)
            # A round is a full sweep, and then sweeps of the close calls until none moves.
            at_level, in_round, is_full = 0.0, 0.0, n_units > 0
            while True:
                gained = _sweep(work, n_units, is_full)
                at_level, in_round, is_full = at_level + gained, in_round + gained, gained == 0.0
                if is_full:
                    if in_round <= (0.0 if level == n else _LITTLE_LEFT * at_level):
                        break
                    in_round = 0.0
            gain += at_level

        if descent == 1:  # afresh, so that no rounding error passes for a connection
            clear(lumped)
            fill(lumped, micro)
        if descent == 2:
            gain = evidence(lumped) - at_first
        if descent == 0 or (descent == 2 and gain > best_gain + work.tolerance):
            best_gain = gain
            _renumber(micro.labels, n, best, start)
    return best_gain


@inner
def _renumber(labels: Pointer, n: int, result: Pointer, new_name: Pointer) -> None:
    """In the order of the lowest microstates."""
    count = 0
    for label in range(n):
        new_name[label] = -1
    for state in range(n):
        if new_name[labels[state]] < 0:
            new_name[labels[state]], count = count, count + 1
        result[state] = new_name[labels[state]]


@inner
def _sweep(work: Work, n_units: int, is_full: bool) -> float:
    """Offer each unit every connected macrostate, or only its rivals. Returns the gain."""
    micro, units, lumped, profile, found, screen, tolerance = work
    gain, listed, is_screened = 0.0, profile.macrostates, is_full and screen.width > 0
    if is_screened:
        copy_flows(screen, lumped)
    for index in range(n_units):
        unit, rivals = units.all[index], units.rivals + RIVALS * index
        if not (is_full or unit.n_rivals) or unit.size == lumped.sizes[micro.labels[unit.first]]:
            continue
        margin = _CLOSE_CALL * math.sqrt(unit.weight)
        if is_screened and stays_put(screen, micro, units, lumped, unit, margin):
            unit.n_rivals = 0
            continue
        count = gather(micro, units, unit, profile, lumped.width)
        if count == 1:
            unit.n_rivals = 0
            continue
        target = np.int64(0)  # a place in the profile, where the unit's own macrostate is first
        shift(lumped, profile, count, unit, target, np.int64(-1))
        if is_full:
            n_contenders = list_contenders(lumped, profile, count, unit, margin, found)
        else:
            n_contenders = 0
            for rival in range(unit.n_rivals):
                for t in range(1, count):
                    found.contenders[n_contenders] = t
                    n_contenders += listed[t] == rivals[rival]

        unit.n_rivals, here, best = 0, 0.0, 0.0
        if n_contenders:
            here = best = exact_affinity(lumped, profile, count, unit, target, found)
        for turn in range(n_contenders):
            place = found.contenders[turn]
            affinity = exact_affinity(lumped, profile, count, unit, place, found)
            if affinity > best + tolerance:
                place, target, affinity, best = target, place, best, affinity
            if affinity > best - margin and unit.n_rivals < RIVALS:
                rivals[unit.n_rivals] = listed[place]
                unit.n_rivals += 1
        shift(lumped, profile, count, unit, target, np.int64(1))
        if target:
            relabel(micro, units, unit, listed[target], tolerance)
            gain += best - here
            if is_screened:
                copy_flows(screen, lumped)
    return gain
