"""The rules of MSMBuilder 2 and enspara, on the sparse graph; docs/method.md lists them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..._compiled import compiled, inner
from ..._compiled.exact import PADDING, divergence
from ..._compiled.pointers import as_pointers
from ..._data.counts import row_sums
from ..._data.lumping import restrict
from .. import Merges, Model, Stop
from ..threads import Flag
from .graph import NEVER, Graph, build_graph, make_room
from .history import History, empty_history, merges_of, write_merge
from .pruning import absorb, weak_states
from .ranking import NO_SCORE, Ranking, beats, champion, empty_ranking, replay

CANDIDATE = np.dtype([("state", "i4"), ("score", "f4")])


class Prior(NamedTuple):
    n: float  # the size of the input matrix
    total_size: float
    sizes: Any  # unpruned microstates
    weights: Any  # with the pseudocounts, and the counts into states left out
    indices: Any  # the number by which a state is ranked


class Rows(NamedTuple):
    """Two rows over the union of their columns. Place 0 stands for all other columns."""

    columns: Any
    first: Any  # with pseudocounts, once it is complete
    second: Any
    sizes: Any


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
    first, second, column_sizes = (np.zeros(n + 2 + PADDING) for _ in range(3))
    rows = Rows(np.zeros(n + 2, np.int32), first, second, column_sizes)
    in_graph = np.empty(len(kept), np.int64)
    in_graph[indices] = np.arange(n)
    forced = in_graph[np.array(absorptions, np.int64).ravel()]

    history = empty_history(graph, max(0, n - stop.min_states))
    no_sketches = np.empty(len(graph.links), np.uint8)
    parts = graph, prior, rows, empty_ranking(n), history, no_sketches, cancelled
    merges = merges_of(graph, history, _run(parts, forced, np.empty(n, CANDIDATE), stop.max_score))
    return merges._replace(
        pairs=originals[merges.pairs].astype(np.int32),
        left_out=np.flatnonzero(~kept),
        n_pruned=min(len(absorptions), len(merges.pairs)),
    )


@partial(compiled, allocates=True)
def _run(parts: Any, forced: Any, scratch: Any, max_score: float) -> bool:
    graph, prior, rows, ranking, history, no_sketches, cancelled = as_pointers(parts)
    clock, found = graph.clock[0], as_pointers(scratch)
    while clock.time < history.limit and 2 * clock.time < len(forced):
        if max_score <= 0.0:
            return True
        first, second = (
            graph.current[forced[2 * clock.time]],
            graph.current[forced[2 * clock.time + 1]],
        )
        make_room(graph, no_sketches)
        _merge(graph, prior, history, np.int64(first), np.int64(second), np.float32(0.0))

    start, largest = clock.time, 1.0
    candidates = []  # per state: the pairs in which it comes first
    for state in range(graph.n):
        alive = graph.born[state] != NEVER and not cancelled[0]
        count = _find_candidates(graph, prior, rows, found, state, 0.0) if alive else 0
        candidates.append(scratch[:count].copy())
        _enter_best(graph, prior, ranking, found, count, state, start)

    while clock.time < history.limit and not cancelled[0]:
        state = champion(ranking)
        if ranking.best[state].score == NO_SCORE:
            break
        own = candidates[state]
        partner, score = (
            own[ranking.best[state].partner].state,
            own[ranking.best[state].partner].score,
        )
        if graph.born[partner] > max(graph.born[state], start):
            _enter_best(graph, prior, ranking, as_pointers(own), len(own), state, start)
        elif score >= max_score:
            return True
        else:
            make_room(graph, no_sketches)
            kept = _merge(graph, prior, history, state, np.int64(partner), score)
            gone, largest = state + partner - kept, max(largest, prior.sizes[kept])
            count = _find_candidates(graph, prior, rows, found, kept, largest)
            candidates[kept], candidates[gone] = scratch[:count].copy(), scratch[:0].copy()
            _enter_best(graph, prior, ranking, found, count, kept, start)
            ranking.best[gone].score = NO_SCORE
            replay(ranking, gone)
    return False


@inner
def _merge(
    graph: Graph, prior: Prior, history: History, first: int, second: int, score: float
) -> Any:
    kept = write_merge(graph, history, first, second, score)
    prior.sizes[kept] = prior.sizes[first] + prior.sizes[second]
    prior.weights[kept] = prior.weights[first] + prior.weights[second]
    prior.indices[kept] = prior.indices[first]
    return kept


@inner
def _enter_best(
    graph: Graph,
    prior: Prior,
    ranking: Ranking,
    candidates: Any,
    count: int,
    state: int,
    start: int,
) -> None:
    """Enter a state's best live candidate, with `partner` as its place in the list."""
    best, scored_at = ranking.best[state], max(graph.born[state], start)
    best.score = NO_SCORE
    for k in range(count):
        if graph.born[candidates[k].state] <= scored_at:
            rank = -(np.float32(1.0) / candidates[k].score)
            pair = prior.indices[state] << 32 | prior.indices[candidates[k].state]
            if beats(rank, pair, best):
                best.score, best.pair, best.partner = rank, pair, k
    replay(ranking, state)


