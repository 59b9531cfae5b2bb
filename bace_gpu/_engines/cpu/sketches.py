"""Tight lower bounds on the scores of a sparse model, from a compact copy of every row.

A row's *sketch* holds each entry in one 32-bit word: the column in the highest bits, and below that
the count as a short float, rounded up. At four bytes an entry, a large model stays in the cache.

The score of rows i and j is g(w_i, w_j) less their *overlap*, the sum of g over their shared
columns (`rough.py` defines g). g rises with both counts, so rounding up can only lower the score.
"""

import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.types import UniTuple, float32, float64, int32, int64, uint32, void

from ..._compiled import inner
from ..._compiled.aliases import Pointer
from ..._compiled.exact import PADDING
from ..._compiled.intrinsics import AS_GIVEN, emitted
from ..._compiled.lanes import F32, F64, I32, Lanes, Loop
from ..._compiled.pointers import prefetch
from ..._compiled.rough import RELATIVE_ERROR, lanes_g
from .graph import Graph
from .scoring import lanes_rounded

_WIDTH = 16
_SPARE_BITS = 3  # the sign and two exponent bits, which scaled counts do not use
_FLOOR = 2.0**-125  # a smaller scaled count is rounded up to this, clear of subnormals
_ERROR_PER_TERM = 1e-8  # each addition in a lane rounds by 6e-8 of the sum
_AHEAD = 3  # the number of sketches that are prefetched
_LINES_FETCHED = 4
_MOST_PENDING = 15  # joins of columns that a sketch may lag behind

JOIN = np.dtype([("word", "u4"), ("gone", "i4")])  # the joined columns' word; the column that ends


class Packing(NamedTuple):
    scale: float  # a power of two that takes the total count below 2^-64
    unscale: float
    count_bits: int  # the rest of a word is the column's


class Sketches(NamedTuple):
    """What goes with the sketches, which are themselves the graph's `words`."""

    packing: Packing
    pending: Pointer  # for each state, room for the joins of columns that its sketch still lacks
    n_pending: Pointer
    dense: Pointer  # one row spread out, else zeros
    starts: Pointer  # for each pair to be bounded: where the other state's sketch is,
    weights: Pointer  # its weight,
    overlaps: Pointer  # and the rough sum of g


def choose_packing(n_columns: int, total: float) -> Packing:
    scale = 2.0 ** (-65 - math.frexp(total)[1])
    return Packing(scale, 1 / scale, 32 - max(_SPARE_BITS, (n_columns - 1).bit_length()))


def empty_sketches(graph: Graph) -> Sketches:
    size = graph.n + PADDING
    return Sketches(
        choose_packing(graph.n, float(graph.states["weight"].sum())),
        np.empty(graph.n * _MOST_PENDING, JOIN),
        np.zeros(graph.n, np.uint8),
        np.zeros(graph.n, np.float32),
        np.zeros(size, np.int64),
        np.zeros(size),
        np.zeros(size, np.float32),
    )


@inner
def write_sketch(graph: Graph, sketches: Sketches, i: int) -> None:
    state = graph.states[i]
    start, state.n_words = state.start, state.n_out
    sketches.n_pending[i] = 0
    _pack_row(
        graph.words + start, graph.links + start, graph.flows + start, state.n_out, sketches.packing
    )


@inner
def _fetch(sketch: Pointer) -> None:
    for line in range(_LINES_FETCHED):
        prefetch(sketch + _WIDTH * line)


@inner
def update_sketches(graph: Graph, sketches: Sketches, kept: int, gone: int, count: int) -> None:
    """After a merge, note the join of its columns for the sketches that had the absorbed one.

    Finding a column takes a pass over the sketch, and fetching that from memory costs more than
    several passes. So joins wait until the sketch is needed, or until there is no room for more.
    """
    state = graph.states[kept]
    links, flows = graph.links + state.start, graph.flows + state.start
    for turn in range(count):
        j = links[graph.places[turn]].state
        if sketches.n_pending[j] == _MOST_PENDING:
            _join_pending(graph, sketches, j)
        join = sketches.pending[j * _MOST_PENDING + sketches.n_pending[j]]
        join.word, join.gone = pack(sketches.packing, flows[graph.places[turn]].into, kept), gone
        sketches.n_pending[j] += 1


@inner
def _join_pending(graph: Graph, sketches: Sketches, i: int) -> None:
    state, packing = graph.states[i], sketches.packing
    words, length = graph.words + state.start, np.int64(state.n_words)
    for turn in range(sketches.n_pending[i]):
        join = sketches.pending[i * _MOST_PENDING + turn]
        kept = join.word >> packing.count_bits
        of_gone, of_kept = _find_columns(words, length, packing, join.gone, kept)
        words[of_gone] = join.word
        # If the row had both columns, its last word takes the place of the old one for `kept`.
        words[of_kept if of_kept >= 0 else length - 1] = words[length - 1]
        length -= of_kept >= 0
    state.n_words, sketches.n_pending[i] = length, 0


