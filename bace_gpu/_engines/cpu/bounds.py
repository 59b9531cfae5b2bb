"""Lower bounds on the scores of pairs: loose at first, and tight when one comes to lead.

Signatures give the loose bounds. Sketches give the tight ones, or for full rows a grid. These see
the columns as they are now, and a pair's score is that of an earlier time; but joining columns can
only lower a score, so a late bound is still a bound.

Where most loose bounds would need tightening, there are no signatures, and all bounds are tight.
"""

from typing import NamedTuple

import numpy as np

from ..._compiled import inlined, inner
from ..._compiled.aliases import Pointer
from .graph import Graph
from .grid import Grid, bound_by_grid, draw_row, empty_grid, mend_grid
from .ranking import links_up_to, lowest_score, pair_key
from .signatures import (
    MOST_BUCKETS,
    Signatures,
    bound_loosely,
    draw_signature,
    empty_signatures,
    mend_signatures,
)
from .sketches import Sketches, bound_by_sketches, draw_sketch, empty_sketches, mend_sketches

_FEWEST_FOR_GRID, _DENSITY_FOR_GRID = 100, 0.4  # states; the share of cells that hold a count
_SHORTEST_FOR_SIGNATURES = 25  # entries in the mean row; a shorter sketch is as quick
_FEWEST_BUCKETS, _BUCKETS_PER_ENTRY = 128, 7  # with more, again, a sketch is as quick
_TRIALS = 32  # states
# Shares of their pairs that signatures fail to rule out: up to which the fewest buckets pay, more
# buckets pay, and more are worth a trial
_PAYING, _PAYING_FOR_MORE, _PROMISING = 0.11, 0.08, 0.3
_NOT_FAR_ABOVE = 1.3


class Bounds(NamedTuple):
    by_grid: bool
    sketches: Sketches
    grid: Grid
    signatures: Signatures
    most_buckets: int
    places: Pointer  # scratch: some places in a list


def empty_bounds(graph: Graph) -> Bounds:
    n, per_row = graph.n, float(graph.states["n_out"].mean())
    by_grid = n >= _FEWEST_FOR_GRID and per_row >= _DENSITY_FOR_GRID * n
    if per_row < _SHORTEST_FOR_SIGNATURES:
        signatures = empty_signatures(0, 0)
    else:
        signatures = empty_signatures(n, MOST_BUCKETS if by_grid else _FEWEST_BUCKETS)
    grid = empty_grid(n if by_grid else 0)
    most_buckets, places = (
        min(MOST_BUCKETS, int(_BUCKETS_PER_ENTRY * per_row)),
        np.zeros(n + 1, np.int32),
    )
    return Bounds(by_grid, empty_sketches(graph), grid, signatures, most_buckets, places)


@inlined
def note_microstates(graph: Graph, bounds: Bounds) -> None:
    """Draw all rows, with the fewest buckets that do well in a trial."""
    for i in range(graph.n):
        _draw(graph, bounds, i)
    n_buckets = bounds.signatures.n_buckets
    while n_buckets[0]:
        for i in range(graph.n):
            draw_signature(graph, bounds.signatures, i)
        share = 0.0 if bounds.by_grid else _share_contending(graph, bounds)
        if share < (_PAYING if n_buckets[0] == _FEWEST_BUCKETS else _PAYING_FOR_MORE):
            break
        n_buckets[0] *= 2
        if share > _PROMISING or n_buckets[0] > bounds.most_buckets:
            n_buckets[0] = 0


@inlined
def _share_contending(graph: Graph, bounds: Bounds) -> float:
    """Of a few states' pairs, those whose loose bound is below the state's lowest tight one."""
    pairs, contending = 1, 0
    for i in range(0, graph.n, 1 + graph.n // _TRIALS):
        state, count = graph.states[i], _list_own_pairs(graph, i, bounds.places)
        links = graph.links + state.start
        bound_by_sketches(graph, bounds.sketches, i, bounds.places, count)
        lowest = lowest_score(links, state.n_links)
        bound_loosely(graph, bounds.signatures, i, bounds.places, count)
        contending += links_up_to(links, state.n_links, lowest, bounds.places) if count else 0
        pairs += count
    return contending / pairs


@inlined
def _draw(graph: Graph, bounds: Bounds, i: int) -> None:
    if bounds.by_grid:
        draw_row(graph, bounds.grid, i)
    else:
        draw_sketch(graph, bounds.sketches, i)


@inlined
def note_merge(graph: Graph, bounds: Bounds, kept: int, gone: int) -> None:
    """Draw the merged row, and mend those that led to the absorbed state."""
    _draw(graph, bounds, kept)
    places, count = bounds.places, np.int64(0)
    for k in range(1, graph.states[kept].n_links):
        places[count] = k  # written for all and kept for some: a branch could not be predicted
        count += graph.moved[k] > 0.0
    if bounds.by_grid:
        mend_grid(graph, bounds.grid, kept, gone, places, count)
    else:
        mend_sketches(graph, bounds.sketches, kept, gone, places, count)
    if bounds.signatures.n_buckets[0]:
        draw_signature(graph, bounds.signatures, kept)
        mend_signatures(graph, bounds.signatures, kept, gone, places, count)


@inlined
def bound_pairs(graph: Graph, bounds: Bounds, i: int) -> None:
    """Give the pairs of a new state their first bounds."""
    state, count = graph.states[i], _list_own_pairs(graph, i, bounds.places)
    by_signatures, loose = bounds.signatures.n_buckets[0] > 0, graph.loose + state.start
    for k in range(state.n_links):
        loose[k] = by_signatures
    if by_signatures:
        bound_loosely(graph, bounds.signatures, i, bounds.places, count)
    else:
        _bound_tightly(graph, bounds, i, count)


@inlined
def tighten(graph: Graph, bounds: Bounds, i: int, lowest: np.float32) -> None:
    """Tighten a state's lowest bound, and the loose ones that are not far above it."""
    state, places, count = graph.states[i], bounds.places, np.int64(0)
    links, loose = graph.links + state.start, graph.loose + state.start
    for turn in range(links_up_to(links, state.n_links, _NOT_FAR_ABOVE * lowest, places)):
        k = places[count] = places[turn]
        alive = graph.born[links[k].state] <= graph.born[i]
        count += alive & loose[k]
        links[k].score = links[k].score if alive else np.float32(np.inf)
        loose[k] = False
    _bound_tightly(graph, bounds, i, count)


@inner
def _list_own_pairs(graph: Graph, i: int, places: Pointer) -> int:
    """All pairs of a merged state. Of two microstates, the one with the longer row has the pair."""
    state, count = graph.states[i], 0
    if graph.born[i]:
        for k in range(1, state.n_links):
            places[k - 1] = k
        return state.n_links - 1
    links, rank = graph.links + state.start, pair_key(state.n_out, i)
    for k in range(1, state.n_links):
        j = links[k].state
        places[count] = k
        count += pair_key(graph.states[j].n_out, j) < rank
    return count


@inlined
def _bound_tightly(graph: Graph, bounds: Bounds, i: int, count: int) -> None:
    if bounds.by_grid:
        bound_by_grid(graph, bounds.grid, i, bounds.places, count)
    else:
        bound_by_sketches(graph, bounds.sketches, i, bounds.places, count)
