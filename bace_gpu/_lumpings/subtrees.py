"""What refinement moves, and its counts with each macrostate.

A unit is a microstate, or the part of a subtree that lies in one macrostate. It has no counts of
its own: its profile is summed from its members whenever it is wanted. Few units ever move, so with
few macrostates it pays to keep each microstate's profile in a table, and to mend that after a move.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._compiled import compressed, inner
from .._compiled.aliases import Pointer, Record
from .._compiled.exact import PADDING
from .._data.counts import is_whole, row_sums
from .cuts import apply_merges
from .joined_counts import joined_counts

Links = tuple[Pointer, Pointer, Pointer]  # each state's start, and their neighbours and amounts

_FRACTIONS = 16  # symmetrizing makes halves of whole counts, and those add exactly too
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
    is_exact: bool  # no sum of counts rounds, so the order in which they are added does not matter
    diagonal: Pointer
    joined: Pointer  # for each merge, the counts between its two states; only if `is_exact`
    labels: Pointer
    width: int  # of `table`'s halves; 0 if there is none
    table: Pointer  # (n, 2, width): the counts to each macrostate, then from each


class Units(NamedTuple):
    all: Pointer  # of type UNIT, in the order of their lowest microstates
    unit_of: Pointer  # for each microstate
    next_member: Pointer  # for each microstate, or -1
    first_part: Pointer  # for each subtree
    subtree_stays: Pointer  # for each subtree, the counts within it
    rivals: Pointer  # (units, RIVALS)


class Profile(NamedTuple):
    """One unit's counts with its own macrostate, which comes first, and with each connected one."""

    macrostates: Pointer
    outs: Pointer
    ins: Pointer
    sums: Pointer  # scratch, laid out as a row of the table; zeros between units
    is_listed: Pointer  # scratch, for each macrostate; likewise


def microstates_of(counts: sparse.csr_array, merges: NDArray[np.int32]) -> Microstates:
    """What all levels of a tree share. There is no table yet."""
    n, links = counts.shape[0], (compressed(counts), compressed(counts.tocsc()))
    weights = row_sums(counts)
    is_exact = bool(weights.sum() < 2**52 / _FRACTIONS) and is_whole(counts.data * _FRACTIONS)
    joined = joined_counts(counts, merges) if is_exact else np.empty(0)
    sums = weights, is_exact, counts.diagonal(), joined
    return Microstates(n, links, *sums, np.empty(n, np.int32), 0, np.empty(0))


def with_table(micro: Microstates, width: int) -> Microstates:
    """A table is used while summing its rows is quicker than walking the links."""
    _, targets, _ = micro.links[0]
    width = width if width * micro.n <= 2 * len(targets) else 0
    return micro._replace(width=width, table=np.zeros(2 * micro.n * width + PADDING))


def empty_units(n: int) -> Units:
    unit_of, next_member, first_part = np.empty((3, n), np.int32)
    rivals = np.empty(RIVALS * n, np.int32)
    return Units(np.empty(n, UNIT), unit_of, next_member, first_part, np.empty(n), rivals)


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
    unit_of, count = units.unit_of, 0
    cut(merges, micro.n, level, unit_of)
    for subtree in range(level):
        units.first_part[subtree], units.subtree_stays[subtree] = -1, 0.0
    for merge in range(micro.n - level if micro.is_exact else 0):
        units.subtree_stays[unit_of[merges[2 * merge]]] += micro.joined[merge]
    for state in range(micro.n):
        subtree = unit_of[state]
        units.subtree_stays[subtree] += micro.diagonal[state]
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
    if micro.is_exact:
        for subtree in range(level):
            _share_stays(micro, units, units.first_part[subtree], units.subtree_stays[subtree])
    else:
        for state in range(micro.n):
            units.all[unit_of[state]].stay += _counts_to(micro, units, state, unit_of[state])
    return count


@inner
def _counts_to(micro: Microstates, units: Units, state: int, index: int) -> float:
    """From a microstate to the members of a unit."""
    (starts, targets, amounts), total = micro.links[0], 0.0
    for link in range(starts[state], starts[state + 1]):
        total += amounts[link] * (units.unit_of[targets[link]] == index)
    return total


@inner
def _share_stays(micro: Microstates, units: Units, index: int, subtree_stay: float) -> None:
    """Only the parts of a subtree that is split need their links."""
    if units.all[index].sibling < 0:
        units.all[index].stay = subtree_stay
        return
    while index >= 0:
        unit = units.all[index]
        state = unit.first
        while state >= 0:
            unit.stay += _counts_to(micro, units, state, index)
            state = units.next_member[state]
        index = unit.sibling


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
