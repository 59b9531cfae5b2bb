"""Each state's best pair, and a tournament tree over the states that gives the best of all."""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.types import float32, int64

from ..._compiled import inner
from ..._compiled.aliases import Pointer, Record
from ..._compiled.intrinsics import AS_GIVEN, emitted
from ..._compiled.lanes import F32, I16, I32, I64, Lanes, Loop

NO_SCORE = np.finfo(np.float32).max  # above every score, below the infinity of an unused link

BEST = np.dtype(
    [("pair", "i8"), ("score", "f4"), ("partner", "i4"), ("place", "i4"), ("stage", "i4")],
    align=True,
)
WINNER = np.dtype([("state", "i4"), ("score", "f4")], align=True)


class Ranking(NamedTuple):
    n: int
    best: Pointer  # per state; `pair` breaks ties, lowest first
    winners: Pointer  # node k plays nodes 2k and 2k + 1; node 1 is the champion, node n + i state i


def empty_ranking(n: int) -> Ranking:
    """Every state must be entered with `replay` before the champion is asked for."""
    best, winners = np.zeros(n, BEST), np.zeros(2 * n, WINNER)
    best["score"], winners["score"] = NO_SCORE, np.inf
    return Ranking(n, best, winners)


@inner
def beats(score: float, pair: int, other: Record) -> bool:
    return (score < other.score) | ((score == other.score) & (pair < other.pair))


@inner
def champion(ranking: Ranking) -> np.int64:
    return np.int64(ranking.winners[1].state)


@inner
def replay(ranking: Ranking, state: int) -> None:
    """Play a state's matches again, after its entry in `best` has changed."""
    n, best, winners = ranking
    node, winner, score = n + state, np.int32(state), best[state].score
    winners[node].state, winners[node].score = winner, score
    while node > 1:
        rival = winners[node ^ 1]  # the node's sibling
        loses = rival.score < score
        if rival.score == score:
            loses = best[rival.state].pair < best[winner].pair
        winner = rival.state if loses else winner
        score = rival.score if rival.score < score else score
        node >>= 1
        winners[node].state, winners[node].score = winner, score


@emitted(int64, int64, int64)
def pair_key(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
    """One number that orders pairs by their first member, and then by their second."""
    return builder.or_(builder.shl(first, I64(32)), second)


@emitted(float32, AS_GIVEN, int64)
def lowest_score(builder: ir.IRBuilder, links: ir.Value, length: ir.Value) -> ir.Value:
    loop = Loop(builder, length, 16)

    def step(least: Lanes) -> list[Lanes]:
        return [least.minimum(loop.field(links, F32, 1)).where(loop.within(), least)]

    return loop.run([F32(np.inf)], step)[0].reduce(Lanes.minimum)


@emitted(int64, AS_GIVEN, int64, float32, AS_GIVEN)
def links_up_to(
    builder: ir.IRBuilder, links: ir.Value, length: ir.Value, limit: ir.Value, places: ir.Value
) -> ir.Value:
    """List the places of the links whose score is at most `limit`, and return their number."""
    loop, found = Loop(builder, length, 16), cgutils.alloca_once_value(builder, I64(0))
    unlisted = cgutils.alloca_once(builder, I16)  # a bit for each lane

    def step() -> list[Lanes]:
        low = loop.field(links, F32, 1).compare("<=", limit) & loop.within()
        builder.store(builder.bitcast(low.value, I16), unlisted)
        with cgutils.for_range(builder, builder.ctpop(builder.load(unlisted))):
            bits, count = builder.load(unlisted), builder.load(found)
            lane = builder.zext(builder.cttz(bits, cgutils.true_bit), I32)
            builder.store(builder.add(loop.start, lane), builder.gep(places, [count]))
            builder.store(builder.add(count, I64(1)), found)
            builder.store(builder.and_(bits, builder.sub(bits, I16(1))), unlisted)
        return []

    loop.run([], step)
    return builder.load(found)
