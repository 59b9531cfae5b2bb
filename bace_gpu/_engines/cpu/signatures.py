"""A first, loose lower bound on a pair's score, from one product of two integer vectors.

A state's *signature* is its row with the columns lumped into buckets. It holds
the square root of each bucket's share of the row, rounded up. Lumping and rounding up both raise
the *affinity* of two rows, the sum of sqrt(p q), so the product of two signatures is at least that.
And rows of a given affinity cannot score less than `_least_score`.

Most of the time goes to fetching the other state's signature, so that is read from a copy with one
byte a bucket: the least *code* for which code^2 / 8 reaches the 16-bit root.
"""

import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.types import float64, int64, void

from ..._compiled import aligned, inner
from ..._compiled.aliases import Pointer
from ..._compiled.exact import PADDING
from ..._compiled.intrinsics import AS_GIVEN, emitted
from ..._compiled.lanes import F32, F64, I8, I16, I32, Lanes, Loop
from ..._compiled.pointers import prefetch
from ..._compiled.rough import RELATIVE_ERROR, lanes_g
from .graph import NEVER, Graph
from .scoring import lanes_rounded

WHOLE = 255**2 // 8  # the root of a whole row
MOST_BUCKETS = 3584  # more cost more than they save; beyond 8,192 the sums could overflow
_AT_ONCE = 4  # pairs
_ROUND_UP = 1.01  # added before truncation; the hundredth covers the error of a root
_CEILING = 0.999  # likewise, for the root of a whole number below 2^16


class Signatures(NamedTuple):
    n_buckets: Pointer  # one number: a multiple of 32, or 0 if there are no signatures
    buckets: Pointer  # of each column
    starts: Pointer  # of each state's signature
    roots: Pointer  # a signature for each state
    codes: Pointer
    sums: Pointer  # scratch, for each bucket: zeros between calls
    new_roots: Pointer  # scratch, for each bucket to be updated
    new_codes: Pointer
    others: Pointer  # scratch, for each pair to be bounded: where the other signature is,
    weights: Pointer  # that state's weight,
    values: Pointer  # and their product, then their bound


def empty_signatures(n: int, room: int) -> Signatures:
    """With room for so many buckets in all; pages that stay untouched are free."""
    most_sums = 2 * n + 32
    return Signatures(
        n_buckets=np.zeros(1, np.int64),
        buckets=np.zeros(n, np.int16),
        starts=np.zeros(n, np.int64),
        roots=aligned(room, np.int16),
        codes=aligned(room, np.uint8),
        sums=np.zeros(most_sums),
        new_roots=np.zeros(most_sums, np.int16),
        new_codes=np.zeros(most_sums, np.uint8),
        others=np.zeros(n + PADDING, np.int64),
        weights=np.zeros(n + PADDING),
        values=np.zeros(n + PADDING, np.float32),
    )


@inner
def lay_out_signatures(graph: Graph, signatures: Signatures, n_buckets: int) -> None:
    """Give the living states their rows, and their columns one bucket after another."""
    row, bucket = 0, 0
    for i in range(graph.n):
        if graph.born[i] != NEVER:
            signatures.starts[i], signatures.buckets[i] = row * n_buckets, bucket
            row, bucket = row + 1, bucket + 1 if bucket + 1 < n_buckets else 0
    signatures.n_buckets[0] = n_buckets
    for i in range(graph.n):
        if graph.born[i] != NEVER:
            write_signature(graph, signatures, i)


@inner
def write_signature(graph: Graph, signatures: Signatures, i: int) -> None:
    state, n_buckets = graph.states[i], signatures.n_buckets[0]
    links, flows = graph.links + state.start, graph.flows + state.start
    for k in range(state.n_out):
        signatures.sums[signatures.buckets[graph.current[links[k].state]]] += flows[k].out
    scale = WHOLE**2 / state.weight if state.weight > 0.0 else 0.0
    start = signatures.starts[i]
    _take_roots(
        signatures.roots + start, signatures.codes + start, signatures.sums, n_buckets, scale
    )


@inner
def update_signatures(
    graph: Graph, signatures: Signatures, kept: int, gone: int, count: int
) -> None:
    """After a merge, move the counts into the absorbed state to the bucket of the other."""
    links = graph.links + graph.states[kept].start
    source, target = signatures.buckets[gone], signatures.buckets[kept]
    if source == target:
        return
    _, _, starts, roots, codes, squares, new_roots, new_codes, others, _, _ = signatures
    for turn in range(count):
        j = links[graph.places[turn]].state
        start = others[turn] = starts[j]
        prefetch(codes + (start + source))
        prefetch(codes + (start + target))
        moved = graph.moved[graph.places[turn]] / graph.states[j].weight * WHOLE**2
        squares[2 * turn] = np.float64(roots[start + source]) ** 2 - moved
        squares[2 * turn + 1] = np.float64(roots[start + target]) ** 2 + moved
    _take_roots(new_roots, new_codes, squares, 2 * count, 1.0)
    for turn in range(count):
        at = others[turn] + source
        roots[at], codes[at] = new_roots[2 * turn], new_codes[2 * turn]
        at = others[turn] + target
        roots[at], codes[at] = new_roots[2 * turn + 1], new_codes[2 * turn + 1]


