"""Connected pieces by union-find, which unlike SciPy's search lets other threads run."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import compiled, compressed, inner
from .aliases import Pointer
from .pointers import as_pointers


def connected_pieces(counts: sparse.csr_array) -> NDArray[np.int64]:
    """For each state, the lowest state of its piece."""
    return _pieces(*compressed(counts)[:2])


class Piece(NamedTuple):
    counts: sparse.csr_array  # among its states
    states: NDArray[np.int32]
    weights: NDArray[np.float64]
    n_dropped: int  # states that have counts, in or out, and are not in the piece
    all_counts: float


def keep_piece(
    starts: NDArray[np.int64],
    targets: NDArray[np.int32],
    values: NDArray[np.float64],
    keep_all: bool,
) -> Piece:
    """The heaviest piece, or all, of a CSR matrix with stored zeros. `values` is used up."""
    n = len(starts) - 1
    ends, columns = np.zeros(n + 1, np.int64), np.empty_like(targets)
    weights, seen = np.empty(n), np.zeros(n, np.bool_)
    all_counts = _drop_zeros((starts, targets, values, ends, columns, weights, seen), n)
    kept = seen
    if not keep_all:
        piece = _pieces(ends, columns)
        kept = piece == np.bincount(piece, weights).argmax()  # the first has the lowest state
    states = np.flatnonzero(kept).astype(np.int32)
    if len(states) < n:
        _renumber((states, np.empty(n, np.int32), ends, columns, values), len(states))
    size, n_entries = len(states), ends[len(states)]
    ends = ends[: size + 1].astype(np.int32 if n_entries < 2**31 else np.int64)
    counts = sparse.csr_array((values[:n_entries], columns[:n_entries], ends), shape=(size, size))
    return Piece(counts, states, weights[states], int(np.count_nonzero(seen)) - size, all_counts)


def _pieces(starts: NDArray[np.int64], targets: NDArray[np.int32]) -> NDArray[np.int64]:
    piece = np.arange(len(starts) - 1, dtype=np.int64)
    _join((starts, targets, piece), len(piece))
    return piece


@compiled
def _drop_zeros(arrays: tuple[Pointer, ...], n: int) -> float:
    """Also sums the rows and marks the states that occur. Returns the sum of all."""
    starts, targets, values, ends, columns, weights, seen = as_pointers(arrays)
    end, total = 0, 0.0
    for i in range(n):
        weight = 0.0
        for p in range(starts[i], starts[i + 1]):  # zeros come at random, so there is no branch
            value = values[p]
            values[end], columns[end] = value, targets[p]
            end += value > 0
            weight += value
        ends[i + 1], weights[i], seen[i] = end, weight, weight > 0
        total += weight
    for p in range(end):
        seen[columns[p]] = True
    return total


@compiled
def _renumber(arrays: tuple[Pointer, ...], n_kept: int) -> None:
    """Keep the rows of some states, in place. No entry may lead from them to another state."""
    states, numbers, ends, columns, values = as_pointers(arrays)
    for number in range(n_kept):
        numbers[states[number]] = number
    end = 0
    for number in range(n_kept):
        first, last = ends[states[number]], ends[states[number] + 1]
        ends[number] = end
        for p in range(first, last):
            columns[end], values[end] = numbers[columns[p]], values[p]
            end += 1
    ends[n_kept] = end


@compiled
def _join(arrays: tuple[Pointer, ...], n: int) -> None:
    starts, targets, parent = as_pointers(arrays)
    for i in range(n):
        mine = _root(parent, i)
        for p in range(starts[i], starts[i + 1]):
            if parent[targets[p]] != mine:
                theirs = _root(parent, parent[targets[p]])
                lower = mine if mine < theirs else theirs
                parent[mine] = parent[theirs] = parent[targets[p]] = mine = lower
    for i in range(n):  # parents are lower, so theirs are final already
        parent[i] = parent[parent[i]]


@inner
def _root(parent: Pointer, state: int) -> int:
    while parent[state] != state:
        parent[state] = parent[parent[state]]
        state = parent[state]
    return state
