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
    Signatures,
    bound_loosely,
    draw_signature,
    empty_signatures,
    mend_signatures,
)
from .sketches import Sketches, bound_by_sketches, draw_sketch, empty_sketches, mend_sketches

_FEWEST_FOR_GRID, _DENSITY_FOR_GRID = 100, 0.4  # states; the share of cells that hold a count
_SHORTEST_FOR_SIGNATURES = 25  # entries in the mean row; a shorter sketch is as quick
_TRIALS, _MOST_CONTENDING = 32, 0.25  # states; the share of their pairs that may need tightening
_NOT_FAR_ABOVE = 1.4


class Bounds(NamedTuple):
    by_grid: bool
    sketches: Sketches
    grid: Grid
    signatures: Signatures
    by_signatures: Pointer  # one flag, which `try_signatures` may clear
    tight_up_to: Pointer  # for each state: its pairs with a bound up to this have a tight one
    places: Pointer  # scratch: some places in a list


def empty_bounds(graph: Graph) -> Bounds:
    n, per_row = graph.n, float(graph.states["n_out"].mean())
    by_grid = n >= _FEWEST_FOR_GRID and per_row >= _DENSITY_FOR_GRID * n
    by_signatures = per_row >= _SHORTEST_FOR_SIGNATURES
    return Bounds(
        by_grid,
        empty_sketches(graph),
        empty_grid(n if by_grid else 0),
        empty_signatures(n if by_signatures else 0, per_row),
        np.array([by_signatures]),
        np.full(n, np.inf, np.float32),
        np.zeros(n + 1, np.int32),
    )


@inlined
def note_row(graph: Graph, bounds: Bounds, i: int) -> None:
    """For each microstate in order, and for each merged state."""
    if bounds.by_signatures[0]:
        draw_signature(graph, bounds.signatures, i)
    if bounds.by_grid:
        draw_row(graph, bounds.grid, i)
    else:
        draw_sketch(graph, bounds.sketches, i)


@inlined
def note_columns(graph: Graph, bounds: Bounds, kept: int, gone: int) -> None:
    """Right after a merge, mend the rows that led to the absorbed state."""
    places, count = bounds.places, np.int64(0)
    for k in range(1, graph.states[kept].n_links):
        places[count] = k  # written for all and kept for some: a branch could not be predicted
        count += graph.moved[k] > 0.0
    if bounds.by_grid:
        mend_grid(graph, bounds.grid, kept, gone, places, count)
    else:
        mend_sketches(graph, bounds.sketches, kept, gone, places, count)
    if bounds.by_signatures[0]:
        mend_signatures(graph, bounds.signatures, kept, gone, places, count)


@inlined
def try_signatures(graph: Graph, bounds: Bounds) -> None:
    """Keep them if, for a few states, they rule out most pairs but the lowest."""
    if bounds.by_grid or not bounds.by_signatures[0]:
        return
    pairs = contending = 0
    for i in range(0, graph.n, 1 + graph.n // _TRIALS):
        state, count = graph.states[i], _list_own_pairs(graph, i, bounds.places)
        links = graph.links + state.start
        _bound_tightly(graph, bounds, i, count)
        lowest = lowest_score(links, state.n_links)
        bound_loosely(graph, bounds.signatures, i, bounds.places, count)
        for turn in range(count):
            link = links[bounds.places[turn]]
            contending += link.score <= lowest
            link.score = np.inf
        pairs += count
    bounds.by_signatures[0] = contending < _MOST_CONTENDING * pairs


@inlined
def bound_pairs(graph: Graph, bounds: Bounds, i: int) -> None:
    """Give the pairs of a new state their first bounds."""
    count = _list_own_pairs(graph, i, bounds.places)
    if bounds.by_signatures[0]:
        bound_loosely(graph, bounds.signatures, i, bounds.places, count)
        bounds.tight_up_to[i] = -np.inf
    else:
        _bound_tightly(graph, bounds, i, count)


@inlined
def tighten(graph: Graph, bounds: Bounds, i: int, lowest: np.float32) -> None:
    """Tighten a state's lowest bound, and those that are not far above it."""
    state, places, count = graph.states[i], bounds.places, np.int64(0)
    links, limit = graph.links + state.start, np.float32(_NOT_FAR_ABOVE * lowest)
    for turn in range(links_up_to(links, state.n_links, limit, places)):
        k = places[count] = places[turn]
        lapsed = graph.born[links[k].state] > graph.born[i]
        links[k].score = np.float32(np.inf) if lapsed else links[k].score
        count += not lapsed
    _bound_tightly(graph, bounds, i, count)
    bounds.tight_up_to[i] = limit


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
