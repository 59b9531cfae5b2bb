"""The `cpu` engine: the paper's merges, with few of its scores evaluated.

Nearly every pair is replaced before its turn comes. So a pair gets only a lower bound when the
paper would score it, from the sketches of the two rows. It is scored exactly, with the columns of
that time, once its bound leads the ranking, and only an exact score can be merged.

A pair is stored in the links of the state that was made later, and lapses when either merges.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._compiled import compiled, inner
from ..._compiled.exact import PADDING, divergence
from ..._compiled.sketch import (
    RELATIVE_ERROR,
    Packing,
    choose_packing,
    overlap_bound,
    pack,
    prefetch,
    rough_g,
    scaled,
)
from .. import SMALLEST_SCORE, ZERO_SCORE, Merges, Model, Stop
from ..threads import Flag
from .graph import Graph, build_graph, merge, state_at
from .ranking import NO_SCORE, Ranking, beats, champion, empty_ranking, replay


class Sketches(NamedTuple):
    words: NDArray[np.uint32]  # parallel to the pool of links, but kept up to date
    dense: NDArray[np.float32]  # scratch: one row spread out, else zeros
    packing: Packing


def solve(model: Model, stop: Stop, cancelled: Flag) -> Merges:
    n, limit = model.counts.shape[0], stop.max_merges(model)
    graph, ranking = build_graph(model.counts), empty_ranking(n)
    sketches = Sketches(
        np.empty(len(graph.links) + PADDING, np.uint32),
        np.zeros(n + 1, np.float32),
        choose_packing(n, float(graph.states["weight"].sum())),
    )
    pairs, scores = np.empty((limit, 2), np.int32), np.empty(limit, np.float32)
    evidence = np.empty(limit + 1)
    at_threshold = _run(
        graph, sketches, ranking, stop.max_score, cancelled, pairs, scores, evidence
    )
    done = graph.clock[0]["time"]
    return Merges(pairs[:done], scores[:done], evidence[: done + 1], at_threshold)


@compiled
def _run(
    graph: Graph,
    sketches: Sketches,
    ranking: Ranking,
    max_score: float,
    cancelled: Flag,
    pairs: Any,
    scores: Any,
    evidence: Any,
) -> bool:
    clock, n = graph.clock[0], len(graph.states)
    for state in range(n):
        _sketch(graph, sketches, state)
    for state in range(n):
        if not cancelled[0]:
            _bound_pairs(graph, sketches, state, np.int64(n))
            _find_best(graph, ranking, state)

    evidence[0] = clock.log_evidence
    while clock.time < len(scores) and not cancelled[0]:
        owner = champion(ranking)
        best = ranking.best[owner]
        partner = np.int64(best.partner)
        if best.score == NO_SCORE:
            break
        if graph.born[partner] > graph.born[owner]:
            _find_best(graph, ranking, owner)
        elif not best.exact:
            _score_contenders(graph, ranking, owner)
        elif best.score >= max_score:
            return True
        else:
            pairs[clock.time, 0], pairs[clock.time, 1] = best.pair >> 32, best.pair & 0xFFFFFFFF
            scores[clock.time] = best.score
            kept = merge(graph, owner, partner, sketches.words)
            gone = owner + partner - kept
            evidence[clock.time] = clock.log_evidence
            ranking.best[gone].score = NO_SCORE
            replay(ranking, gone)
            _sketch(graph, sketches, kept)
            _bound_pairs(graph, sketches, kept, gone)
            _find_best(graph, ranking, kept)
    return False


@inner
def _sketch(graph: Graph, sketches: Sketches, i: int) -> None:
    state, length = graph.states[i], 0
    for k in range(state.start, state.start + state.n_links):
        link = graph.links[k]
        sketches.words[state.start + length] = pack(sketches.packing, link.out, link.state)
        length += link.out > 0.0
    state.n_words = length


@inner
def _bound_pairs(graph: Graph, sketches: Sketches, i: int, gone: int) -> None:
    """Bound the scores of state i, which has just absorbed `gone`, and tell its neighbours.

    At the start `gone` is no state. Each pair is then bounded once, over the shorter sketch.
    """
    states, links = graph.states, graph.links
    words, dense, packing = sketches
    state, at_start = states[i], gone == len(states)
    first, end = state.start + 1, state.start + state.n_links
    for k in range(first, end):  # column i stays 0 here, and is added pair by pair
        dense[links[k].state] = scaled(packing, links[k].out)
    within = links[state.start].out

    for k in range(first, end):
        link, other = links[k], states[links[k].state]
        if at_start and (other.n_words, np.int64(link.state)) > (state.n_words, i):
            continue
        prefetch(states, links[min(k + 4, end - 1)].state)
        ahead = states[links[min(k + 2, end - 1)].state]
        for line in range(4):
            prefetch(words, ahead.start + 16 * line)

        overlap, at_i, at_gone = overlap_bound(
            words, other.start, other.n_words, dense, packing, i, gone
        )
        apart = rough_g(state.weight, other.weight) * (1.0 - RELATIVE_ERROR)
        bound = apart - overlap - rough_g(within, link.into) * (1.0 + RELATIVE_ERROR)
        link.score = _rounded(bound, state.weight + other.weight)

        if not at_start and link.into > 0.0:
            earlier, later = min(at_i, at_gone), max(at_i, at_gone)
            words[other.start + later] = words[other.start + other.n_words - 1]
            words[other.start + (earlier if earlier >= 0 else later)] = pack(packing, link.into, i)
            other.n_words -= earlier >= 0

    for k in range(first, end):
        dense[links[k].state] = 0.0


@inner
def _rounded(score: float, weight: float) -> np.float32:
    return np.float32(score if score > max(ZERO_SCORE * weight, SMALLEST_SCORE) else 0.0)


@inner
def _pair(states: Any, i: int, j: int) -> int:
    a, b = np.int64(states[i].name), np.int64(states[j].name)
    return int(min(a, b) << 32 | max(a, b))


@inner
def _find_best(graph: Graph, ranking: Ranking, i: int) -> None:
    """Enter the lowest of a state's pairs that have not lapsed."""
    state, best = graph.states[i], ranking.best[i]
    best.score, best.exact = NO_SCORE, False
    for k in range(state.start + 1, state.start + state.n_links):
        link = graph.links[k]
        if link.score <= best.score and graph.born[link.state] <= graph.born[i]:
            pair = _pair(graph.states, i, link.state)
            if beats(link.score, pair, best):
                best.score, best.pair, best.partner = link.score, pair, link.state
    replay(ranking, i)


