"""Lower bounds on the scores of a state's pairs, from a sketch of every row.

score(i, j) = g(w_i, w_j) - sum of g over the shared columns, so a bound needs one pass over row j
against row i spread out. Most entries of a sparse count matrix are 1, 2 or 3. For those, g is
tabulated by column and count when row i is spread, and the entry's word, rotated, is its place
in that table. The other entries come first in the sketch, packed as `sketch.py` describes.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._compiled import inner
from ..._compiled.exact import PADDING
from ..._compiled.lanes import F32, F64, I32, I64, Lanes, Loop, constant
from ..._compiled.pointers import move, prefetch
from ..._compiled.sketch import (
    RELATIVE_ERROR,
    Packing,
    choose_packing,
    lanes_g,
    lanes_pack,
    rough_overlap,
    scaled,
    upper_bound,
)
from .. import SMALLEST_SCORE, ZERO_SCORE
from .graph import SPARE, Graph

_SMALL_BITS = 3
_SMALL = 1 << _SMALL_BITS  # a small count is the unit times 1 to this
_LARGE = 1
_AHEAD = 3  # sketches that are fetched before their turn


class Sketches(NamedTuple):
    """Arrays, which compiled code sees as pointers."""

    words: Any  # parallel to the pool of links, but kept up to date; blanks follow each sketch
    dense: Any  # scratch: one row spread out, else zeros
    table: Any  # scratch: g of that row's counts and each small count, else zeros
    queue: Any  # scratch: the links to work through
    codes: Any  # scratch: two for each link
    weights: Any  # scratch: in the order of the queue
    bounds: Any  # scratch: likewise
    packing: Packing
    per_unit: float  # the unit is the smallest count, so that counts over a lag are small too


def empty_sketches(graph: Graph, smallest_count: float) -> Sketches:
    packing = choose_packing(graph.n, float(graph.states["weight"].sum()))
    return Sketches(
        np.empty(len(graph.links) + PADDING, np.uint32),
        np.zeros(graph.n + 1, np.float32),
        _aligned_zeros((graph.n + 1) * _SMALL),
        np.zeros(graph.n + PADDING, np.uint32),
        np.zeros(2 * graph.n + PADDING, np.uint32),
        np.zeros(graph.n + PADDING),
        np.zeros(graph.n + PADDING, np.float32),
        packing,
        1 / smallest_count,
    )


def _aligned_zeros(size: int) -> Any:
    """Starting on a cache line, so that no column of the table lies across two."""
    zeros = np.zeros(size + 16, np.float32)
    return zeros[-zeros.ctypes.data % 64 // 4 :]


@inner
def draw_sketch(graph: Graph, sketches: Sketches, i: int) -> None:
    """Also leaves the codes of the state's counts, out and into, for `mend_sketches`."""
    state, smalls, n_large, n_small = graph.states[i], sketches.queue, 0, 0
    links, words = graph.links + state.start, sketches.words + state.start
    _encode(
        sketches.codes,
        graph.flows + state.start,
        2 * state.n_links,
        sketches.packing,
        sketches.per_unit,
    )
    for k in range(state.n_links):
        code = sketches.codes[2 * k]
        words[n_large] = smalls[n_small] = code & ~3 | links[k].state
        n_large, n_small = n_large + (code & _LARGE), n_small + (code >> 1 & 1)
    move(words + n_large, smalls, n_small)
    state.n_large, state.n_words = n_large, n_large + n_small
    for k in range(SPARE):
        words[n_large + n_small + k] = sketches.packing.blank_column


@inner
def _fetch_ahead(graph: Graph, words: Any, links: Any, turns: Any) -> None:
    prefetch(graph.states + links[turns[2 * _AHEAD]].state)
    sketch = words + graph.states[links[turns[_AHEAD]].state].start
    for line in range(6):
        prefetch(sketch + 16 * line)


@inner
def _close_queue(queue: Any, count: int) -> None:
    for k in range(2 * _AHEAD):  # so that looking ahead finds a link
        queue[count + k] = 0


@inner
def mend_sketches(graph: Graph, sketches: Sketches, kept: int, gone: int) -> None:
    """After a merge, join the two columns in the sketches that had the absorbed one."""
    state, queue, packing, count = graph.states[kept], sketches.queue, sketches.packing, 0
    links = graph.links + state.start
    for k in range(1, state.n_links):
        queue[count] = k
        count += graph.moved[k] != 0
    _close_queue(queue, count)
    for turn in range(count):
        _fetch_ahead(graph, sketches.words, links, queue + turn)
        other = graph.states[links[queue[turn]].state]
        words, n_large, end = sketches.words + other.start, other.n_large + 0, other.n_words + 0
        for at in _places(words, end, packing.column_mask, kept, gone):
            if at >= 0:  # the last large word fills a large one's hole, and the last word that
                large = at < n_large
                n_large, end = n_large - large, end - 1
                hole = n_large if large else at
                words[at] = words[hole]
                words[hole], words[end] = words[end], packing.blank_column
        code = sketches.codes[2 * queue[turn] + 1]
        at = n_large if code & _LARGE else end
        words[end] = words[at]
        words[at] = code & ~3 | kept
        other.n_large, other.n_words = n_large + (code & _LARGE), end + 1


