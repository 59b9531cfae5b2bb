"""A sparse count matrix whose states can be merged, and which remembers its merges.

*Time* is the number of merges so far. Each state has a list of links to its neighbours, which is
written when the state is made and never changed. So a link names its neighbour as it was then:
`current` tells which state holds that neighbour now, and `past` which held it at any time between.
A merge thus writes only one list, and a score can be computed later as it was at an earlier time.
docs/architecture.md shows an example.
"""

from typing import NamedTuple

import numpy as np

from ..._compiled import inner
from ..._compiled.aliases import Pointer, Record
from ..._compiled.exact import g, sum_g
from ..._compiled.pointers import move, prefetch
from .. import Merges

NEVER = np.iinfo(np.int32).max

LINK = np.dtype([("state", "i4"), ("score", "f4")], align=True)
FLOW = np.dtype([("out", "f8"), ("into", "f8")], align=True)
STATE = np.dtype(
    [
        ("start", "i8"),  # of its links, the first of which leads to itself
        ("weight", "f8"),
        ("n_links", "i4"),
        ("n_out", "i4"),  # the first links, after which there are only counts into the state
        ("n_words", "i4"),  # the length of its sketch, if it has one
        ("name", "i4"),  # its lowest microstate
    ],
    align=True,
)
PAST = np.dtype([("merged_at", "i4"), ("merged_into", "i4")], align=True)
RING = np.dtype([("next_member", "i4"), ("size", "i4")], align=True)
STATUS = np.dtype([("time", "i8"), ("pool_end", "i8"), ("pool_limit", "i8")])
ABSENT = -1  # in `place`
LOOSE, TIGHT, EXACT = range(3)  # in `stages`


class Graph(NamedTuple):
    n: int
    states: Pointer
    links: Pointer  # a pool: new lists go to its end, and it is compacted when full
    flows: Pointer  # the counts of each link
    stages: Pointer  # whether a link's score is a LOOSE bound, a TIGHT one or EXACT
    words: Pointer  # room for a sketch beside each list
    born: Pointer  # when a state's list was written; NEVER once another has absorbed it
    current: Pointer
    past: Pointer
    members: Pointer  # a circular list through the microstates of each state
    survivors: Pointer  # the state that each merge kept, which is the order of lists in the pool
    pairs: Pointer  # of each merge: the two states' names,
    scores: Pointer  # its score,
    log_evidence: Pointer  # and the evidence before it
    status: Pointer  # one record: the time, and how full the pool is
    place: Pointer  # scratch: a state's place in the list at hand, else ABSENT
    places: Pointer  # scratch: some places in one list
    neighbours: Pointer  # scratch: those of a merging pair, by place
    of_kept: Pointer  # scratch: the flows of a merging pair, by place; zeros between merges
    of_gone: Pointer
    moved: Pointer  # after a merge, by place: each neighbour's count into the absorbed state


def merges_of(graph: Graph, at_threshold: bool) -> Merges:
    done = graph.status[0]["time"]
    pairs = np.sort(graph.pairs[: 2 * done].reshape(-1, 2))
    return Merges(pairs, graph.scores[:done], graph.log_evidence[: done + 1], at_threshold)


@inner
def fetch_list(graph: Graph, state: Record) -> None:
    """Ask for the start of a state's list, which in a large model has left the cache."""
    for k in range(0, 64, 8):
        prefetch(graph.links + (state.start + k))
        prefetch(graph.flows + (state.start + k))
        prefetch(graph.flows + (state.start + k + 4))


@inner
def merge(graph: Graph, first: int, second: int, score: float) -> int:
    """Merge two states, write that down, and return the one that is kept."""
    _make_room(graph)
    # Keeping the larger state makes the chains in `past` short, and `current` cheap to update.
    kept = first if graph.members[first].size >= graph.members[second].size else second
    gone = first + second - kept
    time, state, absorbed = graph.status[0].time, graph.states[kept], graph.states[gone]
    graph.pairs[2 * time], graph.pairs[2 * time + 1] = state.name, absorbed.name
    fetch_list(graph, absorbed)
    length = _fold(graph, kept, gone)

    # The evidence gains g(a, b) for every two counts a and b that become one.
    gain = _join_within(graph) + sum_g(graph.of_kept + 1, graph.of_gone + 1, 2 * (length - 1))
    gain -= 2.0 * g(state.weight, absorbed.weight)
    graph.scores[time], graph.log_evidence[time + 1] = score, graph.log_evidence[time] + gain

    state.weight += absorbed.weight
    state.name = state.name if state.name < absorbed.name else absorbed.name
    _write_sums(graph, state, length)
    _record(graph, kept, gone)
    return kept