@inner
def _score_contenders(graph: Graph, ranking: Ranking, i: int) -> None:
    """Score a state's leading pair exactly, and then every pair that could still beat it."""
    states, links, place = graph.states, graph.links, graph.place
    state, best, time = states[i], ranking.best[i], graph.born[i]
    mine, theirs = graph.summed, graph.folded
    mine[0] = 0.0  # place 0 collects the columns that this row lacks
    for k in range(state.n_links):
        place[links[state.start + k].state] = k + 1
        mine[k + 1] = links[state.start + k].out

    leader = np.int64(place[best.partner]) - 1
    best.score, best.exact = NO_SCORE, True
    for turn in range(state.n_links):  # the leader takes the turn of the link to i itself
        link = links[state.start + (turn or leader)]
        if turn == leader or link.score > best.score or graph.born[link.state] > time:
            continue
        other, pair, score = states[link.state], _pair(states, i, link.state), 0.0
        if not beats(link.score, pair, best):
            continue
        if state.weight > 0.0 and other.weight > 0.0:
            for k in range(other.start, other.start + other.n_links):
                theirs[place[state_at(graph.past, links[k].state, time)]] += links[k].out
            score = divergence(mine, theirs, state.n_links + 1, state.weight, other.weight)
            for k in range(state.n_links + 1):
                theirs[k] = 0.0
        link.score = _rounded(score, state.weight + other.weight)
        if beats(link.score, pair, best):
            best.score, best.pair, best.partner = link.score, pair, link.state

    for k in range(state.start, state.start + state.n_links):
        place[links[k].state] = 0
    replay(ranking, i)
