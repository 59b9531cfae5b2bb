"""The rules of MSMBuilder 2 and enspara, on the sparse graph; docs/method.md lists them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._compiled import compiled, inner
from ..._compiled.exact import PADDING, divergence
from ..._counts import row_sums
from ..._errors import InputError
from ..._lumping import restrict
from .. import Merges, Model, Stop
from ..threads import Flag
from .graph import NEVER, Graph, build_graph, merge
from .pruning import absorb, weak_states
from .ranking import NO_SCORE, Ranking, beats, champion, empty_ranking, replay

CANDIDATE = np.dtype([("state", "u4"), ("score", "f4")])


class Prior(NamedTuple):
    n: float  # the size of the input matrix
    total_size: float
    sizes: NDArray[np.float64]  # unpruned microstates
    weights: NDArray[np.float64]  # with the pseudocounts, and the counts into states left out
    indices: NDArray[np.int64]  # the number by which a state is ranked


class Rows(NamedTuple):
    """Two rows over the union of their columns. Place 0 stands for all other columns."""

    columns: NDArray[np.uint32]
    first: NDArray[np.float64]  # with pseudocounts, once it is complete
    second: NDArray[np.float64]
    sizes: NDArray[np.float64]
    found: NDArray[Any]  # scratch for one state's candidates


def solve(model: Model, stop: Stop, cancelled: Flag) -> Merges:
    weak = weak_states(model.counts, model.n_input_states)
    absorptions, kept = absorb(model.counts, weak)
    if not kept.any():
        raise InputError("the classic rules prune every state as too weakly sampled")
    n = int(np.count_nonzero(kept))
    sizes = np.where(weak[kept], 0.0, 1.0)
    weights = row_sums(model.counts)[kept] + sizes
    prior = Prior(float(model.n_input_states), float(sizes.sum()), sizes, weights, np.arange(n))
    first, second, column_sizes = np.zeros((3, n + 1 + PADDING))
    rows = Rows(np.zeros(n + 2, np.uint32), first, second, column_sizes, np.empty(n, CANDIDATE))
    forced = (np.cumsum(kept) - 1)[np.array(absorptions, np.int64).reshape(-1, 2)]

    graph, limit = build_graph(restrict(model.counts, kept)), max(0, n - stop.min_states)
    output = np.empty((limit, 2), np.int32), np.empty(limit, np.float32), np.empty(limit + 1)
    at_threshold = _run(
        graph, prior, rows, empty_ranking(n), forced, stop.max_score, cancelled, output
    )
    (pairs, scores, evidence), done = output, graph.clock[0]["time"]
    left_out = np.flatnonzero(~kept)
    pairs = np.flatnonzero(kept).astype(np.int32)[pairs[:done]]
    return Merges(
        pairs,
        scores[:done],
        evidence[: done + 1],
        at_threshold,
        left_out,
        min(len(forced), int(done)),
    )


@partial(compiled, allocates=True)
def _run(
    graph: Graph,
    prior: Prior,
    rows: Rows,
    ranking: Ranking,
    forced: Any,
    max_score: float,
    cancelled: Flag,
    output: Any,
) -> bool:
    clock, limit, no_words = graph.clock[0], len(output[1]), np.empty(0, np.uint32)
    output[2][0] = clock.log_evidence
    for step in range(min(len(forced), limit)):
        if max_score <= 0.0:
            return True
        pair = np.int64(graph.current[forced[step, 0]]), np.int64(graph.current[forced[step, 1]])
        _merge(graph, prior, pair[0], pair[1], np.float32(0.0), output, no_words)

    start, largest = clock.time, 1.0
    candidates = []  # per state: the pairs in which it comes first
    for state in range(len(graph.states)):
        alive = graph.born[state] != NEVER and not cancelled[0]
        count = _find_candidates(graph, prior, rows, state, 0.0) if alive else 0
        candidates.append(rows.found[:count].copy())
        _enter_best(graph, prior, ranking, candidates[state], state, start)

    while clock.time < limit and not cancelled[0]:
        state = champion(ranking)
        best = ranking.best[state]
        if best.score == NO_SCORE:
            break
        partner, score = (
            candidates[state][best.partner].state,
            candidates[state][best.partner].score,
        )
        if graph.born[partner] <= max(graph.born[state], start):
            if score >= max_score:
                return True
            both = state + partner
            state = _merge(graph, prior, state, np.int64(partner), score, output, no_words)
            candidates[both - state] = rows.found[:0].copy()
            _enter_best(graph, prior, ranking, candidates[both - state], both - state, start)
            largest = max(largest, prior.sizes[state])
            count = _find_candidates(graph, prior, rows, state, largest)
            candidates[state] = rows.found[:count].copy()
        _enter_best(graph, prior, ranking, candidates[state], state, start)
    return False


@inner
def _merge(
    graph: Graph, prior: Prior, first: int, second: int, score: float, output: Any, no_words: Any
) -> int:
    (pairs, scores, evidence), time = output, graph.clock[0].time
    a, b = graph.states[first].name, graph.states[second].name
    pairs[time, 0], pairs[time, 1], scores[time] = min(a, b), max(a, b), score
    kept = merge(graph, first, second, no_words)
    evidence[time + 1] = graph.clock[0].log_evidence
    prior.sizes[kept] = prior.sizes[first] + prior.sizes[second]
    prior.weights[kept] = prior.weights[first] + prior.weights[second]
    prior.indices[kept] = prior.indices[first]
    return kept


@inner
def _enter_best(
    graph: Graph, prior: Prior, ranking: Ranking, candidates: Any, state: int, start: int
) -> None:
    """Enter a state's best live candidate, with `partner` as its place in the list."""
    best, scored_at = ranking.best[state], max(graph.born[state], start)
    best.score = NO_SCORE
    for k in range(len(candidates)):
        if graph.born[candidates[k].state] <= scored_at:
            rank = -(np.float32(1.0) / candidates[k].score)
            pair = prior.indices[state] << 32 | prior.indices[candidates[k].state]
            if beats(rank, pair, best):
                best.score, best.pair, best.partner = rank, pair, k
    replay(ranking, state)


@inner
def _find_candidates(graph: Graph, prior: Prior, rows: Rows, state: int, largest: float) -> int:
    """Fill `rows.found`. `largest` is the size of the largest state, or 0 before any merge."""
    width, count = _add_row(graph, prior, rows, rows.first, state, 1), 0
    share = prior.sizes[state] / prior.n
    for k in range(1, width):
        other = rows.columns[k]
        if largest:
            chosen = rows.first[k] + prior.sizes[state] * rows.sizes[k] / prior.n > 1.0
        else:
            chosen = rows.first[k] > 1.0 and prior.indices[other] > prior.indices[state]
        if chosen and other != state:
            rows.found[count].state, count = other, count + 1
        rows.first[k] += share * rows.sizes[k]
    if prior.sizes[state] * largest > prior.n:  # pseudocounts alone can then make a candidate
        for other in range(len(graph.states)):
            unlinked = graph.born[other] != NEVER and not graph.place[other] and other != state
            if unlinked and prior.sizes[state] * prior.sizes[other] > prior.n:
                rows.found[count].state, count = other, count + 1
    for k in range(count):
        rows.found[k].score = _score(
            graph, prior, rows, state, np.int64(rows.found[k].state), width
        )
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
        row[at] += graph.links[k].out
        width += known == 0
    return width


@inner
def _forget(graph: Graph, rows: Rows, row: Any, start: int, end: int) -> None:
    for k in range(start, end):
        graph.place[rows.columns[k]], row[k] = 0, 0.0
