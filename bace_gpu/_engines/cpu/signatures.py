"""A first, loose bound on a pair's score, which takes a few instructions however long its rows are.

A state's *signature* is its row with the columns lumped into a few hundred buckets. It holds
the square root of each bucket's share of the row, in 16 bits and rounded up. Lumping and rounding
up both raise the *affinity* of two rows, the sum of sqrt(p q), so the product of two signatures is
at least that. And rows of a given affinity cannot score less than `_least_score`.
"""

import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.types import float64, int64, void

from ..._compiled import inner
from ..._compiled.aliases import Pointer
from ..._compiled.exact import PADDING
from ..._compiled.intrinsics import AS_GIVEN, emitted
from ..._compiled.lanes import F32, F64, I16, I32, Lanes, Loop
from ..._compiled.pointers import prefetch
from ..._compiled.rough import RELATIVE_ERROR, lanes_g
from .graph import Graph
from .scoring import lanes_rounded

WHOLE = 2**14  # the root of a whole row
MOST_BUCKETS = 512  # with more, a lane's sum of products could overflow
_AT_ONCE = 8  # pairs
_ROUND_UP = 1.01  # added before truncation; the hundredth covers the error of a root


class Signatures(NamedTuple):
    n_buckets: Pointer  # one number: a power of two from 32 up, or 0 if there are no signatures
    roots: Pointer  # a signature for each state
    sums: Pointer  # scratch, for each bucket: zeros between calls
    starts: Pointer  # scratch, for each pair to be bounded: where the other signature is,
    weights: Pointer  # that state's weight,
    values: Pointer  # and their product, then their bound


def empty_signatures(n: int, n_buckets: int) -> Signatures:
    """With room for the most buckets; pages that stay untouched are free."""
    return Signatures(
        np.array([n_buckets]),
        on_cache_line(n * MOST_BUCKETS, np.int16),
        np.zeros(MOST_BUCKETS),
        np.zeros(n + PADDING, np.int64),
        np.zeros(n + PADDING),
        np.zeros(n + PADDING, np.float32),
    )


def on_cache_line(size: int, dtype: type[np.generic]) -> Pointer:
    """An empty array that starts on a cache line, so that no vector lies across two."""
    line, item = 64, np.dtype(dtype).itemsize
    array = np.empty(size + line // item, dtype)
    skipped = -array.ctypes.data % line // item
    return array[skipped : skipped + size]


@inner
def _bucket(column: int, n_buckets: int) -> int:
    """The remainder, without a division."""
    return column & (n_buckets - 1)


@inner
def draw_signature(graph: Graph, signatures: Signatures, i: int) -> None:
    state, n_buckets = graph.states[i], signatures.n_buckets[0]
    links, flows = graph.links + state.start, graph.flows + state.start
    for k in range(state.n_out):
        signatures.sums[_bucket(np.int64(links[k].state), n_buckets)] += flows[k].out
    scale = WHOLE**2 / state.weight if state.weight > 0.0 else 0.0
    _take_roots(signatures.roots + i * n_buckets, signatures.sums, n_buckets, scale)


@inner
def mend_signatures(
    graph: Graph, signatures: Signatures, kept: int, gone: int, places: Pointer, count: int
) -> None:
    """After a merge, move the counts into the absorbed state to the bucket of the other."""
    links = graph.links + graph.states[kept].start
    n_buckets = signatures.n_buckets[0]
    source, target = _bucket(gone, n_buckets), _bucket(kept, n_buckets)
    for turn in range(count):
        roots = signatures.roots + links[places[turn]].state * n_buckets
        prefetch(roots + source)
        prefetch(roots + target)
    for turn in range(count if source != target else 0):
        j = links[places[turn]].state
        roots = signatures.roots + j * n_buckets
        share = graph.moved[places[turn]] / graph.states[j].weight
        roots[source] = _with_share(roots[source], -share)
        roots[target] = _with_share(roots[target], share)


@inner
def _with_share(root: float, share: float) -> int:
    square = np.float64(root) * root + share * WHOLE**2
    larger = int(math.sqrt(square if square > 0.0 else 0.0) + _ROUND_UP)
    return larger if larger < WHOLE else WHOLE


@inner
def bound_loosely(
    graph: Graph, signatures: Signatures, i: int, places: Pointer, count: int
) -> None:
    """Bound the pairs at some places of a state's list."""
    _, roots, _, starts, weights, values = signatures
    state, n_buckets = graph.states[i], signatures.n_buckets[0]
    links = graph.links + state.start
    for turn in range(count):
        j = links[places[turn]].state
        starts[turn], weights[turn] = j * n_buckets, graph.states[j].weight
    for turn in range(count, count + _AT_ONCE):  # to fill the last group, one that is in cache
        starts[turn] = i * n_buckets
    _multiply(values, roots + i * n_buckets, roots, starts, count, n_buckets)
    _to_bounds(values, weights, count, state.weight)
    for turn in range(count):
        links[places[turn]].score = values[turn]


@emitted(void, AS_GIVEN, AS_GIVEN, int64, float64)
def _take_roots(
    builder: ir.IRBuilder, roots: ir.Value, sums: ir.Value, length: ir.Value, scale: ir.Value
) -> None:
    """Also leaves zeros in `sums`."""
    loop = Loop(builder, length, 16)

    def step() -> list[Lanes]:
        square = loop.load(sums, F64) * scale
        root = square.cast("fptrunc", F32).sqrt() + _ROUND_UP
        loop.store(roots, root.cast("fptosi", I32).cast("trunc", I16))
        loop.store(sums, square.like(0.0))
        return []

    loop.run([], step)


@emitted(void, AS_GIVEN, AS_GIVEN, AS_GIVEN, AS_GIVEN, int64, int64)
def _multiply(
    builder: ir.IRBuilder,
    products: ir.Value,
    signature: ir.Value,
    roots: ir.Value,
    starts: ir.Value,
    count: ir.Value,
    n_buckets: ir.Value,
) -> None:
    """The products of one signature with those that begin at `starts`."""
    pairs, buckets = Loop(builder, count, _AT_ONCE), Loop(builder, n_buckets, 32)

    def multiply_group() -> list[Lanes]:
        others = [builder.gep(roots, [start]) for start in pairs.singles(starts)]

        def add_buckets(*totals: Lanes) -> list[Lanes]:
            mine, *theirs = (
                buckets.load(row, I16).cast("sext", I32) for row in (signature, *others)
            )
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
