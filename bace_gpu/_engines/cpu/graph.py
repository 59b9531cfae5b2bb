"""A sparse count matrix whose states can be merged, and which remembers its past.

Each state has a list of links, written when the state was made and never changed. A link names
its neighbour as it was then; `current` tells what that is now, and `past` what it was at any
time between. So a merge writes one list, and an old score can still be evaluated later.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._compiled import compiled, compressed, inner
from ..._compiled.exact import PADDING, sum_xlogx, xlogx

NEVER = np.iinfo(np.int32).max

LINK = np.dtype([("state", "u4"), ("score", "f4"), ("out", "f8"), ("into", "f8")], align=True)
STATE = np.dtype(
    [
        ("start", "i8"),  # of its links, the first of which leads to itself
        ("weight", "f8"),
        ("n_links", "i4"),
        ("n_words", "i4"),  # the length of its sketch, for the engine that keeps one
        ("name", "i4"),  # its lowest microstate
        ("size", "i4"),  # its number of microstates
    ],
    align=True,
)
PAST = np.dtype([("merged_at", "i4"), ("merged_into", "u4"), ("next_member", "u4")], align=True)
CLOCK = np.dtype([("time", "i8"), ("pool_end", "i8"), ("log_evidence", "f8")], align=True)


class Graph(NamedTuple):
    states: NDArray[Any]
    links: NDArray[Any]  # a pool: new lists go to its end, and it is compacted when full
    born: NDArray[np.int32]  # the time of a state's last merge; NEVER once it is absorbed
    current: NDArray[np.uint32]
    past: NDArray[Any]
    survivors: NDArray[np.uint32]  # of each merge, which gives the order of the lists in the pool
    clock: NDArray[Any]  # one record; time is the number of merges so far
    place: NDArray[np.uint32]  # scratch: a state's place in the list at hand, else 0
    folded: NDArray[np.float64]  # scratch: zeros between calls
    summed: NDArray[np.float64]  # scratch


def build_graph(counts: sparse.csr_array) -> Graph:
    n = counts.shape[0]
    rows, columns = compressed(counts), compressed(counts.tocsc())
    # Merges never add links, so this leaves room for any one list. Untouched pages cost nothing.
    capacity = 2 * counts.nnz + 2 * n + counts.nnz // 2
    graph = Graph(
        states=np.empty(n, STATE),
        links=np.empty(capacity, LINK),
        born=np.zeros(n, np.int32),
        current=np.arange(n, dtype=np.uint32),
        past=np.empty(n, PAST),
        survivors=np.empty(n, np.uint32),
        clock=np.zeros(1, CLOCK),
        place=np.zeros(n, np.uint32),
        folded=np.zeros(4 * (n + 2) + PADDING),
        summed=np.zeros(2 * (n + 2) + PADDING),
    )
    _fill(graph, *rows, *columns)
    return graph


@compiled
def _fill(
    graph: Graph,
    row_starts: Any,
    targets: Any,
    outs: Any,
    column_starts: Any,
    sources: Any,
    ins: Any,
) -> None:
    """Join each state's row and column into one list."""
    links, clock, n = graph.links, graph.clock[0], len(graph.states)
    end = 0
    for i in range(n):
        start, weight = end, 0.0
        own = links[start]
        own.state, own.score, own.out, own.into = i, np.inf, 0.0, 0.0
        end += 1
        p, q = row_starts[i], column_starts[i]
        while p < row_starts[i + 1] or q < column_starts[i + 1]:
            target = np.int64(targets[p]) if p < row_starts[i + 1] else n
            source = np.int64(sources[q]) if q < column_starts[i + 1] else n
            j = min(target, source)
            link = links[start if j == i else end]
            link.state, link.score = j, np.inf
            link.out = outs[p] if target == j else 0.0
            link.into = ins[q] if source == j else 0.0
            graph.summed[p - row_starts[i]] = link.out
            weight += link.out
            p, q, end = p + (target == j), q + (source == j), end + (j != i)
        state, past = graph.states[i], graph.past[i]
        state.start, state.weight, state.n_links = start, weight, end - start
        state.name, state.size = i, 1
        past.merged_at, past.next_member = NEVER, i
        clock.log_evidence += sum_xlogx(graph.summed, p - row_starts[i]) - xlogx(weight)
    clock.pool_end = end


