"""The exact score of a pair, with the columns as they were when its later state was made.

One row is spread out once, and each score then costs only the other row's length. That matters
for a hub, whose thousands of neighbours may all tie.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.types import float32, float64

from ..._compiled import inner
from ..._compiled.aliases import Pointer, Record
from ..._compiled.exact import PADDING, divergence, split_sum
from ..._compiled.intrinsics import emitted
from ..._compiled.lanes import F32, Lanes
from .. import SMALLEST_SCORE, ZERO_SCORE
from .graph import Graph


class SharedColumns(NamedTuple):
    """Scratch for the columns that two rows share."""

    spread: Pointer  # the spread row, by place
    folded: Pointer  # the other row, likewise; zeros between calls
    places: Pointer  # of the other row's links
    mine: Pointer
    theirs: Pointer


def empty_columns(n: int) -> SharedColumns:
    spread, folded, mine, theirs = np.zeros((4, n + 2 + PADDING))
    # The place before the first, which is ABSENT, stands for the columns that the spread row lacks.
    return SharedColumns(spread[1:], folded[1:], np.zeros(n, np.int32), mine, theirs)


def lanes_rounded(score: Lanes, weight: Lanes) -> Lanes:
    """Scores as they are ranked. This never reverses an order, so it keeps a bound a bound."""
    zero = (weight * ZERO_SCORE).maximum(SMALLEST_SCORE)
    return score.where(score.compare(">", zero), 0.0).cast("fptrunc", F32)


@emitted(float32, float64, float64)
def rounded(builder: ir.IRBuilder, score: ir.Value, weight: ir.Value) -> ir.Value:
    one = lanes_rounded(Lanes.spread(builder, score, 1), Lanes.spread(builder, weight, 1))
    return one.reduce(Lanes.__add__)


@inner
def spread_row(graph: Graph, columns: SharedColumns, state: Record) -> tuple[float, float]:
    """Put a row into `place` and `spread`, and return its sum as a high and a low part."""
    links, flows = graph.links + state.start, graph.flows + state.start
    for k in range(state.n_out):
        graph.place[links[k].state], columns.spread[k] = k, flows[k].out
    return split_sum(columns.spread, state.n_out, state.weight)


@inner
def _as_of(past: Pointer, column: int, time: int) -> int:
    """The state that a column belonged to at that time."""
    while past[column].merged_at <= time:
        column = past[column].merged_into
    return column


@inner
def exact_score(
    graph: Graph,
    columns: SharedColumns,
    weight: float,
    total: tuple[float, float],
    other: Record,
    time: int,
) -> np.float32:
    """Of the spread row, which has this weight and total, and another state."""
    if weight == 0.0 or other.weight == 0.0:
        return np.float32(0.0)
    spread, folded, places, mine, theirs = columns
    links, flows = graph.links + other.start, graph.flows + other.start
    for k in range(other.n_out):
        places[k] = place = graph.place[_as_of(graph.past, links[k].state, time)]
        folded[place] += flows[k].out

    length = 0
    for k in range(other.n_out):  # each place with a count, once
        place = places[k]
        count = folded[place]
        mine[length], theirs[length] = spread[place], count
        folded[place] = 0.0
        length += count > 0.0
    # The terms are homogeneous, so the columns that only the spread row has count as one.
    high, low = split_sum(mine, length, weight)
    rest = (total[0] - high) + (total[1] - low)
    mine[length] = rest if rest > 0.0 else 0.0
    theirs[length] = 0.0
    score = divergence(mine, theirs, length + 1, weight, other.weight)
    return rounded(score, weight + other.weight)
