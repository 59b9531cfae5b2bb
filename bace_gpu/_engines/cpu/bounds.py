"""Which lower bounds the scores of pairs get: a quick, loose one first, and a tight one if needed.

Loose bounds come from `signatures.py`, unless they rule out too little. Tight ones come from
`sketches.py`, or from `grid.py` once the rows are nearly full. All three see the columns as they
are now, while a pair's score is that of an earlier time. But joining columns can only lower a
score, so a late bound is still a bound. The choice is *reviewed* as the states grow fewer.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._compiled import inlined, inner
from ..._compiled.aliases import Pointer
from .graph import LOOSE, NEVER, TIGHT, Graph
from .grid import Grid, bound_by_grid, empty_grid, lay_out_grid, update_grid, write_grid_row
from .ranking import links_up_to, lowest_score, pair_key
from .signatures import (
    MOST_BUCKETS,
    Signatures,
    bound_loosely,
    empty_signatures,
    lay_out_signatures,
    update_signatures,
    write_signature,
)
from .sketches import Sketches, bound_by_sketches, empty_sketches, update_sketches, write_sketch

_TRIALS = 32  # states on which signatures are tried
_REVIEW_AT = 0.75  # the share of the states that is left at the next review
# Long rows differ by less, and more of their columns collide in a bucket. So rows of length L get
# _BUCKETS_FACTOR * L^1.5 buckets, as far as the memory for each non-zero count allows.
_FEWEST_BUCKETS, _BUCKETS_FACTOR, _BUCKETS_PER_COUNT = 128, 0.33, 24
_BUCKETS_FOR_FULL_ROWS = 256  # at first: such rows mostly owe their length to a prior
_WORTH_REWRITING = 1.2  # times as many buckets
# The scores in a list of length L lie within about 1 / sqrt(L) of each other. Bounds that are this
# many such steps above the lowest will soon lead too, and are tightened along with it.
_STEPS_AHEAD = 2.0


class Thresholds(NamedTuple):
    """When each kind of bound is used. They change the time, and never the tree."""

    fewest_for_grid: int = 100  # states
    fewest_for_review: int = 500  # states; with fewer, a new layout costs more than it saves
    grid_density: float = 0.35  # the least share of a grid's cells that hold a count
    shortest_rows: int = 25  # on average, for signatures; a shorter sketch is as quick
    most_contending: float = 0.2  # the share of the pairs that signatures may fail to rule out
    most_buckets: int = MOST_BUCKETS


class Bounds(NamedTuple):
    sketches: Sketches
    grid: Grid
    signatures: Signatures
    thresholds: Thresholds
    room: int  # buckets, for all signatures together
    next_review: Pointer  # one number: a time


@inner
def _buckets_for(length: float, n_columns: int, most: int) -> int:
    """For rows of a typical length; a multiple of 32."""
    wanted = max(_FEWEST_BUCKETS, int(_BUCKETS_FACTOR * length * math.sqrt(length)))
    return min(wanted, n_columns + 31, most) // 32 * 32


def empty_bounds(graph: Graph, thresholds: Thresholds) -> Bounds:
    n, lengths = graph.n, graph.states["n_out"].astype(np.int64)
    n_counts, room = int(lengths.sum()), 0  # merges never add counts
    if n_counts >= thresholds.shortest_rows * n:
        most = min(thresholds.most_buckets, _BUCKETS_PER_COUNT * n_counts // n + 32)
        if n_counts >= thresholds.grid_density * n * n:
            most = min(most, _BUCKETS_FOR_FULL_ROWS)
        room = n * _buckets_for.py_func(lengths @ lengths / n_counts, n, most)
    grid = empty_grid(n, min(n, int(math.sqrt(n_counts / thresholds.grid_density)) + 1))
    sketches, signatures = empty_sketches(graph), empty_signatures(n, room)
    return Bounds(sketches, grid, signatures, thresholds, room, np.zeros(1, np.int64))


@inlined
def start_bounds(graph: Graph, bounds: Bounds) -> None:
    """Prepare the microstates' rows, and drop the signatures if they do badly in a trial."""
    for i in range(graph.n):
        write_sketch(graph, bounds.sketches, i)
    _review(graph, bounds)
    on_trial = bounds.signatures.n_buckets[0] and not bounds.grid.width[0]
    if on_trial and _share_contending(graph, bounds) > bounds.thresholds.most_contending:
        bounds.signatures.n_buckets[0] = 0


