"""Tight bounds for a model with full rows, from a dense grid of shares in single precision.

A score is g of the two weights less the sum of g over the columns (`rough.py` defines g). That is
quick, but its error grows with the counts. Rows that are too alike for it get a slower sum, whose
error is in proportion to the score.
"""

import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.types import float32, int64

from ..._compiled import aligned, inner
from ..._compiled.aliases import Pointer
from ..._compiled.exact import g
from ..._compiled.intrinsics import AS_GIVEN, emitted
from ..._compiled.lanes import F32, Lanes, Loop
from ..._compiled.rough import RELATIVE_ERROR, lanes_g
from .graph import NEVER, Graph
from .scoring import rounded

_WIDTH = 16
_NOTHING = 1e-30  # of a pair's weight; it stands for 0 as a divisor
_ERROR_PER_COLUMN = 6e-8 / _WIDTH  # each addition in a lane rounds by 6e-8 of the sum
_OVERLAP_ERROR = 2 * math.log(2) * RELATIVE_ERROR  # of the smaller count, and so of the lighter row
_GOOD_ENOUGH = 0.04  # an error, as a share of the score

# (ln(1 + f) - f) / f^2 between sqrt(1/2) - 1 and sqrt(2) - 1, to 4.4e-5
_LOG_CURVATURE = [-0.1509108, 0.2189476, -0.2522035, 0.3328052, -0.4999769]
# That is at most 1.5e-4 of a score. Rounding is in proportion to h sum |p - q|, with
# h = u v / (u + v), which by Pinsker's inequality is at most sqrt(2 h score).
_DIVERGENCE_ERROR, _ROOT_ERROR = 1.6e-4, 4e-6


class Grid(NamedTuple):
    width: Pointer  # one number, which is 0 while there is no grid
    slots: Pointer  # each living state's row and column
    shares: Pointer  # each count over its row's weight, kept up to date
    sums: Pointer  # scratch, for each slot: zeros between calls


def empty_grid(n: int, most_states: int) -> Grid:
    """With room for so many living states; pages that stay untouched are free."""
    shares = aligned(most_states * (most_states + _WIDTH), np.float32)
    return Grid(np.zeros(1, np.int64), np.zeros(n, np.int32), shares, np.zeros(n + _WIDTH))


@inner
def lay_out_grid(graph: Graph, grid: Grid) -> None:
    """Fit the grid to the living states, and write their rows."""
    n_living = 0
    for i in range(graph.n):
        grid.slots[i] = n_living
        n_living += graph.born[i] != NEVER
    grid.width[0] = (n_living + _WIDTH - 1) // _WIDTH * _WIDTH
    for i in range(graph.n):
        if graph.born[i] != NEVER:
            write_grid_row(graph, grid, i)


@inner
def _row(grid: Grid, i: int) -> Pointer:
    return grid.shares + grid.slots[i] * grid.width[0]


@inner
def write_grid_row(graph: Graph, grid: Grid, i: int) -> None:
    state, row = graph.states[i], _row(grid, i)
    links, flows = graph.links + state.start, graph.flows + state.start
    per_weight = 1.0 / state.weight if state.weight > 0.0 else 0.0
    for k in range(state.n_out):
        grid.sums[grid.slots[graph.current[links[k].state]]] += flows[k].out
    for slot in range(grid.width[0]):
        row[slot], grid.sums[slot] = grid.sums[slot] * per_weight, 0.0


@inner
def update_grid(graph: Graph, grid: Grid, kept: int, gone: int, count: int) -> None:
    """After a merge, join the two columns in the rows that had the absorbed one."""
    state, target, source = graph.states[kept], grid.slots[kept], grid.slots[gone]
    links, flows = graph.links + state.start, graph.flows + state.start
    for turn in range(count):
        j = links[graph.places[turn]].state
        row = _row(grid, j)
        row[target], row[source] = flows[graph.places[turn]].into / graph.states[j].weight, 0.0


@inner
def bound_by_grid(graph: Graph, grid: Grid, i: int, count: int) -> None:
    """Bound the pairs at the first `count` of `graph.places`, with the present columns."""
    links = graph.links + graph.states[i].start
    for turn in range(count):
        link = links[graph.places[turn]]
        link.score = max(link.score, _bound(graph, grid, i, link.state))


@inner
def _bound(graph: Graph, grid: Grid, i: int, j: int) -> np.float32:
    u, v, width = graph.states[i].weight, graph.states[j].weight, grid.width[0]
    if u <= 1e-14 * v or v <= 1e-14 * u:  # the score is under ZERO_SCORE of the heavier weight
        return np.float32(0.0)
    mine, theirs, total = _row(grid, i), _row(grid, j), u + v
    summing = _ERROR_PER_COLUMN * (width + 8 * _WIDTH)
    overlap = total * _rough_overlap(mine, theirs, width, u / total, v / total)
    score, error = g(u, v) - overlap, _OVERLAP_ERROR * (u if u < v else v) + summing * overlap
    if error > _GOOD_ENOUGH * score:
        score = total * _rough_divergence(mine, theirs, width, u / total, v / total)
        error = (_DIVERGENCE_ERROR + summing) * abs(score)
        error += _ROOT_ERROR * math.sqrt(abs(score) * u * v / total)
    return rounded(score - error, total)


@emitted(float32, AS_GIVEN, AS_GIVEN, int64, float32, float32)
def _rough_overlap(
    builder: ir.IRBuilder,
    first: ir.Value,
    second: ir.Value,
    length: ir.Value,
    u: ir.Value,
    v: ir.Value,
) -> ir.Value:
    """The sum of g(u p, v q) for shares p and q."""
    loop = Loop(builder, length, _WIDTH)

    def step(total: Lanes) -> list[Lanes]:
        return [total + lanes_g(loop.load(first, F32) * u + _NOTHING, loop.load(second, F32) * v)]

    return loop.run([F32(0)], step)[0].reduce(Lanes.__add__)


def _rough_log1p(x: Lanes) -> Lanes:
    exponent, f = (x + 1.0).maximum(1e-9).octave(x)
    return f * f * f.polynomial(_LOG_CURVATURE) + (exponent * math.log(2) + f)


@emitted(float32, AS_GIVEN, AS_GIVEN, int64, float32, float32)
def _rough_divergence(
    builder: ir.IRBuilder,
    first: ir.Value,
    second: ir.Value,
    length: ir.Value,
    u: ir.Value,
    v: ir.Value,
) -> ir.Value:
    """u D(p || m) + v D(q || m) for shares p and q, with u + v = 1 and m = u p + v q."""
    loop, minus_u = Loop(builder, length, _WIDTH), builder.fneg(u)

    def step(total: Lanes) -> list[Lanes]:
        p, q = loop.load(first, F32), loop.load(second, F32)
        mine, theirs = p * u, q * v
        gap = (p - q) / (mine + theirs).maximum(_NOTHING)  # p / m = 1 + gap v, q / m = 1 - gap u
        return [total + (mine * _rough_log1p(gap * v) + theirs * _rough_log1p(gap * minus_u))]

    return loop.run([F32(0)], step)[0].reduce(Lanes.__add__)
