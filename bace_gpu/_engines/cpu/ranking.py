"""Each state's best pair, and a tournament that gives the best of all."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..._compiled import inner
from ..._compiled.lanes import I64, Lanes, Loop

NO_SCORE = np.finfo(np.float32).max  # above every score, below the infinity of an unused link

BEST = np.dtype([("pair", "i8"), ("score", "f4"), ("partner", "i4"), ("exact", "i8")], align=True)


class Ranking(NamedTuple):
    n: int
    best: Any  # per state; `pair` breaks ties, lowest first
    winners: Any  # node k plays nodes 2k and 2k + 1; node 1 is the champion


def empty_ranking(n: int) -> Ranking:
    best = np.zeros(n, BEST)
    best["score"] = NO_SCORE
    # All are level, so any leaf below a node is its winner. Take the leftmost.
    winners = np.empty(2 * n, np.int32)
    winners[n:] = np.arange(n)
    high = n
    while high > 1:
        low = (high + 1) // 2
        winners[low:high] = winners[2 * low : 2 * high : 2]
        high = low
    return Ranking(n, best, winners)


@inner
def beats(score: float, pair: int, other: Any) -> Any:
    return (score < other.score) | ((score == other.score) & (pair < other.pair))


@inner
def champion(ranking: Ranking) -> Any:
    return np.int64(ranking.winners[1])


@inner
def replay(ranking: Ranking, state: int) -> None:
    """Play a state's matches again, after its entry in `best` has changed."""
    n, best, winners = ranking
    node, winner = n + state, state
    while node > 1:
        rival = winners[node ^ 1]
        if beats(best[rival].score, best[rival].pair, best[winner]):
            winner = rival
        node >>= 1
        winners[node] = winner


@intrinsic
def lowest_links(typing: Any, links: Any, length: Any) -> Any:
    """The first and the last place of the lowest score in a list of links."""
    low_half, beyond = 2**32 - 1, 2**63 - 1

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Read as one integer, a link has its score in the high half, and orders by it.
        loop, row = Loop(builder, arguments[1], 8), builder.bitcast(arguments[0], I64.as_pointer())

        def step(first: Lanes, last: Lanes) -> list[Lanes]:
            link, place = loop.load(row, I64, beyond) | low_half, loop.index.cast("zext", I64)
            return [first.minimum(link - low_half + place), last.minimum(link - place)]

        first, last = (keys.reduce(Lanes.minimum) for keys in loop.run([I64(beyond)] * 2, step))
        places = [builder.and_(key, I64(low_half)) for key in (first, builder.not_(last))]
        return context.make_tuple(builder, signature.return_type, places)

    return types.UniTuple(types.int64, 2)(links, types.int64), emit
