"""The rules of MSMBuilder 2 and enspara, on the sparse graph; docs/method.md lists them."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..._compiled import compiled, inner
from ..._compiled.aliases import Pointer
from ..._compiled.pointers import as_pointers
from ..._data.counts import row_sums
from ..._data.lumping import restrict
from .. import Flag, Merges, Model, Stop
from .building import build_graph
from .graph import ABSENT, LINK, NEVER, Graph, merge, merges_of
from .pruning import absorb, weak_states
from .pseudocounts import Prior, RowPair, add_pseudocounts, add_row, empty_rows, forget, score_pair
from .ranking import NO_SCORE, Ranking, beats, champion, empty_ranking, pair_key, replay


def solve(model: Model, stop: Stop, cancelled: Flag) -> Merges:
    weak = weak_states(model.counts, model.n_input_states)
    absorptions, kept = absorb(model.counts, weak)
    if not kept.any():
        raise InputError("the classic rules prune every state as too weakly sampled")
    graph = build_graph(restrict(model.counts, kept))
    n, originals = graph.n, np.flatnonzero(kept)
    indices = originals[graph.states["name"]]
    sizes = np.where(weak[indices], 0.0, 1.0)
    weights = row_sums(model.counts)[indices] + sizes
    prior = Prior(float(model.n_input_states), float(sizes.sum()), sizes, weights, indices)
    in_graph = np.empty(len(kept), np.int64)
    in_graph[indices] = np.arange(n)
    forced = in_graph[np.array(absorptions, np.int64).ravel()]

    arrays = graph, prior, empty_rows(n), empty_ranking(n), cancelled
    limits = max(0, n - stop.min_states), stop.max_score
    merges = merges_of(graph, _run(arrays, forced, np.empty(n, LINK), *limits))
    return merges._replace(
        pairs=originals[merges.pairs].astype(np.int32),
        left_out=np.flatnonzero(~kept),
        n_pruned=min(len(absorptions), len(merges.pairs)),
    )


@partial(compiled, allocates=True)
def _run(
    arrays: tuple[Graph, Prior, RowPair, Ranking, Flag],
    forced: NDArray[np.int64],
    scratch: NDArray[np.void],
    max_merges: int,
    max_score: float,
) -> bool:
    graph, prior, rows, ranking, cancelled = as_pointers(arrays)
    status, found = graph.status[0], as_pointers(scratch)
    while status.time < max_merges and 2 * status.time < len(forced):
        if max_score <= 0.0:
            return True
        first = graph.current[forced[2 * status.time]]
        second = graph.current[forced[2 * status.time + 1]]
        _merge(graph, prior, np.int64(first), np.int64(second), np.float32(0.0))

    start, largest = status.time, 1.0
    candidates = []  # per state: the pairs in which it comes first
    for state in range(graph.n):
        alive = graph.born[state] != NEVER and not cancelled[0]
        count = _find_candidates(graph, prior, rows, found, state, 0.0) if alive else 0
        candidates.append(scratch[:count].copy())
        _enter_best(graph, prior, ranking, found, count, state, start)

    while status.time < max_merges and not cancelled[0]:
        state = champion(ranking)
        if ranking.best[state].score == NO_SCORE:
            break
        own = candidates[state]
        best = own[ranking.best[state].place]
        partner, score = best.state, best.score
        if graph.born[partner] > max(graph.born[state], start):
            _enter_best(graph, prior, ranking, as_pointers(own), len(own), state, start)
        elif score >= max_score:
            return True
        else:
            kept = _merge(graph, prior, state, np.int64(partner), score)
            gone, largest = state + partner - kept, max(largest, prior.sizes[kept])
            count = _find_candidates(graph, prior, rows, found, kept, largest)
            candidates[kept], candidates[gone] = scratch[:count].copy(), scratch[:0].copy()
            _enter_best(graph, prior, ranking, found, count, kept, start)
            ranking.best[gone].score = NO_SCORE
            replay(ranking, gone)
    return False


@inner
def _merge(graph: Graph, prior: Prior, first: int, second: int, score: float) -> int:
    kept = merge(graph, first, second, score)
    prior.sizes[kept] = prior.sizes[first] + prior.sizes[second]
    prior.weights[kept] = prior.weights[first] + prior.weights[second]
    prior.indices[kept] = prior.indices[first]
    return kept


@inner
def _enter_best(
    graph: Graph,
    prior: Prior,
    ranking: Ranking,
    candidates: Pointer,
    count: int,
    state: int,
    start: int,
) -> None:
    """Enter a state's best candidate, of those that have not merged since, into the ranking."""
    best, scored_at = ranking.best[state], max(graph.born[state], start)
    best.score = NO_SCORE
    for k in range(count):
        if graph.born[candidates[k].state] <= scored_at:
            rank = -(np.float32(1.0) / candidates[k].score)
            pair = pair_key(prior.indices[state], prior.indices[candidates[k].state])
            if beats(rank, pair, best):
                best.score, best.pair, best.place = rank, pair, k
    replay(ranking, state)


@inner
def _find_candidates(
    graph: Graph, prior: Prior, rows: RowPair, found: Pointer, state: int, largest: float
) -> int:
    """Fill `found`. `largest` is the size of the largest state, or 0 before any merge."""
    start, count = np.int64(1), 0
    width = add_row(graph, prior, rows, rows.first, state, start)
    for k in range(start, width):
        other = rows.columns[k]
        if largest:
            chosen = rows.first[k] + prior.sizes[state] * rows.sizes[k] / prior.n > 1.0
        else:
            chosen = rows.first[k] > 1.0 and prior.indices[other] > prior.indices[state]
        if chosen and other != state:
            found[count].state, count = other, count + 1
    if prior.sizes[state] * largest > prior.n:  # pseudocounts alone can then make a candidate
        for other in range(graph.n):
            not_in_row = graph.born[other] != NEVER and graph.place[other] == ABSENT
            if not_in_row and prior.sizes[state] * prior.sizes[other] > prior.n:
                found[count].state, count = other, count + 1

    add_pseudocounts(prior, rows, rows.first, state, start, width)
    for k in range(count):
        found[k].score = score_pair(graph, prior, rows, state, np.int64(found[k].state), width)
    for k in range(count):
        rows.baselines[np.int64(prior.sizes[found[k].state])] = -1.0
    forget(graph, rows, start, width)
    return count
