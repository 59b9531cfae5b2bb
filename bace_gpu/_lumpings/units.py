"""What refinement moves, and its counts with each macrostate.

A unit is a microstate, or the part of a subtree that lies in one macrostate. It has no counts of
its own: its profile is summed from its members whenever it is wanted. Few units ever move, so with
few macrostates it pays to keep each microstate's profile in a table, and to mend that after a move.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._compiled import compressed, inner
from .._compiled.aliases import Pointer, Record
from .._compiled.exact import PADDING
from .._data.counts import row_sums
from .cuts import apply_merges

Links = tuple[Pointer, Pointer, Pointer]  # each state's start, and their neighbours and amounts

RIVALS = 3  # the most macrostates that a unit remembers as close calls
UNIT = np.dtype(
    [
        ("stay", np.float64),  # the counts among its members
        ("weight", np.float64),
        ("size", np.int32),
        ("first", np.int32),  # one member; `Units.next_member` leads to the others
        ("sibling", np.int32),  # another part of the same subtree, or -1
        ("n_rivals", np.int32),
    ],
    align=True,
)


class Microstates(NamedTuple):
    n: int
    links: tuple[Links, Links]  # out of each state, then into it
    weights: Pointer
    labels: Pointer
    width: int  # of `table`'s halves; 0 if there is none
    table: Pointer  # (n, 2, width): the counts to each macrostate, then from each


class Units(NamedTuple):
    all: Pointer  # of type UNIT, in the order of their lowest microstates
    unit_of: Pointer  # for each microstate
    next_member: Pointer  # for each microstate, or -1
    first_part: Pointer  # for each subtree
    rivals: Pointer  # (units, RIVALS)


class Profile(NamedTuple):
    """One unit's counts with its own macrostate, which comes first, and with each connected one."""

    macrostates: Pointer
    outs: Pointer
    ins: Pointer
    sums: Pointer  # scratch, laid out as a row of the table; zeros between units
    is_listed: Pointer  # scratch, for each macrostate; likewise


def microstates_of(counts: sparse.csr_array, width: int) -> Microstates:
    n, links = counts.shape[0], (compressed(counts), compressed(counts.tocsc()))
    # A table is used while summing its rows is quicker than walking the links.
    width = width if width * n <= 2 * counts.nnz else 0
    weights = np.ascontiguousarray(row_sums(counts), np.float64)
    return Microstates(n, links, weights, np.empty(n, np.int32), width, np.empty(2 * n * width))


def empty_units(n: int) -> Units:
    return Units(np.empty(n, UNIT), *(np.empty(size, np.int32) for size in (n, n, n, RIVALS * n)))


def empty_profile(width: int) -> Profile:
    kinds = np.int32, np.float64, np.float64, np.float64, np.uint8
    return Profile(*(np.zeros(2 * width + PADDING, kind) for kind in kinds))


@inner
def cut(merges: Pointer, n: int, k: int, labels: Pointer) -> None:
    for state in range(n):
        labels[state] = state
    apply_merges(merges, n - k, labels, n)


@inner
def form_units(
    micro: Microstates, units: Units, merges: Pointer, level: int, lumping: Pointer
) -> int:
    """Split the subtrees of a level by `lumping`. Returns the number of parts."""
    (starts, targets, amounts), unit_of, count = micro.links[0], units.unit_of, 0
    cut(merges, micro.n, level, unit_of)
    for subtree in range(level):
        units.first_part[subtree] = -1
    for state in range(micro.n):
        subtree = unit_of[state]
        index = units.first_part[subtree]
        while index >= 0 and lumping[units.all[index].first] != lumping[state]:
            index = units.all[index].sibling
        if index < 0:
            index, count = count, count + 1
            new = units.all[index]
            new.stay, new.weight, new.size, new.first, new.n_rivals = 0.0, 0.0, 0, -1, 0
            new.sibling, units.first_part[subtree] = units.first_part[subtree], index
        unit = units.all[index]
        unit_of[state], units.next_member[state], unit.first = index, unit.first, state
        unit.weight += micro.weights[state]
        unit.size += 1
    for state in range(micro.n):
        index, stay = unit_of[state], 0.0
        for link in range(starts[state], starts[state + 1]):
            stay += amounts[link] * (unit_of[targets[link]] == index)
        units.all[index].stay += stay
    return count


@inner
def tabulate(micro: Microstates) -> None:
    (starts, targets, amounts), labels, width = micro.links[0], micro.labels, micro.width
    for cell in range(2 * micro.n * width):
        micro.table[cell] = 0.0
    for state in range(micro.n if width else 0):
        to_macrostates = micro.table + 2 * width * state
        from_home = micro.table + width + labels[state]
        for link in range(starts[state], starts[state + 1]):
            to_macrostates[labels[targets[link]]] += amounts[link]
            from_home[2 * width * targets[link]] += amounts[link]


@inner
def relabel(micro: Microstates, units: Units, unit: Record, target: int, rounding: float) -> None:
    state, width = unit.first, micro.width
    while state >= 0:
        source, micro.labels[state] = micro.labels[state], target
        for side in range(2 if width else 0):
            starts, neighbours, amounts = micro.links[side]
            for link in range(starts[state], starts[state + 1]):
                half = micro.table + (2 * neighbours[link] + 1 - side) * width
                half[source] -= amounts[link]
                half[target] += amounts[link]
                if 0.0 < abs(half[source]) < rounding:  # it must not pass for a connection
                    half[source] = _recount(micro, 1 - side, neighbours[link], source)
        state = units.next_member[state]


@inner
def _recount(micro: Microstates, side: int, state: int, macrostate: int) -> float:
    (starts, neighbours, amounts), total = micro.links[side], 0.0
    for link in range(starts[state], starts[state + 1]):
        if micro.labels[neighbours[link]] == macrostate:
            total += amounts[link]
    return total


@inner
def gather(micro: Microstates, units: Units, unit: Record, profile: Profile, width: int) -> int:
    """Fill in a unit's profile, and return its length."""
    sums, listed, home = profile.sums, profile.macrostates, micro.labels[unit.first]
    state, count = unit.first, 1
    listed[0] = home
    if micro.width:
        while state >= 0:
            for column in range(2 * width):
                sums[column] += micro.table[2 * width * state + column]
            state = units.next_member[state]
        for other in range(width):
            listed[count] = other
            count += (other != home) & (sums[other] + sums[width + other] > 0.0)
    else:
        profile.is_listed[home] = 1
        while state >= 0:
            for side in range(2):
                starts, neighbours, amounts = micro.links[side]
                for link in range(starts[state], starts[state + 1]):
                    other = listed[count] = micro.labels[neighbours[link]]
                    sums[side * width + other] += amounts[link]
                    count += not profile.is_listed[other]
                    profile.is_listed[other] = 1
            state = units.next_member[state]

    for column in range(home, 2 * width, width):  # both halves have the counts within the unit
        sums[column] = sums[column] - unit.stay if sums[column] > unit.stay else 0.0
    for t in range(count):
        other = listed[t]
        profile.outs[t], profile.ins[t] = sums[other], sums[width + other]
        sums[other], sums[width + other], profile.is_listed[other] = 0.0, 0.0, 0
    return count