@inner
def bound_pairs(graph: Graph, sketches: Sketches, i: int) -> None:
    """Give the pairs of state i their bounds. Before any merge, the longer row takes the pair."""
    words, dense, table, queue, _, weights, bounds, packing, per_unit = sketches
    state, count, longest = graph.states[i], 0, 0
    links, flows = graph.links + state.start, graph.flows + state.start
    unit, rank = scaled(packing, 1.0 / per_unit), state.n_words << 32 | i
    for k in range(state.n_links):
        j = links[k].state
        dense[j] = scaled(packing, flows[k].out)
        _tabulate(table + _SMALL * j, dense[j], unit)
        queue[count] = k
        count += k > 0 if graph.born[i] else graph.states[j].n_words << 32 | j < rank
    _close_queue(queue, count)

    for turn in range(count):
        _fetch_ahead(graph, words, links, queue + turn)
        other = graph.states[links[queue[turn]].state]
        sketch, n_large = words + other.start, other.n_large
        overlap = rough_overlap(sketch, n_large, dense, packing)
        bounds[turn] = overlap + _look_up(table, sketch + n_large, other.n_words - n_large)
        weights[turn], longest = other.weight, longest | other.n_words
    _finish(bounds, weights, count, state.weight, upper_bound(packing, 1.0, longest))
    for turn in range(count):
        links[queue[turn]].score = bounds[turn]

    for k in range(state.n_links):
        j = links[k].state
        dense[j] = 0.0
        for multiple in range(_SMALL):
            table[_SMALL * j + multiple] = 0.0


@intrinsic
def _look_up(typing: Any, table: Any, words: Any, length: Any) -> Any:
    """The sum of the table's entries for some small words, and for the blanks up to an eight."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries, row, count = arguments
        sums = [cgutils.alloca_once_value(builder, F32(0)) for _ in range(4)]
        with cgutils.for_range_slice(builder, I64(0), count, I64(8), I64) as (start, _):
            for k in range(8):
                word = builder.load(builder.gep(row, [builder.add(start, I64(k))]))
                high = builder.shl(word, I32(_SMALL_BITS))
                index = builder.or_(high, builder.lshr(word, I32(32 - _SMALL_BITS)))
                # An atomic load is a plain one that LLVM will not turn into a slow gather.
                entry = builder.gep(entries, [builder.zext(index, I64)])
                entry = builder.load_atomic(entry, "unordered", 4)
                builder.store(builder.fadd(builder.load(sums[k % 4]), entry), sums[k % 4])
        a, b, c, d = map(builder.load, sums)
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float32(table, words, types.int64), emit


@intrinsic
def _encode(typing: Any, codes: Any, flows: Any, length: Any, packing: Any, per_unit: Any) -> Any:
    """Each count's word without its column. The lowest bits tell large (1), small (2) or zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loop, counts = (
            Loop(builder, arguments[2], 8),
            builder.bitcast(arguments[1], F64.as_pointer()),
        )

        def step() -> list[Lanes]:
            count = loop.load(counts, F64, 0.0)
            multiple = (count * arguments[4]).minimum(_SMALL + 0.5)
            whole = (multiple + 0.25).cast("fptosi", I32)
            miss = multiple - whole.cast("sitofp", F64)
            small = ((whole - 1) << (32 - _SMALL_BITS) | 2).where(whole.compare(">", 0), 0)
            large = lanes_pack(count, arguments[3]) | _LARGE
            loop.store(arguments[0], small.where((miss * miss).compare("<", 1e-18), large))
            return []

        loop.run([], step)
        return context.get_dummy_value()

    return types.void(codes, flows, types.int64, packing, types.float64), emit


@intrinsic
def _finish(typing: Any, bounds: Any, weights: Any, length: Any, weight: Any, factor: Any) -> Any:
    """From rough overlaps, which `factor` makes upper bounds, to lower bounds on rounded scores."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, others, count, mine, inflation = arguments
        loop = Loop(builder, count, 8)

        def step() -> list[Lanes]:
            theirs, overlap = loop.load(others, F64, 0.0), loop.load(values, F32, 0.0)
            apart = lanes_g(theirs.minimum(mine), theirs.maximum(mine).maximum(1e-300))
            bound = apart * (1.0 - RELATIVE_ERROR) - overlap.cast("fpext", F64) * inflation
            zero = ((theirs + mine) * ZERO_SCORE).maximum(SMALLEST_SCORE)
            loop.store(values, bound.where(bound.compare(">", zero), 0.0).cast("fptrunc", F32))
            return []

        loop.run([], step)
        return context.get_dummy_value()

    return types.void(bounds, weights, types.int64, types.float64, types.float64), emit


@intrinsic
def _tabulate(typing: Any, entries: Any, count: Any, unit: Any) -> Any:
    """entries[k] = g(count, (k + 1) unit), for all small counts."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        multiples = Lanes(builder, constant(F32, list(range(1, _SMALL + 1))))
        values = lanes_g(multiples.like(arguments[1]), multiples * arguments[2]).value
        builder.store(values, builder.bitcast(arguments[0], values.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(entries, types.float32, types.float32), emit


@intrinsic
def _places(typing: Any, words: Any, length: Any, mask: Any, x: Any, y: Any) -> Any:
    """Where a sketch has columns x and y, the later first; -1 for one that it lacks."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, count, column_mask, *sought = arguments
        loop = Loop(builder, count, SPARE + 1)

        def step(*places: Lanes) -> list[Lanes]:
            column, pairs = loop.load(row, I32) & column_mask, zip(sought, places, strict=True)
            return [loop.index.where(column.compare("==", c), place) for c, place in pairs]

        found = [builder.sext(p.reduce(Lanes.maximum), I64) for p in loop.run([I32(-1)] * 2, step)]
        in_order = builder.icmp_signed(">", *found)
        ordered = [builder.select(in_order, *found), builder.select(in_order, *found[::-1])]
        return context.make_tuple(builder, signature.return_type, ordered)

    return types.UniTuple(types.int64, 2)(words, *[types.int32] * 4), emit
