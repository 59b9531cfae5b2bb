"""Scores under the classic rules, which add s_i s_c / n to every count.

The row of the state at hand is laid out once, and another's is then laid beside it.
"""

from typing import NamedTuple

import numpy as np

from ..._compiled import inner
from ..._compiled.aliases import Pointer
from ..._compiled.exact import PADDING, divergence
from .graph import ABSENT, Graph

_LEAST_LEFT = 1e-7  # of a sum, after terms are taken out of it; this leaves nine digits


class Prior(NamedTuple):
    n: float  # the size of the input matrix
    total_size: float
    sizes: Pointer  # unpruned microstates
    weights: Pointer  # with the pseudocounts, and the counts into states left out
    indices: Pointer  # the number by which a state is ranked


class RowPair(NamedTuple):
    """Two rows over the union of their columns. Place 0 stands for all other columns."""

    columns: Pointer
    sizes: Pointer
    first: Pointer  # with pseudocounts, once `add_pseudocounts` has run
    second: Pointer
    mine: Pointer  # scratch: the first row in some columns,
    theirs: Pointer  # the second,
    bare: Pointer  # and the second's pseudocounts
    total: Pointer  # one number, the first row's sum, once there is a baseline
    baselines: Pointer  # by size: the first row's score against such pseudocounts, or -1


def empty_rows(n: int) -> RowPair:
    sizes, first, second, mine, theirs, bare, total = np.zeros((7, n + 2 + PADDING))
    columns, baselines = np.zeros(n + 2, np.int32), np.full(n + 1, -1.0)
    return RowPair(columns, sizes, first, second, mine, theirs, bare, total, baselines)


@inner
def add_row(graph: Graph, prior: Prior, rows: RowPair, row: Pointer, i: int, width: int) -> int:
    """Add a state's counts to `row`, giving new columns the places from `width` on."""
    state = graph.states[i]
    for k in range(state.start, state.start + state.n_out):
        column = graph.current[graph.links[k].state]
        is_new = graph.place[column] == ABSENT  # written as if it were, and kept only if so
        at = width if is_new else graph.place[column]
        rows.columns[width], rows.sizes[width] = column, prior.sizes[column]
        graph.place[column] = at
        row[at] += graph.flows[k].out
        width += is_new
    return width


@inner
def add_pseudocounts(
    prior: Prior, rows: RowPair, row: Pointer, i: int, start: int, end: int
) -> None:
    share = prior.sizes[i] / prior.n
    for k in range(start, end):
        row[k] += share * rows.sizes[k]


@inner
def forget(graph: Graph, rows: RowPair, start: int, end: int) -> None:
    for k in range(start, end):
        graph.place[rows.columns[k]], rows.first[k] = ABSENT, 0.0


@inner
def score_pair(
    graph: Graph, prior: Prior, rows: RowPair, state: int, other: int, width: int
) -> float:
    """The score of two states, the first of which fills `width` places of `rows`."""
    score = -1.0
    if width > 4 * (graph.states[other].n_out + 8):
        score = _score_by_baseline(graph, prior, rows, state, other, width)
    if score < 0.0:
        score = _score_by_columns(graph, prior, rows, state, other, width)
    return score


@inner
def _terms(first: Pointer, second: Pointer, length: int, u: float, v: float) -> float:
    return divergence(first, second, length, u, v)  # compiled once, and not at each use


@inner
def _lump_the_rest(prior: Prior, rows: RowPair, state: int, end: int) -> None:
    """The terms are homogeneous, so the columns that are empty in both rows count as one."""
    rest = np.int64(prior.total_size)
    for k in range(1, end):
        rest -= np.int64(rows.sizes[k])
    rows.sizes[0], rows.first[0] = rest, prior.sizes[state] / prior.n * rest


@inner
def _score_by_columns(
    graph: Graph, prior: Prior, rows: RowPair, state: int, other: int, width: int
) -> float:
    union = add_row(graph, prior, rows, rows.second, other, width)
    _lump_the_rest(prior, rows, state, union)
    add_pseudocounts(prior, rows, rows.first, state, width, union)
    add_pseudocounts(prior, rows, rows.second, other, np.int64(0), union)
    score = _terms(rows.first, rows.second, union, prior.weights[state], prior.weights[other])
    forget(graph, rows, width, union)
    for k in range(union):
        rows.second[k] = 0.0
    return score


@inner
def _score_by_baseline(
    graph: Graph, prior: Prior, rows: RowPair, state: int, other: int, width: int
) -> float:
    """For a hub and a short row, in the time of the short one; -1 if too many digits are lost.

    The score is taken as if the short row had only its pseudocounts, and then the terms of its own
    columns are exchanged for the true ones.
    """
    u, v, share = prior.weights[state], prior.weights[other], prior.sizes[other] / prior.n
    baseline = _baseline(prior, rows, state, other, width)
    union = add_row(graph, prior, rows, rows.second, other, width)
    add_pseudocounts(prior, rows, rows.first, state, width, union)
    short, length = graph.states[other], 0
    for k in range(short.start, short.start + short.n_out):
        at = graph.place[graph.current[graph.links[k].state]]
        if rows.second[at] > 0.0:
            rows.mine[length], rows.bare[length] = rows.first[at], share * rows.sizes[at]
            rows.theirs[length] = rows.second[at] + rows.bare[length]
            rows.second[at] = 0.0
            length += 1
    forget(graph, rows, width, union)
    score = baseline - _terms(rows.mine, rows.bare, length, u, v)
    score += _terms(rows.mine, rows.theirs, length, u, v)
    return score if score > _LEAST_LEFT * baseline else -1.0


@inner
def _baseline(prior: Prior, rows: RowPair, state: int, other: int, width: int) -> float:
    """The score of the first row against the bare pseudocounts of another state.

    It is their score with their own sums for weights, which is the same for all states of one size,
    plus one term for those sums and the true weights.
    """
    size, share = np.int64(prior.sizes[other]), prior.sizes[other] / prior.n
    bare_total = share * prior.total_size
    if rows.baselines[size] < 0.0:
        _lump_the_rest(prior, rows, state, width)
        summed = 0.0
        for k in range(width):
            rows.bare[k] = share * rows.sizes[k]
            summed += rows.first[k]
        rows.baselines[size] = _terms(rows.first, rows.bare, width, summed, bare_total)
        rows.total[0] = summed
    rows.bare[0] = bare_total
    sums = _terms(rows.total, rows.bare, np.int64(1), prior.weights[state], prior.weights[other])
    return rows.baselines[size] + sums
