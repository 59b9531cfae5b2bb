"""Tight bounds for a sparse model, from a sketch of every row (see `words.py`).

score(i, j) = g(w_i, w_j) - sum of g over the shared columns, so a bound needs one pass over the
sketch of row j against row i spread out. Unlike the lists of links, sketches are kept up to date.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.types import float64, int32, int64, uint32, void

from ..._compiled import inner
from ..._compiled.aliases import Pointer
from ..._compiled.exact import PADDING
from ..._compiled.intrinsics import AS_GIVEN, emitted
from ..._compiled.lanes import F32, F64, I32, I64, Lanes, Loop
from ..._compiled.pointers import prefetch
from ..._compiled.rough import RELATIVE_ERROR, lanes_g
from .graph import Graph
from .scoring import lanes_rounded
from .words import (
    WIDTH,
    Packing,
    choose_packing,
    count_bits,
    inflation,
    lanes_pack,
    pack,
    rough_overlap,
    unpack,
)

_AHEAD = 3  # sketches that are fetched before their turn
_LINES_FETCHED = 4

TURN = np.dtype([("start", "i8"), ("n_words", "i8")])


class Sketches(NamedTuple):
    """Scratch. The sketches themselves are the graph's `words`."""

    packing: Packing
    dense: Pointer  # one row spread out, else zeros
    turns: Pointer  # for each pair to be bounded: where the other state's sketch is,
    weights: Pointer  # its weight,
    overlaps: Pointer  # and the rough sum of g


def empty_sketches(graph: Graph) -> Sketches:
    size = graph.n + PADDING
    return Sketches(
        choose_packing(graph.n, float(graph.states["weight"].sum())),
        np.zeros(graph.n, np.float32),
        np.zeros(size, TURN),
        np.zeros(size),
        np.zeros(size, np.float32),
    )


@inner
def draw_sketch(graph: Graph, sketches: Sketches, i: int) -> None:
    state = graph.states[i]
    start, state.n_words = state.start, state.n_out
    _pack_row(
        graph.words + start, graph.links + start, graph.flows + start, state.n_out, sketches.packing
    )


@inner
def _fetch(sketch: Pointer) -> None:
    for line in range(_LINES_FETCHED):
        prefetch(sketch + WIDTH * line)


@inner
def mend_sketches(
    graph: Graph, sketches: Sketches, kept: int, gone: int, places: Pointer, count: int
) -> None:
    """After a merge, join the two columns in the sketches that had the absorbed one."""
    state, packing = graph.states[kept], sketches.packing
    links, flows = graph.links + state.start, graph.flows + state.start
    for turn in range(count):
        sketches.turns[turn].start = start = graph.states[links[places[turn]].state].start
        if turn < _AHEAD:
            _fetch(graph.words + start)
    for turn in range(count):
        _fetch(graph.words + sketches.turns[turn + _AHEAD].start)
        k = places[turn]
        other = graph.states[links[k].state]
        words, last = graph.words + other.start, other.n_words - 1
        joined = pack(packing, flows[k].into, kept)
        outdated = _replace(words, other.n_words, packing, gone, joined, kept)
        # If the row had both columns, its last word takes the place of the old one for `kept`.
        words[outdated if outdated >= 0 else last] = words[last]
        other.n_words -= outdated >= 0


@inner
def bound_by_sketches(
    graph: Graph, sketches: Sketches, i: int, places: Pointer, count: int
) -> None:
    """Bound the pairs at some places of a state's list, with the present columns."""
    packing, dense, turns, weights, overlaps = sketches
    state, longest = graph.states[i], np.int64(0)
    links, words = graph.links + state.start, graph.words + state.start
    for turn in range(count):
        other = graph.states[links[places[turn]].state]
        turns[turn].start, turns[turn].n_words = other.start, other.n_words
        weights[turn] = other.weight
        longest = other.n_words if other.n_words > longest else longest
        if turn < _AHEAD:
            _fetch(graph.words + other.start)
    for k in range(state.n_words):
        dense[words[k] >> packing.count_bits] = unpack(packing, words[k])

    for turn in range(count):
        _fetch(graph.words + turns[turn + _AHEAD].start)
        sketch = graph.words + turns[turn].start
        overlaps[turn] = rough_overlap(sketch, turns[turn].n_words, dense, packing)
    _to_bounds(overlaps, weights, count, state.weight, inflation(packing, longest))
    for turn in range(count):
        links[places[turn]].score = overlaps[turn]

    for k in range(state.n_words):
        dense[words[k] >> packing.count_bits] = 0.0


@emitted(void, AS_GIVEN, AS_GIVEN, AS_GIVEN, int64, AS_GIVEN)
def _pack_row(
    builder: ir.IRBuilder,
    words: ir.Value,
    links: ir.Value,
    flows: ir.Value,
    length: ir.Value,
    packing: ir.Value,
) -> None:
    """Also writes up to seven zeros after the sketch, so later lists must be drawn later."""
    loop = Loop(builder, length, 8)

    def step() -> list[Lanes]:
        packed = lanes_pack(packing, loop.field(flows, F64, 0), loop.field(links, I32, 0))
        loop.store(words, packed.where(loop.within(), 0))
        return []

    loop.run([], step)


@emitted(int64, AS_GIVEN, int64, AS_GIVEN, int32, uint32, int32)
def _replace(
    builder: ir.IRBuilder,
    words: ir.Value,
    length: ir.Value,
    packing: ir.Value,
    column: ir.Value,
    word: ir.Value,
    sought: ir.Value,
) -> ir.Value:
    """Put a word in the place of a column's. Returns where column `sought` was, or -1."""
    loop = Loop(builder, length, WIDTH)

    def step(place: Lanes) -> list[Lanes]:
        old = loop.load(words, I32)
        columns = (old >> count_bits(builder, packing)).where(loop.within(), -1)
        loop.store(words, old.where(columns.compare("!=", column), word))
        return [loop.index.where(columns.compare("==", sought), place)]

    (place,) = loop.run([I32(-1)], step)
    return builder.sext(place.reduce(Lanes.maximum), I64)


@emitted(void, AS_GIVEN, AS_GIVEN, int64, float64, float64)
def _to_bounds(
    builder: ir.IRBuilder,
    values: ir.Value,
    weights: ir.Value,
    length: ir.Value,
    mine: ir.Value,
    factor: ir.Value,
) -> None:
    """From rough overlaps, which `factor` makes upper bounds, to lower bounds on scores."""
    loop = Loop(builder, length, 8)

    def step() -> list[Lanes]:
        theirs, overlap = loop.load(weights, F64, 0.0), loop.load(values, F32, 0.0)
        apart = lanes_g(theirs.minimum(mine), theirs.maximum(mine).maximum(1e-300))
        bound = apart * (1.0 - RELATIVE_ERROR) - overlap.cast("fpext", F64) * factor
        loop.store(values, lanes_rounded(bound, theirs + mine))
        return []

    loop.run([], step)
