"""A sparse count matrix whose states can be merged, and which remembers its past.

Each state has a list of links, written when the state was made and never changed. A link names
its neighbour as it was then; `current` tells what that is now, and `past` what it was at any
time between. So a merge writes one list, and an old score can still be evaluated later.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._compiled import compiled, compressed, inner
from ..._compiled.exact import PADDING, sum_xlogx, xlogx
from ..._compiled.pointers import as_pointers, move, prefetch

NEVER = np.iinfo(np.int32).max
_PATCH = 128  # states that are numbered in one breadth-first search
SPARE = 15  # places after each list, so that loops over its sketch need no remainder

LINK = np.dtype([("state", "i4"), ("score", "f4")], align=True)
FLOW = np.dtype([("out", "f8"), ("into", "f8")], align=True)
STATE = np.dtype(
    [
        ("start", "i8"),  # of its links, the first of which leads to itself
        ("weight", "f8"),
        ("n_links", "i4"),
        ("name", "i4"),  # its lowest microstate
        ("n_words", "i4"),  # the length of its sketch, for the engine that keeps one
        ("n_large", "i4"),  # and of the sketch's first part
    ],
    align=True,
)
PAST = np.dtype([("merged_at", "i4"), ("merged_into", "i4")], align=True)
RING = np.dtype([("next_member", "i4"), ("size", "i4")], align=True)
CLOCK = np.dtype(
    [("time", "i8"), ("pool_end", "i8"), ("pool_limit", "i8"), ("log_evidence", "f8")], align=True
)


class Graph(NamedTuple):
    """Arrays, which compiled code sees as pointers."""

    n: int
    states: Any
    links: Any  # a pool: new lists go to its end, and it is compacted when full
    flows: Any  # the counts of each link
    born: Any  # the time of a state's last merge; NEVER once it is absorbed
    current: Any
    past: Any
    members: Any  # a ring through the microstates of each state
    survivors: Any  # of each merge, which gives the order of the lists in the pool
    clock: Any  # one record; time is the number of merges so far
    place: Any  # scratch: a state's place in the list at hand, else 0
    folded: Any  # scratch: zeros between calls
    summed: Any  # scratch
    moved: Any  # scratch; after a merge, whether each neighbour led to the absorbed state


def build_graph(counts: sparse.csr_array) -> Graph:
    """States are numbered anew, patch by patch, so that neighbours lie close together in memory."""
    n, nnz = counts.shape[0], counts.nnz
    capacity = _with_headroom(2 * nnz + (1 + SPARE) * n, n)  # pages that stay untouched are free
    graph = Graph(
        n,
        states=np.empty(n, STATE),
        links=np.empty(capacity, LINK),
        flows=np.empty(capacity, FLOW),
        born=np.zeros(n, np.int32),
        current=np.arange(n, dtype=np.int32),
        past=np.empty(n, PAST),
        members=np.empty(n, RING),
        survivors=np.empty(n, np.int32),
        clock=np.zeros(1, CLOCK),
        place=np.zeros(n, np.int32),
        folded=np.zeros(4 * (n + 2) + PADDING),
        summed=np.zeros(2 * (n + 2) + PADDING),
        moved=np.zeros(n + 1, np.uint8),
    )
    inward = np.zeros(n + 2, np.int64), np.empty(nnz, np.int32), np.empty(nnz)
    _fill(graph, compressed(counts), np.full(n, -1, np.int32), inward)
    graph.clock["pool_limit"] = _with_headroom(int(graph.clock[0]["pool_end"]), n)
    return graph


def _with_headroom(n_links: int, n: int) -> int:
    """Merges never add links, so little is needed; compacting is cheaper than fresh pages."""
    return n_links + n_links // 8 + 2 * (n + 1 + SPARE)


@compiled
def _fill(graph: Graph, rows: Any, numbers: Any, inward: Any) -> None:
    g, number = as_pointers(graph), as_pointers(numbers)
    (starts, targets, outs), (ends, sources, ins) = as_pointers(rows), as_pointers(inward)
    found = 0
    for seed in range(g.n):
        if number[seed] < 0:
            i, full = found, found + _PATCH
            number[seed], g.states[found].name, found = found, seed, found + 1
            while i < found < full:
                for p in range(starts[g.states[i].name], starts[g.states[i].name + 1]):
                    if number[targets[p]] < 0:
                        number[targets[p]], g.states[found].name = found, targets[p]
                        found += 1
                i += 1
    for p in range(starts[g.n]):
        ends[number[targets[p]] + 2] += 1
    for i in range(g.n):
        ends[i + 2] += ends[i + 1]
    for i in range(g.n):  # the columns, after which column j runs from ends[j] to ends[j + 1]
        for p in range(starts[g.states[i].name], starts[g.states[i].name + 1]):
            j = number[targets[p]]
            q = ends[j + 1]
            sources[q], ins[q], ends[j + 1] = i, outs[p], q + 1

    clock = g.clock[0]
    for i in range(g.n):
        state, links, flows = g.states[i], g.links + clock.pool_end, g.flows + clock.pool_end
        first, last, length, weight = starts[state.name], starts[state.name + 1], 1, 0.0
        links[0].state, flows[0].out, flows[0].into, g.place[i] = i, 0.0, 0.0, 1
        for p in range(first, last):
            j, out = number[targets[p]], outs[p]
            k = length if j != i else 0
            links[k].state, flows[k].out, flows[k].into, g.place[j] = j, out, 0.0, k + 1
            g.summed[p - first], weight, length = out, weight + out, length + (j != i)
        for q in range(ends[i], ends[i + 1]):
            known = g.place[sources[q]]
            links[length].state, flows[length].out = sources[q], 0.0
            flows[known - 1 if known else length].into = ins[q]
            length += known == 0
        for k in range(length):
            g.place[links[k].state], links[k].score = 0, np.inf
        state.start, state.weight, state.n_links = clock.pool_end, weight, length
        g.past[i].merged_at, g.past[i].merged_into = NEVER, i
        g.members[i].next_member, g.members[i].size = i, 1
        clock.log_evidence += sum_xlogx(g.summed, last - first) - xlogx(weight)
        clock.pool_end += length + SPARE


@inner
def fetch_list(graph: Graph, state: Any) -> None:
    """Ask for the start of a state's list, which in a large model has left the cache."""
    for k in range(0, 64, 8):
        prefetch(graph.links + (state.start + k))
        prefetch(graph.flows + (state.start + k))
        prefetch(graph.flows + (state.start + k + 4))