@inner
def bound_by_sketches(graph: Graph, sketches: Sketches, i: int, count: int) -> None:
    """Bound the pairs at the first `count` of `graph.places`, with the present columns."""
    packing, _, n_pending, dense, starts, weights, overlaps = sketches
    state, longest = graph.states[i], np.int64(0)
    links, words = graph.links + state.start, graph.words + state.start
    for turn in range(count):
        other = graph.states[links[graph.places[turn]].state]
        starts[turn], weights[turn] = other.start, other.weight
        longest = other.n_words if other.n_words > longest else longest
        if turn < _AHEAD:
            _fetch(graph.words + other.start)
    _join_pending(graph, sketches, i)
    for k in range(state.n_words):
        dense[words[k] >> packing.count_bits] = unpack(packing, words[k])

    for turn in range(count):
        _fetch(graph.words + starts[turn + _AHEAD])
        j = links[graph.places[turn]].state
        if n_pending[j]:
            _join_pending(graph, sketches, j)
        sketch = graph.words + starts[turn]
        overlaps[turn] = rough_overlap(sketch, graph.states[j].n_words, dense, packing)
    _to_bounds(overlaps, weights, count, state.weight, inflation(packing, longest))
    for turn in range(count):
        link = links[graph.places[turn]]
        link.score = max(link.score, overlaps[turn])

    for k in range(state.n_words):
        dense[words[k] >> packing.count_bits] = 0.0


def _count_bits(builder: ir.IRBuilder, packing: ir.Value) -> ir.Value:
    return builder.trunc(builder.extract_value(packing, 2), I32)


def _lanes_pack(packing: ir.Value, count: Lanes, column: Lanes) -> Lanes:
    """Counts and their columns as a sketch holds them."""
    builder = count.builder
    value = (count * builder.extract_value(packing, 0)).maximum(_FLOOR).cast("fptrunc", F32)
    kept_bits = _count_bits(builder, packing)
    dropped_bits = builder.sub(I32(32 - _SPARE_BITS), kept_bits)
    rounded_up = ((value.cast("bitcast", I32) - 1) >> dropped_bits) + 1
    return column << kept_bits | rounded_up


@emitted(uint32, AS_GIVEN, float64, uint32)
def pack(builder: ir.IRBuilder, packing: ir.Value, count: ir.Value, column: ir.Value) -> ir.Value:
    """One word of a sketch."""
    word = _lanes_pack(packing, Lanes.spread(builder, count, 1), Lanes.spread(builder, column, 1))
    return word.reduce(Lanes.__or__)


def _lanes_unpack(packing: ir.Value, words: Lanes) -> Lanes:
    column_bits = words.builder.sub(I32(32), _count_bits(words.builder, packing))
    return ((words << column_bits) >> _SPARE_BITS).cast("bitcast", F32)


@emitted(float32, AS_GIVEN, uint32)
def unpack(builder: ir.IRBuilder, packing: ir.Value, word: ir.Value) -> ir.Value:
    """A word's count, as a dense row holds it."""
    return _lanes_unpack(packing, Lanes.spread(builder, word, 1)).reduce(Lanes.__add__)


@emitted(float32, AS_GIVEN, int64, AS_GIVEN, AS_GIVEN)
def rough_overlap(
    builder: ir.IRBuilder, words: ir.Value, length: ir.Value, dense: ir.Value, packing: ir.Value
) -> ir.Value:
    """The scaled sum of g over a sketch and a dense row.

    The sketch must be followed by _WIDTH zeros or other words, whose columns are read and ignored.
    """
    loop, shift = Loop(builder, length, _WIDTH), _count_bits(builder, packing)

    def step(total: Lanes) -> list[Lanes]:
        counts = _lanes_unpack(packing, loop.load(words, I32))
        others = Lanes.fetch(
            builder, dense, [builder.lshr(word, shift) for word in loop.singles(words)]
        )
        return [(total + lanes_g(others, counts)).where(loop.within(), total)]

    return loop.run([F32(0)], step)[0].reduce(Lanes.__add__)


@inner
def inflation(packing: Packing, length: int) -> float:
    """The factor that makes an upper bound of a rough overlap with at most so many terms."""
    return (1.0 + RELATIVE_ERROR + length * _ERROR_PER_TERM) * packing.unscale


@emitted(void, AS_GIVEN, AS_GIVEN, AS_GIVEN, int64, AS_GIVEN)
def _pack_row(
    builder: ir.IRBuilder,
    words: ir.Value,
    links: ir.Value,
    flows: ir.Value,
    length: ir.Value,
    packing: ir.Value,
) -> None:
    """Also writes up to seven zeros after the sketch, so write sketches in the pool's order."""
    loop = Loop(builder, length, 8)

    def step() -> list[Lanes]:
        packed = _lanes_pack(packing, loop.field(flows, F64, 0), loop.field(links, I32, 0))
        loop.store(words, packed.where(loop.within(), 0))
        return []

    loop.run([], step)


@emitted(UniTuple(int32, 2), AS_GIVEN, int64, AS_GIVEN, int32, int32)
def _find_columns(
    builder: ir.IRBuilder,
    words: ir.Value,
    length: ir.Value,
    packing: ir.Value,
    first: ir.Value,
    second: ir.Value,
) -> ir.Value:
    """The places of two columns in a sketch, or -1 for one that it lacks."""
    loop = Loop(builder, length, _WIDTH)

    def step(*places: Lanes) -> list[Lanes]:
        columns = (loop.load(words, I32) >> _count_bits(builder, packing)).where(loop.within(), -1)
        pairs = zip((first, second), places, strict=True)
        return [loop.index.where(columns.compare("==", sought), place) for sought, place in pairs]

    found = loop.run([I32(-1)] * 2, step)
    return cgutils.pack_array(builder, [place.reduce(Lanes.maximum) for place in found])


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