@inner
def state_at(past: Any, state: int, time: int) -> int:
    """The state that held `state` at `time`."""
    while past[state].merged_at <= time:
        state = past[state].merged_into
    return state


@inner
def merge(graph: Graph, first: int, second: int, words: Any) -> int:
    """Merge two states, update the evidence, and return the one that goes on.

    `words`, if not empty, runs parallel to the pool and is moved with it.
    """
    states, links, clock = graph.states, graph.links, graph.clock[0]
    # The larger goes on, which keeps `state_at` short and `current` cheap to update.
    kept, gone = (first, second) if states[first].size >= states[second].size else (second, first)
    if clock.pool_end + min(states[kept].n_links + states[gone].n_links, len(states)) > len(links):
        _compact(graph, words)
    start = clock.pool_end
    length = _fold(graph, kept, gone, start)

    folded, summed = graph.folded, graph.summed
    # Within the pair, each count is both an `out` and an `into`. Keep it once.
    folded[1] = folded[3] = folded[5] = folded[7] = 0.0
    within = (folded[0] + folded[2]) + (folded[4] + folded[6])
    change = xlogx(within) - sum_xlogx(folded, 4 * length + 4)
    own = links[start]
    own.state, own.score, own.out, own.into = kept, np.inf, within, within
    for k in range(1, length):
        link, at = links[start + k], 4 * k + 4
        link.out = summed[2 * k - 2] = folded[at] + folded[at + 2]
        link.into = summed[2 * k - 1] = folded[at + 1] + folded[at + 3]
        graph.place[link.state] = 0
    change += sum_xlogx(summed, 2 * length - 2)
    for k in range(4 * length + 4):
        folded[k] = 0.0

    a, b = states[kept], states[gone]
    change -= 2.0 * (xlogx(a.weight + b.weight) - xlogx(a.weight) - xlogx(b.weight))
    a.start, a.n_links, a.n_words = start, length, 0
    a.weight, a.size, a.name = a.weight + b.weight, a.size + b.size, min(a.name, b.name)
    clock.pool_end, clock.log_evidence = start + length, clock.log_evidence + change
    _record(graph, kept, gone)
    return kept


@inner
def _fold(graph: Graph, kept: int, gone: int, start: int) -> int:
    """List the pair's present neighbours from `start` on, and return the new list's length.

    `folded` gets four counts per neighbour: out and into for each of the two. The pair itself
    takes its first two places, so neighbour k of the new list has place k + 1.
    """
    links, place, folded = graph.links, graph.place, graph.folded
    place[kept], place[gone] = 1, 2  # stored plus one, as 0 means absent
    count = 2
    for side in range(2):
        state = graph.states[gone if side else kept]
        for k in range(state.start, state.start + state.n_links):
            link = links[k]
            neighbour = graph.current[link.state]
            known = np.int64(place[neighbour])
            at = known - 1 if known else count  # without a branch, which could not be predicted
            links[start + count - 1].state = neighbour
            place[neighbour] = at + 1
            count += known == 0
            folded[4 * at + 2 * side] += link.out
            folded[4 * at + 2 * side + 1] += link.into
    place[kept] = place[gone] = 0
    return count - 1


@inner
def _record(graph: Graph, kept: int, gone: int) -> None:
    clock, past = graph.clock[0], graph.past
    graph.survivors[clock.time] = kept
    clock.time += 1
    graph.born[kept], graph.born[gone] = clock.time, NEVER
    past[gone].merged_at, past[gone].merged_into = clock.time, kept
    member = gone
    for _ in range(graph.states[gone].size):
        graph.current[member] = kept
        member = past[member].next_member
    # Members form a ring, and swapping two successors joins two rings.
    past[kept].next_member, past[gone].next_member = past[gone].next_member, past[kept].next_member


@inner
def _compact(graph: Graph, words: Any) -> None:
    """Slide the living lists to the front of the pool, oldest first."""
    n, clock, end = len(graph.states), graph.clock[0], 0
    for age in range(n + clock.time):
        i = age if age < n else np.int64(graph.survivors[age - n])
        if graph.born[i] == max(0, age - n + 1):
            state = graph.states[i]
            for k in range(state.n_links):
                graph.links[end + k] = graph.links[state.start + k]
            for k in range(state.n_words if len(words) else 0):
                words[end + k] = words[state.start + k]
            state.start = end
            end += state.n_links
    clock.pool_end = end
