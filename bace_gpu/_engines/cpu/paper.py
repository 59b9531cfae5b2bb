"""The `cpu` engine: the paper's merges, with few of its scores evaluated.

Nearly every pair is replaced before its turn comes. So a pair gets only a lower bound when the
paper would score it, from the sketches of the two rows. It is scored exactly, with the columns of
that time, once its bound leads the ranking, and only an exact score can be merged.

A pair is stored in the links of the state that was made later, and lapses when either merges.
"""

from typing import Any

import numpy as np

from ..._compiled import compiled, inner
from ..._compiled.pointers import as_pointers
from .. import Merges, Model, Stop
from ..threads import Flag
from .bounds import Sketches, bound_pairs, draw_sketch, empty_sketches, mend_sketches
from .graph import Graph, build_graph, fetch_list, make_room
from .history import History, empty_history, merges_of, write_merge
from .ranking import NO_SCORE, Ranking, beats, champion, empty_ranking, lowest_links, replay
from .scoring import Columns, empty_columns, exact_score, spread_row


def solve(model: Model, stop: Stop, cancelled: Flag) -> Merges:
    graph = build_graph(model.counts)
    sketches = empty_sketches(graph, float(model.counts.data.min()))
    history = empty_history(graph, stop.max_merges(model))
    at_threshold = _run(
        (graph, sketches, empty_columns(graph.n), empty_ranking(graph.n), history, cancelled),
        stop.max_score,
    )
    return merges_of(graph, history, at_threshold)


@compiled
def _run(parts: tuple[Graph, Sketches, Columns, Ranking, History, Flag], max_score: float) -> bool:
    graph, sketches, columns, ranking, history, cancelled = as_pointers(parts)
    for state in range(graph.n):
        draw_sketch(graph, sketches, state)
    for state in range(graph.n):
        if not cancelled[0]:
            bound_pairs(graph, sketches, state)
            _find_best(graph, ranking, state)

    while graph.clock[0].time < history.limit and not cancelled[0]:
        owner = champion(ranking)
        best = ranking.best[owner]
        partner = np.int64(best.partner)
        if best.score == NO_SCORE:
            break
        if graph.born[partner] > graph.born[owner]:
            _find_best(graph, ranking, owner)
        elif not best.exact:
            _score_contenders(graph, columns, ranking, owner)
        elif best.score >= max_score:
            return True
        else:
            make_room(graph, sketches.words)
            kept = write_merge(graph, history, owner, partner, best.score)
            gone = owner + partner - kept
            ranking.best[gone].score = NO_SCORE
            replay(ranking, gone)
            draw_sketch(graph, sketches, kept)
            mend_sketches(graph, sketches, kept, gone)
            bound_pairs(graph, sketches, kept)
            _find_best(graph, ranking, kept)
    return False


@inner
def _pair(states: Any, i: int, link: Any) -> Any:
    a, b = states[i].name, states[link.state].name
    return a << 32 | b if a < b else b << 32 | a


@inner
def _find_best(graph: Graph, ranking: Ranking, i: int) -> None:
    """Enter the lowest of a state's pairs that have not lapsed."""
    best, links, time = ranking.best[i], graph.links + graph.states[i].start, graph.born[i]
    best.score, best.exact = NO_SCORE, False
    while best.score == NO_SCORE:
        first, last = lowest_links(links, graph.states[i].n_links)
        lowest = links[first].score
        if lowest == np.inf:
            break
        for k in range(first, last + 1):
            if graph.born[links[k].state] > time:
                links[k].score = np.inf
            elif links[k].score == lowest:
                pair = _pair(graph.states, i, links[k])
                if beats(lowest, pair, best):
                    best.score, best.pair, best.partner = lowest, pair, links[k].state
    replay(ranking, i)


@inner
def _score_contenders(graph: Graph, columns: Columns, ranking: Ranking, i: int) -> None:
    """Score a state's leading pair exactly, and then every pair that could still beat it."""
    state, best, time, place = graph.states[i], ranking.best[i], graph.born[i], graph.place
    links = graph.links + state.start
    fetch_list(graph, graph.states[best.partner])
    total = spread_row(graph, state)

    leader = place[best.partner] - 1
    best.score, best.exact = NO_SCORE, True
    for turn in range(state.n_links):  # the leader takes the turn of the link to i itself
        link = links[turn if turn else leader]
        if link.score <= best.score and turn != leader and graph.born[link.state] <= time:
            pair = _pair(graph.states, i, link)
            if beats(link.score, pair, best):
                other = graph.states[link.state]
                link.score = exact_score(graph, columns, state.weight, total, other, time)
                if beats(link.score, pair, best):
                    best.score, best.pair, best.partner = link.score, pair, link.state

    for k in range(state.n_links):
        place[links[k].state] = 0
    replay(ranking, i)
