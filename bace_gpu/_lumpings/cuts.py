"""Cutting all the trees of a batch at a level, which gives a row of labels for each tree."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, warn
from .._base.machine import require_memory
from .._base.threads import map_ahead
from .._trees.tree import Tree
from ._compiled_or_plain import Pointer, as_pointers, compiled, inner

_LABELS_PER_CHUNK = 1 << 17  # about a millisecond's work; less is not worth a thread


class Totals(NamedTuple):
    """For each state, over some trees."""

    populations: NDArray[np.float64]  # the sum of its shares of their counts
    holders: NDArray[np.int64]  # how many keep it


class Forest:
    """Trees over the same microstates, each cut once at the finest level that will be asked for.

    Attributes
    ----------
    states : the input's numbers of the states that some tree keeps, rising. These are the columns
        of all lumpings.
    """

    def __init__(self, trees: Sequence[Tree], finest: int, threads: int) -> None:
        if len(sizes := {tree.n_states for tree in trees}) > 1:
            raise InputError(
                f"the models have {min(sizes):,} to {max(sizes):,} states, and a vote needs the "
                "same microstates in all"
            )
        self._trees, self._threads, self.n_states = trees, threads, trees[0].n_states
        self.open_ended = any(tree.open_ended for tree in trees)
        self._most = np.array([tree.most for tree in trees], np.int64)
        self._fewest = np.array([tree.fewest for tree in trees], np.int64)
        self._totals: dict[bytes, Totals] = {}
        occurs = np.zeros(self.n_states, np.bool_)
        for chunk in self._chunks(np.arange(len(trees))):
            occurs[np.concatenate([tree.states for tree in chunk], dtype=np.intp)] = True
        self.states, self._column = np.flatnonzero(occurs), np.cumsum(occurs, dtype=np.int32) - 1

        count, n = len(trees), len(self.states)
        self._finest = np.clip(min(finest, n), self._fewest, self._most)
        n_merges = int((self._finest - self._fewest).max())
        task = f"a vote of {count:,} trees on {n:,} states"
        # These labels are most of a vote's memory. Two types only, since each is compiled anew.
        kind = np.dtype(np.int8 if self._finest.max() <= np.iinfo(np.int8).max else np.int32)
        n_bytes = count * (2 * n * kind.itemsize + 8 * n_merges)
        require_memory(n_bytes, task, "let a slice of the ensemble vote")
        self._labels: NDArray[np.signedinteger] = np.empty((count, n), kind)
        self._merges = np.empty((count, n_merges, 2), np.int32)  # the later ones, in those labels

        def cut_finest(start: int, end: int) -> None:
            chunk = trees[start:end]
            states = np.concatenate([tree.states for tree in chunk], dtype=np.int32)
            merges = np.concatenate([tree.merges.ravel() for tree in chunk], dtype=np.int32)
            levels = self._most, self._finest, self._fewest
            scratch = np.empty(n, np.int32)
            arrays = states, merges, self._column, levels, self._labels, self._merges, scratch
            _cut_finest(arrays, n, n_merges, start, end)

        in_chunks(cut_finest, count, 4 * n, threads)

    def having(self, k: int) -> NDArray[np.int64]:
        """The rows of the trees that have this level; warns if only some do."""
        rows, total = np.flatnonzero((self._fewest <= k) & (k <= self._most)), len(self._trees)
        if 0 < len(rows) < total:
            warn(f"only {len(rows):,} of the {total:,} trees can be cut at {k} states")
        return rows

    def cut(self, rows: NDArray[np.int64], k: int) -> NDArray[np.signedinteger]:
        """A row of labels for each of these trees, which have the level; -1 for states not held."""
        n, n_merges = len(self.states), self._merges.shape[1]
        lumpings = np.empty((len(rows), n), self._labels.dtype)

        def cut_coarser(start: int, end: int) -> None:
            scratch = np.empty(n + 1, np.int32)
            arrays = self._labels, self._merges, self._finest, rows, lumpings, scratch
            _cut_coarser(arrays, n, n_merges, k, start, end)

        in_chunks(cut_coarser, len(rows), n, self._threads)
        return lumpings

    def totals(self, rows: NDArray[np.int64]) -> Totals:
        """Over these trees. Most levels have the same ones, so the answer is kept."""
        if (key := rows.tobytes()) not in self._totals:
            n = len(self.states)
            populations, holders = np.zeros(n), np.zeros(n, np.int64)
            for chunk in self._chunks(rows):
                shares = [tree.weights / max(np.add.reduce(tree.weights), 1e-30) for tree in chunk]
                states = np.concatenate([tree.states for tree in chunk], dtype=np.intp)
                columns = self._column.take(states).astype(np.intp)
                populations += np.bincount(columns, np.concatenate(shares), n)
                holders += np.bincount(columns, minlength=n)
            self._totals[key] = Totals(populations, holders)
        return self._totals[key]

    def _chunks(self, rows: NDArray[np.int64]) -> Iterator[list[Tree]]:
        """So few trees at a time that their arrays, joined, stay in the CPU's cache."""
        step = max(1, _LABELS_PER_CHUNK // (4 * int(self._most.max())))
        for start in range(0, len(rows), step):
            yield [self._trees[row] for row in rows[start : start + step].tolist()]


def in_chunks(work: Callable[[int, int], object], count: int, cost: int, threads: int) -> None:
    """Call `work(start, end)` to cover `count` items, each of which costs `cost` labels' work."""
    n_chunks = min(count, -(-count * cost // _LABELS_PER_CHUNK))
    # Two chunks a thread even out the load; only long ones are split further.
    n_chunks = max(1, min(n_chunks, max(2 * threads, n_chunks // 4)))
    chunks = pairwise(count * chunk // n_chunks for chunk in range(n_chunks + 1))
    if n_chunks == 1 or threads == 1:
        list(starmap(work, chunks))
    else:
        list(map_ahead(lambda ends: work(*ends), chunks, threads))


@compiled
def _cut_finest(arrays: tuple[object, ...], n: int, room: int, start: int, end: int) -> None:
    states, merges, column, levels, all_labels, all_later, labels = as_pointers(arrays)
    most, finest, fewest = levels
    for row in range(start, end):
        later = all_later + 2 * row * room
        for state in range(n):
            labels[state] = -1
        for place in range(most[row]):
            labels[column[states[place]]] = column[states[place]]
        n_earlier, n_merges = most[row] - finest[row], most[row] - fewest[row]
        for place in range(2 * n_merges):
            merges[place] = column[merges[place]]
        apply_merges(merges, n_earlier, labels, n)
        for state in range(n):
            all_labels[row * n + state] = labels[state]
        for place in range(2 * (n_merges - n_earlier)):
            later[place] = labels[merges[2 * n_earlier + place]]
        states, merges = states + most[row], merges + 2 * n_merges


@compiled
def _cut_coarser(
    arrays: tuple[object, ...], n: int, room: int, k: int, start: int, end: int
) -> None:
    all_labels, all_later, finest, rows, lumpings, scratch = as_pointers(arrays)
    scratch[0], coarse = -1, scratch + 1  # so that the label -1 stays
    for index in range(start, end):
        row = rows[index]
        for label in range(finest[row]):
            coarse[label] = label
        apply_merges(all_later + 2 * row * room, finest[row] - k, coarse, finest[row])
        for state in range(n):
            lumpings[index * n + state] = scratch[all_labels[row * n + state] + 1]


@inner
def apply_merges(merges: Pointer, steps: int, labels: Pointer, n: int) -> None:
    """Label the states after a tree's first merges. Each label starts as its index, or -1."""
    for step in range(steps):
        labels[merges[2 * step + 1]] = merges[2 * step]
    count = 0
    for state in range(n):
        joined = labels[state]
        if joined == state:
            labels[state] = count
            count += 1
        elif joined >= 0:  # a lower state, which has its label already
            labels[state] = labels[joined]
