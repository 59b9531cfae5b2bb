"""The subtrees that refinement moves, and their counts with each macrostate.

A branch is a macrostate of a finer level of the tree. A subtree is those of a branch's microstates
that lie in one macrostate now; at the finest level, it is one microstate. Its profile is its counts
to and from each macrostate, which are summed from its microstates whenever they are wanted. Few
subtrees ever move, so with few macrostates a table keeps each microstate's profile.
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
RIVALS = 3  # the most macrostates that a subtree remembers as nearly as good as its own
SUBTREE = np.dtype(
    [
        ("stay", np.float64),  # the counts among its microstates
        ("weight", np.float64),
        ("size", np.int32),
        ("first", np.int32),  # one microstate; `Microstates.next_state` leads to the others
        ("sibling", np.int32),  # another subtree of the same branch, or -1
        ("n_rivals", np.int16),
        ("is_summed", np.bool_),  # `stay` was known from its branch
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
    subtree_of: Pointer
    next_state: Pointer  # in the same subtree, or -1
    width: int  # of `table`'s halves; 0 if there is none
    table: Pointer  # (n, 2, width): the counts to each macrostate, then from each


class Subtrees(NamedTuple):
    all: Pointer  # of type SUBTREE, in the order of their lowest microstates
    first_subtree: Pointer  # for each branch
    branch_stays: Pointer  # for each branch, the counts within it
    rivals: Pointer  # (subtrees, RIVALS)


class Profile(NamedTuple):
    """A subtree's counts with its own macrostate, which comes first, and with each linked one."""

    macrostates: Pointer
    outs: Pointer
    ins: Pointer
    sums: Pointer  # scratch, laid out as a row of the table; zeros between subtrees
    is_listed: Pointer  # scratch, for each macrostate; likewise


def microstates_of(counts: sparse.csr_array, merges: NDArray[np.int32]) -> Microstates:
    """What all levels of a tree share. There is no table yet."""
    n, links = counts.shape[0], (compressed(counts), compressed(counts.tocsc()))
    weights = row_sums(counts)
    is_exact = bool(weights.sum() < 2**52 / _FRACTIONS) and is_whole(counts.data * _FRACTIONS)
    joined = joined_counts(counts, merges) if is_exact else np.empty(0)
    sums = weights, is_exact, counts.diagonal(), joined
    labels, subtree_of, next_state = np.empty((3, n), np.int32)
    return Microstates(n, links, *sums, labels, subtree_of, next_state, 0, np.empty(0))


def with_table(micro: Microstates, width: int) -> Microstates:
    """A table is used while summing its rows is quicker than walking the links."""
    _, targets, _ = micro.links[0]
    width = width if width * micro.n <= 2 * len(targets) else 0
    return micro._replace(width=width, table=np.zeros(2 * micro.n * width + PADDING))


def empty_subtrees(n: int) -> Subtrees:
    rivals = np.empty(RIVALS * n, np.int32)
    return Subtrees(np.empty(n, SUBTREE), np.empty(n, np.int32), np.empty(n), rivals)


def empty_profile(width: int) -> Profile:
    kinds = np.int32, np.float64, np.float64, np.float64, np.uint8
    return Profile(*(np.zeros(2 * width + PADDING, kind) for kind in kinds))


@inner
def cut(merges: Pointer, n: int, k: int, labels: Pointer) -> None:
    for state in range(n):
        labels[state] = state
    apply_merges(merges, n - k, labels, n)


@inner
def form_subtrees(
    micro: Microstates, subtrees: Subtrees, merges: Pointer, level: int, lumping: Pointer
) -> int:
    """Split the branches of a level by `lumping`. Returns the number of subtrees."""
    subtree_of, count = micro.subtree_of, 0
    cut(merges, micro.n, level, subtree_of)
    for branch in range(level):
        subtrees.first_subtree[branch], subtrees.branch_stays[branch] = -1, 0.0
    for merge in range(micro.n - level if micro.is_exact else 0):
        subtrees.branch_stays[subtree_of[merges[2 * merge]]] += micro.joined[merge]
    for state in range(micro.n):
        branch = subtree_of[state]
        subtrees.branch_stays[branch] += micro.diagonal[state]
        index = subtrees.first_subtree[branch]
        while index >= 0 and lumping[subtrees.all[index].first] != lumping[state]:
            index = subtrees.all[index].sibling
        if index < 0:
            index, count = count, count + 1
            new = subtrees.all[index]
            new.stay, new.weight, new.size, new.first = 0.0, 0.0, 0, -1
            new.n_rivals, new.is_summed = 0, False
            new.sibling, subtrees.first_subtree[branch] = subtrees.first_subtree[branch], index
        subtree = subtrees.all[index]
        subtree_of[state], micro.next_state[state], subtree.first = index, subtree.first, state
        subtree.weight += micro.weights[state]
        subtree.size += 1
    for branch in range(level if micro.is_exact else 0):
        only = subtrees.all[subtrees.first_subtree[branch]]
        if only.sibling < 0:  # the branch is not split, so its links need not be walked
            only.stay, only.is_summed = subtrees.branch_stays[branch], True
    starts, targets, amounts = micro.links[0]
    for state in range(micro.n):
        subtree, within = subtrees.all[subtree_of[state]], 0.0
        if not subtree.is_summed:
            for link in range(starts[state], starts[state + 1]):
                within += amounts[link] * (subtree_of[targets[link]] == subtree_of[state])
            subtree.stay += within
    return count


@inner
def tabulate(micro: Microstates) -> None:
    """Fill the table of the microstates' profiles, if there is one."""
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
def relabel(micro: Microstates, subtree: Record, target: int, rounding: float) -> None:
    state, width = subtree.first, micro.width
    while state >= 0:
        source, micro.labels[state] = micro.labels[state], target
        for side in range(2 if width else 0):
            starts, neighbours, amounts = micro.links[side]
            for link in range(starts[state], starts[state + 1]):
                half = micro.table + (2 * neighbours[link] + 1 - side) * width
                half[source] -= amounts[link]
                half[target] += amounts[link]
                if 0.0 < abs(half[source]) < rounding:  # a rounding error is no link
                    half[source] = _recount(micro, 1 - side, neighbours[link], source)
        state = micro.next_state[state]


@inner
def _recount(micro: Microstates, side: int, state: int, macrostate: int) -> float:
    (starts, neighbours, amounts), total = micro.links[side], 0.0
    for link in range(starts[state], starts[state + 1]):
        if micro.labels[neighbours[link]] == macrostate:
            total += amounts[link]
    return total


@inner
def gather(micro: Microstates, subtree: Record, profile: Profile, width: int) -> int:
    """Fill in a subtree's profile, and return its length."""
    sums, listed, home = profile.sums, profile.macrostates, micro.labels[subtree.first]
    state, count = subtree.first, 1
    listed[0] = home
    if micro.width:
        while state >= 0:
            for column in range(2 * width):
                sums[column] += micro.table[2 * width * state + column]
            state = micro.next_state[state]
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
            state = micro.next_state[state]

    for column in range(home, 2 * width, width):  # both halves have the counts within the subtree
        sums[column] = sums[column] - subtree.stay if sums[column] > subtree.stay else 0.0
    for t in range(count):
        other = listed[t]
        profile.outs[t], profile.ins[t] = sums[other], sums[width + other]
        sums[other], sums[width + other], profile.is_listed[other] = 0.0, 0.0, 0
    return count