@inner
def _find_candidates(
    graph: Graph, prior: Prior, rows: Rows, found: Any, state: int, largest: float
) -> int:
    """Fill `found`. `largest` is the size of the largest state, or 0 before any merge."""
    width, count = _add_row(graph, prior, rows, rows.first, state, 1), 0
    share = prior.sizes[state] / prior.n
    for k in range(1, width):
        other = rows.columns[k]
        if largest:
            chosen = rows.first[k] + prior.sizes[state] * rows.sizes[k] / prior.n > 1.0
        else:
            chosen = rows.first[k] > 1.0 and prior.indices[other] > prior.indices[state]
        if chosen and other != state:
            found[count].state, count = other, count + 1
        rows.first[k] += share * rows.sizes[k]
    if prior.sizes[state] * largest > prior.n:  # pseudocounts alone can then make a candidate
        for other in range(graph.n):
            unlinked = graph.born[other] != NEVER and not graph.place[other] and other != state
            if unlinked and prior.sizes[state] * prior.sizes[other] > prior.n:
                found[count].state, count = other, count + 1
    for k in range(count):
        found[k].score = _score(graph, prior, rows, state, np.int64(found[k].state), width)
    _forget(graph, rows, rows.first, 1, width)
    return count


@inner
def _score(graph: Graph, prior: Prior, rows: Rows, state: int, other: int, width: int) -> float:
    """The score of two states, the first of which already fills `width` places of `rows`."""
    union = _add_row(graph, prior, rows, rows.second, other, width)
    shares = prior.sizes[state] / prior.n, prior.sizes[other] / prior.n
    elsewhere = np.int64(prior.total_size)
    for k in range(1, union):
        rows.second[k] += shares[1] * rows.sizes[k]
        elsewhere -= np.int64(rows.sizes[k])
    for k in range(width, union):
        rows.first[k] = shares[0] * rows.sizes[k]
    # The terms are homogeneous, so the columns that are empty in both rows count as one.
    rows.first[0], rows.second[0] = shares[0] * elsewhere, shares[1] * elsewhere
    score = divergence(rows.first, rows.second, union, prior.weights[state], prior.weights[other])
    _forget(graph, rows, rows.first, width, union)
    for k in range(union):
        rows.second[k] = 0.0
    return score if score > 0.0 else 0.0


@inner
def _add_row(graph: Graph, prior: Prior, rows: Rows, row: Any, i: int, width: int) -> int:
    """Add a state's counts to `row`, giving new columns the places from `width` on."""
    state = graph.states[i]
    for k in range(state.start, state.start + state.n_links):
        column = graph.current[graph.links[k].state]
        known = np.int64(graph.place[column])
        at = known if known else width
        rows.columns[width], rows.sizes[width] = column, prior.sizes[column]
        graph.place[column] = at
        row[at] += graph.flows[k].out
        width += known == 0
    return width


@inner
def _forget(graph: Graph, rows: Rows, row: Any, start: int, end: int) -> None:
    for k in range(start, end):
        graph.place[rows.columns[k]], row[k] = 0, 0.0
