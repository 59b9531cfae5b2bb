"""The `cpu` engine: the paper's merges, with few of its scores evaluated.

The paper scores a pair when one of its states is made. Nearly always, one of the two then merges
with a third state, which makes the pair *stale*. So here a new pair gets only a lower bound, in the
links of its *owner*, the later state. When that bound is the lowest of all, it is tightened, and
then replaced by the score that the paper would have given. Only an exact score leads to a merge.
"""

import numpy as np

from ..._compiled import compiled, inlined, inner
from ..._compiled.aliases import Pointer
from ..._compiled.pointers import as_pointers
from .. import Flag, Merges, Model, Stop
from .bounds import (
    Bounds,
    Thresholds,
    bound_pairs,
    empty_bounds,
    start_bounds,
    tighten,
    update_bounds,
)
from .building import build_graph
from .graph import ABSENT, EXACT, LOOSE, TIGHT, Graph, fetch_list, merge, merges_of
from .ranking import (
    NO_SCORE,
    Ranking,
    beats,
    champion,
    empty_ranking,
    links_up_to,
    lowest_score,
    pair_key,
    replay,
)
from .scoring import SharedColumns, empty_columns, exact_score, spread_row

_CLOSE = 1.02  # a bound within this factor of the lowest is scored exactly along with it


def solve(model: Model, stop: Stop, cancelled: Flag) -> Merges:
    graph = build_graph(model.counts)
    arrays = (
        graph,
        empty_bounds(graph, Thresholds()),
        empty_columns(graph.n),
        empty_ranking(graph.n),
    )
    return merges_of(graph, _run((*arrays, cancelled), stop.max_merges(model), stop.max_score))


@compiled
def _run(
    arrays: tuple[Graph, Bounds, SharedColumns, Ranking, Flag], max_merges: int, max_score: float
) -> bool:
    """Returns whether `max_score` ended the merging."""
    graph, bounds, columns, ranking, cancelled = as_pointers(arrays)
    start_bounds(graph, bounds)
    for state in range(graph.n):
        if not cancelled[0]:
            bound_pairs(graph, bounds, state)
            _find_best(graph, ranking, state)

    while graph.status[0].time < max_merges and not cancelled[0]:
        owner = champion(ranking)
        best = ranking.best[owner]
        partner = np.int64(best.partner)
        if best.score == NO_SCORE:
            break
        if graph.born[partner] > graph.born[owner]:
            pass  # the pair is stale, and `_find_best` drops it
        elif best.stage == LOOSE:
            tighten(graph, bounds, owner, best.score)
        elif best.stage == TIGHT:
            _score_contenders(graph, columns, ranking, owner)
        elif best.score >= max_score:
            return True
        else:
            kept = merge(graph, owner, partner, best.score)
            gone = owner + partner - kept
            ranking.best[gone].score = NO_SCORE
            replay(ranking, gone)
            update_bounds(graph, bounds, kept, gone)
            bound_pairs(graph, bounds, kept)
            owner = kept
        _find_best(graph, ranking, owner)
    return False


@inner
def _pair(states: Pointer, i: int, j: int) -> int:
    a, b = states[i].name, states[j].name
    return pair_key(a, b) if a < b else pair_key(b, a)


@inner
def _find_best(graph: Graph, ranking: Ranking, i: int) -> None:
    """Enter a state's lowest pair that is not stale into the ranking."""
    state, best, time = graph.states[i], ranking.best[i], graph.born[i]
    links = graph.links + state.start
    best.score = NO_SCORE
    while best.score == NO_SCORE:
        lowest = lowest_score(links, state.n_links)
        if lowest == np.inf:
            break
        for turn in range(links_up_to(links, state.n_links, lowest, graph.places)):
            k = graph.places[turn]
            j = links[k].state
            if graph.born[j] <= time and beats(lowest, _pair(graph.states, i, j), best):
                best.score, best.pair = lowest, _pair(graph.states, i, j)
                best.partner, best.place, best.stage = j, k, graph.stages[state.start + k]
        if best.score == NO_SCORE:
            _drop_stale(graph, i)
    replay(ranking, i)


@inlined
def _drop_stale(graph: Graph, i: int) -> None:
    """Drop all of a state's stale pairs at once, because there is seldom only one."""
    links, places, count = graph.links + graph.states[i].start, graph.places, 0
    for k in range(graph.states[i].n_links):
        places[count] = k
        count += graph.born[links[k].state] > graph.born[i]
    for turn in range(count):
        links[places[turn]].score = np.inf


@inner
def _score_contenders(graph: Graph, columns: SharedColumns, ranking: Ranking, i: int) -> None:
    """Score a state's leading pair exactly, and then those close to it that could still beat it."""
    state, best, time = graph.states[i], ranking.best[i], graph.born[i]
    links, stages = graph.links + state.start, graph.stages + state.start
    partner, limit = graph.states[best.partner], _CLOSE * best.score
    fetch_list(graph, partner)
    total = spread_row(graph, columns, state)
    best.score = exact_score(graph, columns, state.weight, total, partner, time)
    links[best.place].score, stages[best.place] = best.score, EXACT

    for turn in range(links_up_to(links, state.n_links, min(limit, best.score), graph.places)):
        k = graph.places[turn]
        link, j = links[k], links[k].state
        pair = _pair(graph.states, i, j)
        if stages[k] == TIGHT and graph.born[j] <= time and beats(link.score, pair, best):
            link.score = exact_score(graph, columns, state.weight, total, graph.states[j], time)
            stages[k] = EXACT
            if beats(link.score, pair, best):
                best.score, best.pair = link.score, pair

    for k in range(state.n_out):
        graph.place[links[k].state] = ABSENT