@inner
def merge(graph: Graph, first: int, second: int) -> int:
    """Merge two states, update the evidence, and return the one that goes on.

    The pool must have room: see `make_room`.
    """
    clock, folded, summed = graph.clock[0], graph.folded, graph.summed
    # The larger goes on, which keeps the way through `past` short and `current` cheap to update.
    kept = first if graph.members[first].size >= graph.members[second].size else second
    gone = first + second - kept
    links, flows = graph.links + clock.pool_end, graph.flows + clock.pool_end
    fetch_list(graph, graph.states[gone])
    length = _fold(graph, kept, gone, links)

    # Within the pair, each count is both an `out` and an `into`. Keep it once.
    folded[1] = folded[3] = folded[5] = folded[7] = 0.0
    within = (folded[0] + folded[2]) + (folded[4] + folded[6])
    change = xlogx(within) - sum_xlogx(folded, 4 * length + 4)
    links[0].state, links[0].score, flows[0].out, flows[0].into = kept, np.inf, within, within
    for k in range(1, length):
        parts = folded + (4 * k + 4)
        flows[k].out = summed[2 * k - 2] = parts[0] + parts[2]
        flows[k].into = summed[2 * k - 1] = parts[1] + parts[3]
        graph.moved[k], graph.place[links[k].state] = parts[3] > 0.0, 0
    change += sum_xlogx(summed, 2 * length - 2)
    for k in range(4 * length + 4):
        folded[k] = 0.0

    a, b = graph.states[kept], graph.states[gone]
    change -= 2.0 * (xlogx(a.weight + b.weight) - xlogx(a.weight) - xlogx(b.weight))
    a.start, a.n_links = clock.pool_end, length
    a.weight, a.name = a.weight + b.weight, a.name if a.name < b.name else b.name
    clock.pool_end += length + SPARE
    clock.log_evidence += change
    _record(graph, kept, gone)
    return kept


@inner
def _fold(graph: Graph, kept: int, gone: int, joined: Any) -> int:
    """List the pair's present neighbours from joined[1] on, and return the new list's length.

    `folded` gets four counts per neighbour: out and into for each of the two. The pair itself
    takes its first two places, so neighbour k of the new list has place k + 1.
    """
    place, count = graph.place, 2
    place[kept], place[gone] = 1, 2  # stored plus one, as 0 means absent
    for side in range(2):
        state = graph.states[gone if side else kept]
        links, flows = graph.links + state.start, graph.flows + state.start
        for k in range(state.n_links):
            neighbour = graph.current[links[k].state]
            known = place[neighbour]
            at = known - 1 if known else count  # without a branch, which could not be predicted
            joined[count - 1].state, place[neighbour] = neighbour, at + 1
            count += known == 0
            parts = graph.folded + (4 * at + 2 * side)
            parts[0], parts[1] = parts[0] + flows[k].out, parts[1] + flows[k].into
    place[kept] = place[gone] = 0
    return count - 1


@inner
def _record(graph: Graph, kept: int, gone: int) -> None:
    clock, ring, other = graph.clock[0], graph.members[kept], graph.members[gone]
    graph.survivors[clock.time] = kept
    clock.time += 1
    graph.born[kept], graph.born[gone] = clock.time, NEVER
    graph.past[gone].merged_at, graph.past[gone].merged_into = clock.time, kept
    member = gone
    for _ in range(other.size):
        graph.current[member] = kept
        member = graph.members[member].next_member
    # Swapping two successors joins two rings.
    ring.next_member, other.next_member = other.next_member, ring.next_member
    ring.size += other.size


@inner
def make_room(graph: Graph, words: Any) -> None:
    """If the longest list might not fit, slide the living ones to the front, oldest first.

    `words` runs parallel to the pool and is moved with it.
    """
    clock, end = graph.clock[0], 0
    if clock.pool_end + graph.n + 1 + SPARE <= clock.pool_limit:
        return
    for age in range(graph.n + clock.time):
        i = age if age < graph.n else graph.survivors[age - graph.n]
        if graph.born[i] == (0 if age < graph.n else age - graph.n + 1):
            state = graph.states[i]
            move(graph.links + end, graph.links + state.start, state.n_links)
            move(graph.flows + end, graph.flows + state.start, state.n_links)
            move(words + end, words + state.start, state.n_links + SPARE)
            state.start = end
            end += state.n_links + SPARE
    clock.pool_end = end