@inner
def _review(graph: Graph, bounds: Bounds) -> None:
    """Fit the grid and the signatures to the states that are left, whose rows grow ever fuller."""
    thresholds, time = bounds.thresholds, graph.status[0].time
    n_living, total, squares = graph.n - time, 0, 0.0
    n_later = int(_REVIEW_AT * n_living)
    bounds.next_review[0] = graph.n - n_later if n_later >= thresholds.fewest_for_review else NEVER
    for i in range(graph.n):
        length = graph.states[i].n_words if graph.born[i] != NEVER else 0
        total += length
        squares += float(length) * length
    full = total >= thresholds.grid_density * n_living * n_living
    if bounds.grid.width[0] or (full and n_living >= thresholds.fewest_for_grid):
        lay_out_grid(graph, bounds.grid)

    n_buckets = bounds.signatures.n_buckets[0]
    if n_buckets or (time == 0 and bounds.room):
        typical = n_living if bounds.grid.width[0] else squares / total  # long rows have more pairs
        most = min(thresholds.most_buckets, bounds.room // n_living)
        wanted = _buckets_for(typical, n_living, most)
        # With few columns left, a new layout gives most a bucket of their own.
        if wanted > _WORTH_REWRITING * n_buckets or n_living < 2 * wanted:
            lay_out_signatures(graph, bounds.signatures, wanted)


@inlined
def _share_contending(graph: Graph, bounds: Bounds) -> float:
    """Of a few states' pairs, the share with a loose bound below the state's lowest tight one."""
    pairs, contending = 1, 0
    for i in range(0, graph.n, 1 + graph.n // _TRIALS):
        state, count = graph.states[i], _list_own_pairs(graph, i)
        links = graph.links + state.start
        _bound_tightly(graph, bounds, i, count)
        lowest = lowest_score(links, state.n_links)
        bound_loosely(graph, bounds.signatures, i, count)
        contending += links_up_to(links, state.n_links, lowest, graph.places) if count else 0
        pairs += count
    return contending / pairs


@inlined
def update_bounds(graph: Graph, bounds: Bounds, kept: int, gone: int) -> None:
    """Write the merged row, and update the rows that had counts into the absorbed state."""
    places, count = graph.places, np.int64(0)
    for k in range(1, graph.states[kept].n_links):
        places[count] = k  # written for all and kept for some: a branch could not be predicted
        count += graph.moved[k] > 0.0
    if bounds.grid.width[0]:
        write_grid_row(graph, bounds.grid, kept)
        update_grid(graph, bounds.grid, kept, gone, count)
    else:
        write_sketch(graph, bounds.sketches, kept)
        update_sketches(graph, bounds.sketches, kept, gone, count)
    if bounds.signatures.n_buckets[0]:
        write_signature(graph, bounds.signatures, kept)
        update_signatures(graph, bounds.signatures, kept, gone, count)
    if graph.status[0].time == bounds.next_review[0]:
        _review(graph, bounds)


@inlined
def bound_pairs(graph: Graph, bounds: Bounds, i: int) -> None:
    """Give the pairs of a new state their first bounds."""
    state, count = graph.states[i], _list_own_pairs(graph, i)
    stages = graph.stages + state.start
    stage = LOOSE if bounds.signatures.n_buckets[0] else TIGHT
    for k in range(state.n_links):
        stages[k] = stage
    if stage == LOOSE:
        bound_loosely(graph, bounds.signatures, i, count)
    else:
        _bound_tightly(graph, bounds, i, count)


@inlined
def tighten(graph: Graph, bounds: Bounds, i: int, lowest: np.float32) -> None:
    """Tighten a state's lowest bound, and the loose ones that are not far above it."""
    state, places, count = graph.states[i], graph.places, np.int64(0)
    links, stages = graph.links + state.start, graph.stages + state.start
    limit = lowest * (1.0 + _STEPS_AHEAD / math.sqrt(state.n_links))
    for turn in range(links_up_to(links, state.n_links, limit, places)):
        k = places[count] = places[turn]
        alive, loose = graph.born[links[k].state] <= graph.born[i], stages[k] == LOOSE
        count += alive & loose
        links[k].score = links[k].score if alive else np.float32(np.inf)
        stages[k] = TIGHT if loose else stages[k]
    _bound_tightly(graph, bounds, i, count)


@inner
def _list_own_pairs(graph: Graph, i: int) -> int:
    """Put the pairs that a state owns into `graph.places`, with a bound of 0, and count them.

    A merged state owns all its pairs. Of two microstates, the one with the longer row is the owner.
    """
    state, count = graph.states[i], 0
    links, rank = graph.links + state.start, pair_key(state.n_out, i)
    for k in range(1, state.n_links):
        j = links[k].state
        graph.places[count] = k
        count += graph.born[i] > 0 or pair_key(graph.states[j].n_out, j) < rank
    for turn in range(count):
        links[graph.places[turn]].score = 0.0
    return count


@inlined
def _bound_tightly(graph: Graph, bounds: Bounds, i: int, count: int) -> None:
    """Raise the bounds of the first pairs in `places`. A loose one may be the higher, and stays."""
    if bounds.grid.width[0]:
        bound_by_grid(graph, bounds.grid, i, count)
    else:
        bound_by_sketches(graph, bounds.sketches, i, count)
