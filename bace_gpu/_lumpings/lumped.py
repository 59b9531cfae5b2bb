"""The counts between macrostates, as refinement changes them."""

from typing import NamedTuple

import numpy as np

from .._compiled import inner
from .._compiled.aliases import Pointer, Record
from .._compiled.exact import PADDING, g, sum_g, sum_xlogx
from .subtrees import Microstates, Profile


class Lumped(NamedTuple):
    width: int  # the most macrostates that there is room for; some may be empty
    flows: Pointer  # (width, width), with zeros on the diagonal
    stays: Pointer  # what the diagonal would hold
    weights: Pointer
    sizes: Pointer  # in microstates


def empty_lumped(width: int) -> Lumped:
    flows, stays, weights = (np.zeros(size + PADDING) for size in (width * width, width, width))
    return Lumped(width, flows, stays, weights, np.zeros(width, np.int64))


@inner
def clear(lumped: Lumped) -> None:
    for cell in range(lumped.width * lumped.width):
        lumped.flows[cell] = 0.0
    for macrostate in range(lumped.width):
        lumped.weights[macrostate], lumped.sizes[macrostate] = 0.0, 0


@inner
def fill(lumped: Lumped, micro: Microstates) -> None:
    """Sum the microstates' counts by their labels, into what is clear. The table is up to date."""
    (starts, targets, amounts), labels, width = micro.links[0], micro.labels, lumped.width
    for state in range(micro.n):
        row = lumped.flows + labels[state] * width
        if micro.is_exact and micro.width:
            for other in range(width):
                row[other] += micro.table[2 * width * state + other]
        else:
            for link in range(starts[state], starts[state + 1]):
                row[labels[targets[link]]] += amounts[link]
        lumped.weights[labels[state]] += micro.weights[state]
        lumped.sizes[labels[state]] += 1
    for macrostate in range(width):
        lumped.stays[macrostate] = lumped.flows[macrostate * width + macrostate]
        lumped.flows[macrostate * width + macrostate] = 0.0


@inner
def evidence(lumped: Lumped) -> float:
    """The approximate log evidence, less the microstates' term, which no lumping changes."""
    width = lumped.width
    between = sum_xlogx(lumped.flows, width * width) + sum_xlogx(lumped.stays, width)
    return between - 2.0 * sum_xlogx(lumped.weights, width)


@inner
def shift(
    lumped: Lumped, profile: Profile, count: int, subtree: Record, place: int, sign: int
) -> None:
    """Put a subtree into the macrostate at a place of its profile (sign 1), or take it out (-1)."""
    flows, width, home = lumped.flows, lumped.width, profile.macrostates[place]
    for t in range(count):
        if t != place:
            other = profile.macrostates[t]
            _add(flows + home * width + other, sign * profile.outs[t])
            _add(flows + other * width + home, sign * profile.ins[t])
    _add(lumped.stays + home, sign * (profile.outs[place] + profile.ins[place] + subtree.stay))
    _add(lumped.weights + home, sign * subtree.weight)
    lumped.sizes[home] += sign * subtree.size


@inner
def _add(cell: Pointer, amount: float) -> None:
    """Taking fractional counts out again can leave a rounding error below zero."""
    total = cell[0] + amount
    cell[0] = total if total > 0.0 else 0.0


@inner
def merge_down(lumped: Lumped, micro: Microstates, n_merges: int, scores: Pointer) -> bool:
    """Join macrostates by BACE's rules, in the microstates' labels. This spoils `lumped`.

    False if too few are connected. `scores` is scratch, in the shape of the flows.
    """
    flows, weights, width, kept = lumped.flows, lumped.weights, lumped.width, -1
    for i in range(width):
        flows[i * width + i] = lumped.stays[i]
    for _ in range(n_merges):
        lowest, first, second = np.inf, -1, -1
        for i in range(width):
            for j in range(i + 1, width):
                if flows[i * width + j] + flows[j * width + i] == 0.0:
                    continue
                is_touched = (kept == i) | (kept == j)
                if kept < 0 or is_touched:  # the others keep their scores
                    shared = sum_g(flows + i * width, flows + j * width, width)
                    scores[i * width + j] = g(weights[i], weights[j]) - shared
                if scores[i * width + j] < lowest:
                    lowest, first, second = scores[i * width + j], i, j
        if first < 0:
            return False
        _pour(flows + second * width, flows + first * width, width, np.int64(1))  # the rows
        _pour(flows + second, flows + first, width, width)  # the columns
        weights[first], kept = weights[first] + weights[second], first
        for state in range(micro.n):
            if micro.labels[state] == second:
                micro.labels[state] = first
    return True


@inner
def _pour(source: Pointer, target: Pointer, length: int, stride: int) -> None:
    for cell in range(0, length * stride, stride):
        source[cell], target[cell] = 0.0, target[cell] + source[cell]