@inner
def _join_within(graph: Graph) -> float:
    """Make one count, the link to itself, of the pair's four; return the sum of g on the way."""
    kept_to_kept, gone_to_kept = graph.of_kept[0], graph.of_gone[0]
    kept_to_gone, gone_to_gone = graph.of_kept[graph.n], graph.of_gone[graph.n]
    to_kept, to_gone = kept_to_kept.out + gone_to_kept.out, kept_to_gone.out + gone_to_gone.out
    gain = g(kept_to_kept.out, gone_to_kept.out) + g(kept_to_gone.out, gone_to_gone.out)
    kept_to_kept.out = kept_to_kept.into = to_kept
    gone_to_kept.out = gone_to_kept.into = to_gone
    kept_to_gone.out = kept_to_gone.into = gone_to_gone.out = gone_to_gone.into = 0.0
    return gain + g(to_kept, to_gone)


@inner
def _write_sums(graph: Graph, state: Record, length: int) -> None:
    """The merged state's list: links with counts out from its front, the others from its back."""
    start, of_kept, of_gone = graph.status[0].pool_end, graph.of_kept, graph.of_gone
    links, flows = graph.links + start, graph.flows + start
    front, back = 0, length - 1
    for k in range(length):
        neighbour, out = graph.neighbours[k], of_kept[k].out + of_gone[k].out
        in_front = (out > 0.0) | (k == 0)
        at = front if in_front else back
        front += in_front
        back -= not in_front
        links[at].state, links[at].score = neighbour, np.inf
        flows[at].out, flows[at].into = out, of_kept[k].into + of_gone[k].into
        graph.moved[at] = of_gone[k].into
        graph.place[neighbour] = ABSENT
    for k in range(length):
        of_kept[k].out = of_kept[k].into = 0.0
    for k in range(length):
        of_gone[k].out = of_gone[k].into = 0.0
    state.start, state.n_links, state.n_out, state.n_words = start, length, front, 0
    graph.status[0].pool_end = start + length


@inner
def _fold(graph: Graph, kept: int, gone: int) -> int:
    """List the pair's present `neighbours`, and their flows in `of_kept` and `of_gone`.

    Returns the length of the list. The state that is kept has place 0, and the other place n.
    """
    place, joined, length = graph.place, graph.neighbours, 1
    joined[0], place[kept], place[gone] = kept, 0, graph.n
    for side in range(2):
        state = graph.states[gone if side else kept]
        links, flows = graph.links + state.start, graph.flows + state.start
        sums = graph.of_gone if side else graph.of_kept
        for k in range(state.n_links):
            neighbour = graph.current[links[k].state]
            # Written as if it were new, and kept only if so: a branch could not be predicted.
            is_new = place[neighbour] == ABSENT
            at = length if is_new else place[neighbour]
            joined[length] = neighbour
            place[neighbour] = at
            length += is_new
            sums[at].out += flows[k].out
            sums[at].into += flows[k].into
    place[gone] = ABSENT
    return length


@inner
def _record(graph: Graph, kept: int, gone: int) -> None:
    status, ring, other = graph.status[0], graph.members[kept], graph.members[gone]
    graph.survivors[status.time] = kept
    status.time += 1
    graph.born[kept], graph.born[gone] = status.time, NEVER
    graph.past[gone].merged_at, graph.past[gone].merged_into = status.time, kept
    member = gone
    for _ in range(other.size):
        graph.current[member] = kept
        member = graph.members[member].next_member
    # Swapping two successors joins two rings.
    ring.next_member, other.next_member = other.next_member, ring.next_member
    ring.size += other.size


@inner
def _make_room(graph: Graph) -> None:
    """If the longest list might not fit, slide the living ones to the front, oldest first."""
    status, end = graph.status[0], 0
    if status.pool_end + graph.n + 1 <= status.pool_limit:
        return
    for turn in range(graph.n + status.time):  # the microstates' lists, then one for each merge
        is_microstate = turn < graph.n
        i = turn if is_microstate else graph.survivors[turn - graph.n]
        written_at = 0 if is_microstate else turn - graph.n + 1
        if graph.born[i] == written_at:
            state = graph.states[i]
            move(graph.links + end, graph.links + state.start, state.n_links)
            move(graph.flows + end, graph.flows + state.start, state.n_links)
            move(graph.stages + end, graph.stages + state.start, state.n_links)
            move(graph.words + end, graph.words + state.start, state.n_words)
            state.start = end
            end += state.n_links
    status.pool_end = end
