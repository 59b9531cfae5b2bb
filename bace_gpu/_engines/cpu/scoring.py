"""The exact score of a pair, with the columns as they were when its later state was made.

One row is spread out once, and each score then costs only the other row's length. That matters
for a hub, whose thousands of neighbours may all tie.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._compiled import inner
from ..._compiled.exact import PADDING, divergence
from .. import SMALLEST_SCORE, ZERO_SCORE
from .graph import Graph


class Columns(NamedTuple):
    """Scratch for the columns that two rows share."""

    places: Any
    mine: Any
    theirs: Any


def empty_columns(n: int) -> Columns:
    return Columns(np.zeros(n, np.int32), np.zeros(n + 2 + PADDING), np.zeros(n + 2 + PADDING))


@inner
def rounded(score: float, weight: float) -> np.float32:
    return np.float32(score if (score > ZERO_SCORE * weight) & (score > SMALLEST_SCORE) else 0.0)


@inner
def _coarse(count: float, weight: float) -> float:
    """A count's high part. Those of one row add exactly, and the rest is too small to round much,
    so that a sum of counts can be taken from the row's without loss."""
    return (count + 2.0 * weight) - 2.0 * weight


@inner
def spread_row(graph: Graph, state: Any) -> tuple[float, float]:
    """Put a row into `place` and `summed`, and return its sum as a high and a low part."""
    links, flows, high, low = graph.links + state.start, graph.flows + state.start, 0.0, 0.0
    graph.summed[0] = 0.0  # place 0 stands for the columns that this row lacks
    for k in range(state.n_links):
        graph.place[links[k].state], graph.summed[k + 1] = k + 1, flows[k].out
        part = _coarse(flows[k].out, state.weight)
        high, low = high + part, low + (flows[k].out - part)
    return high, low


@inner
def exact_score(
    graph: Graph, columns: Columns, weight: float, total: tuple[float, float], other: Any, time: int
) -> Any:
    """Of the spread row, which has this weight and total, and another state."""
    if weight == 0.0 or other.weight == 0.0:
        return np.float32(0.0)
    links, flows, past = graph.links + other.start, graph.flows + other.start, graph.past
    for k in range(other.n_links):
        column = links[k].state
        for _ in range(2):  # the usual few steps, without a branch
            later = past[column].merged_into
            column = later if past[column].merged_at <= time else column
        while past[column].merged_at <= time:
            column = past[column].merged_into
        columns.places[k] = graph.place[column]
        graph.folded[columns.places[k]] += flows[k].out

    (high, low), length = total, 0
    for k in range(other.n_links):
        place = columns.places[k]
        columns.mine[length], columns.theirs[length] = graph.summed[place], graph.folded[place]
        length += graph.folded[place] > 0.0
        graph.folded[place] = 0.0
    for k in range(length):
        part = _coarse(columns.mine[k], weight)
        high, low = high - part, low - (columns.mine[k] - part)
    # The terms are homogeneous, so the columns that only the spread row has count as one.
    columns.mine[length], columns.theirs[length] = high + low if high + low > 0.0 else 0.0, 0.0
    score = divergence(columns.mine, columns.theirs, length + 1, weight, other.weight)
    return rounded(score, weight + other.weight)