@inner
def bound_loosely(graph: Graph, signatures: Signatures, i: int, count: int) -> None:
    """Bound the pairs at the first `count` of `graph.places`."""
    _, _, starts, roots, codes, _, _, _, others, weights, values = signatures
    state, n_buckets = graph.states[i], signatures.n_buckets[0]
    links = graph.links + state.start
    for turn in range(count):
        j = links[graph.places[turn]].state
        others[turn], weights[turn] = starts[j], graph.states[j].weight
    for turn in range(count, count + 2 * _AT_ONCE):  # fill the last group, and the next
        others[turn] = starts[i]
    _multiply(values, roots + starts[i], codes, others, count, n_buckets)
    _to_bounds(values, weights, count, state.weight)
    for turn in range(count):
        links[graph.places[turn]].score = values[turn]


@emitted(void, AS_GIVEN, AS_GIVEN, AS_GIVEN, int64, float64)
def _take_roots(
    builder: ir.IRBuilder,
    roots: ir.Value,
    codes: ir.Value,
    sums: ir.Value,
    length: ir.Value,
    scale: ir.Value,
) -> None:
    """Also leaves zeros in `sums`."""
    loop = Loop(builder, length, 16)

    def step() -> list[Lanes]:
        square = (loop.load(sums, F64) * scale).maximum(0.0)
        root = (square.cast("fptrunc", F32).sqrt() + _ROUND_UP).cast("fptosi", I32).minimum(WHOLE)
        code = ((root << 3).cast("sitofp", F32).sqrt() + _CEILING).cast("fptosi", I32)
        loop.store(roots, root.cast("trunc", I16))
        loop.store(codes, code.cast("trunc", I8))
        loop.store(sums, square.like(0.0))
        return []

    loop.run([], step)


@emitted(void, AS_GIVEN, AS_GIVEN, AS_GIVEN, AS_GIVEN, int64, int64)
def _multiply(
    builder: ir.IRBuilder,
    products: ir.Value,
    signature: ir.Value,
    codes: ir.Value,
    starts: ir.Value,
    count: ir.Value,
    n_buckets: ir.Value,
) -> None:
    """The products of one signature with those that begin at `starts`."""
    pairs, buckets = Loop(builder, count, _AT_ONCE), Loop(builder, n_buckets, 32)

    def multiply_group() -> list[Lanes]:
        others = [builder.gep(codes, [start]) for start in pairs.singles(starts)]
        later = builder.gep(starts, [I32(_AT_ONCE)])
        upcoming = [builder.gep(codes, [start]) for start in pairs.singles(later)]

        def add_buckets(*totals: Lanes) -> list[Lanes]:
            for row in upcoming:
                buckets.prefetch(row)
            mine = buckets.load(signature, I16).cast("sext", I32)
            wide = (buckets.load(row, I8).cast("zext", I16) for row in others)
            theirs = ((code * code >> 3).cast("sext", I32) for code in wide)
            # x86 has one instruction for the products and the sums of neighbours.
            terms = ((mine * row).add_neighbours() for row in theirs)
            return [total + term for total, term in zip(totals, terms, strict=True)]

        totals = buckets.run([Lanes.spread(builder, I32(0), 16)] * _AT_ONCE, add_buckets)
        pairs.store(products, Lanes.sum_each([total.cast("sitofp", F32) for total in totals]))
        return []

    pairs.run([], multiply_group)


def _least_score(ratio: Lanes, affinity: Lanes) -> Lanes:
    """Of rows with weights 1 and ratio <= 1: g(1, ratio) less the most that they can overlap.

    g(a, b) / b is concave in sqrt(a / b) beyond 1, and below that under its chord from 0. By
    Jensen's inequality the overlap is then largest if the shared columns are all in proportion:
    either the whole light row meets affinity^2 of the heavy one, or equal counts meet.
    """
    square = affinity * affinity
    equal_counts = affinity * ratio.sqrt() * (2 * math.log(2))
    overlap = lanes_g(square, ratio).where(square.compare(">", ratio), equal_counts)
    return lanes_g(ratio.like(1.0), ratio) * (1 - RELATIVE_ERROR) - overlap * (1 + RELATIVE_ERROR)


@emitted(void, AS_GIVEN, AS_GIVEN, int64, float64)
def _to_bounds(
    builder: ir.IRBuilder, values: ir.Value, weights: ir.Value, length: ir.Value, mine: ir.Value
) -> None:
    """Replace products of signatures by lower bounds on the rounded scores."""
    loop = Loop(builder, length, 8)

    def step() -> list[Lanes]:
        theirs = loop.load(weights, F64, 0.0)
        heavier = theirs.maximum(mine).maximum(1e-300)
        ratio = (theirs.minimum(mine) / heavier).cast("fptrunc", F32)
        affinity = (loop.load(values, F32, 1.0) * WHOLE**-2).minimum(1.0)
        bound = _least_score(ratio, affinity).cast("fpext", F64) * heavier
        loop.store(values, lanes_rounded(bound, theirs + mine))
        return []

    loop.run([], step)
