"""Refinement's search: moving subtrees between macrostates while that raises the evidence.

A subtree is taken out of its macrostate, and put into the linked one where the evidence gains most.
Its rivals are the macrostates that came close; between full sweeps, only those are tried again.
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
    Subtrees,
    cut,
    empty_profile,
    empty_subtrees,
    form_subtrees,
    gather,
    relabel,
    tabulate,
    with_table,
)

# A rival is remembered if it trails by less than this many nats per square root of a count, the
# scale of sampling noise. That affects the time taken and which local optimum is found.
_RIVAL_MARGIN = 0.5
_LITTLE_LEFT = 0.3  # a round that adds no more than this share ends a level of subtrees


class SearchState(NamedTuple):
    micro: Microstates
    subtrees: Subtrees
    lumped: Lumped
    profile: Profile
    affinities: Affinities
    screen: Screen
    tolerance: float  # a gain far above rounding, so that moves cannot cycle


def search(
    micro: Microstates, total: float, merges: NDArray[np.int32], k: int, n_spare: int
) -> tuple[NDArray[np.int32], float]:
    """The best labels found for level k, and their gain. A detour adds `n_spare` macrostates."""
    n, width = micro.n, k + n_spare
    micro = with_table(micro, width)
    current = SearchState(
        micro,
        empty_subtrees(n),
        empty_lumped(width),
        empty_profile(width),
        empty_affinities(width, total),
        empty_screen(micro),
        1e-13 * total * (1 + abs(math.log(total))),
    )
    start, best = np.empty((2, n), np.int32)
    scores = np.empty(width * width if n_spare else 0, np.float32)
    gain = _search((current, merges, start, best, scores), k, n_spare)
    return best, gain


@compiled
def _search(arrays: tuple[object, ...], k: int, n_spare: int) -> float:
    """No single move can split one macrostate and join two others. So after the plain descent, a
    detour refines a level with a few more, merges those down by BACE, and refines again."""
    current, merges, start, best, scores = as_pointers(arrays)
    micro, lumped, n = current.micro, current.lumped, current.micro.n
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
            n_subtrees = form_subtrees(micro, current.subtrees, merges, level, start)
            # A round is a full sweep, and then sweeps of the rivals until none moves.
            at_level, in_round, is_full = 0.0, 0.0, n_subtrees > 0
            while True:
                gained = _sweep(current, n_subtrees, is_full)
                at_level, in_round, is_full = at_level + gained, in_round + gained, gained == 0.0
                if is_full:
                    if in_round <= (0.0 if level == n else _LITTLE_LEFT * at_level):
                        break
                    in_round = 0.0
            gain += at_level

        if descent == 1:  # sum afresh, so that no rounding error is taken for a link
            clear(lumped)
            fill(lumped, micro)
        if descent == 2:
            gain = evidence(lumped) - at_first
        if descent == 0 or (descent == 2 and gain > best_gain + current.tolerance):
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
def _sweep(current: SearchState, n_subtrees: int, is_full: bool) -> float:
    """Offer each subtree every connected macrostate, or only its rivals. Returns the gain."""
    micro, subtrees, lumped, profile, found, screen, tolerance = current
    gain, listed, is_screened = 0.0, profile.macrostates, is_full and screen.width > 0
    if is_screened:
        copy_flows(screen, lumped)
    for index in range(n_subtrees):
        subtree, rivals = subtrees.all[index], subtrees.rivals + RIVALS * index
        if not (is_full or subtree.n_rivals):
            continue
        if subtree.size == lumped.sizes[micro.labels[subtree.first]]:  # it would leave none behind
            continue
        margin = _RIVAL_MARGIN * math.sqrt(subtree.weight)
        if is_screened and stays_put(screen, micro, lumped, subtree, margin):
            subtree.n_rivals = 0
            continue
        count = gather(micro, subtree, profile, lumped.width)
        if count == 1:
            subtree.n_rivals = 0
            continue
        target = np.int64(0)  # a place in the profile, where the subtree's own macrostate is first
        shift(lumped, profile, count, subtree, target, np.int64(-1))
        if is_full:
            n_contenders = list_contenders(lumped, profile, count, subtree, margin, found)
        else:
            n_contenders = 0
            for rival in range(subtree.n_rivals):
                for t in range(1, count):
                    found.contenders[n_contenders] = t
                    n_contenders += listed[t] == rivals[rival]

        subtree.n_rivals, here, best = 0, 0.0, 0.0
        if n_contenders:
            here = best = exact_affinity(lumped, profile, count, subtree, target, found)
        for turn in range(n_contenders):
            place = found.contenders[turn]
            affinity = exact_affinity(lumped, profile, count, subtree, place, found)
            if affinity > best + tolerance:
                place, target, affinity, best = target, place, best, affinity
            if affinity > best - margin and subtree.n_rivals < RIVALS:
                rivals[subtree.n_rivals] = listed[place]
                subtree.n_rivals += 1
        shift(lumped, profile, count, subtree, target, np.int64(1))
        if target:
            relabel(micro, subtree, listed[target], tolerance)
            gain += best - here
            if is_screened:
                copy_flows(screen, lumped)
    return gain
