"""From a CSR count matrix to the lists of links on which the cpu engine merges states."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._compiled import compiled, compressed, inner
from ..._compiled.aliases import Pointer
from ..._compiled.exact import PADDING, sum_g
from ..._compiled.pointers import as_pointers
from .graph import ABSENT, FLOW, LINK, NEVER, PAST, RING, STATE, STATUS, Graph

_PATCH = 128  # states that are numbered in one breadth-first search


ENTRY = np.dtype([("count", "f8"), ("state", "i4")])


class Input(NamedTuple):
    """The input, in its own numbers."""

    starts: Pointer
    states: Pointer
    counts: Pointer


class Transpose(NamedTuple):
    """Its transpose, in the graph's numbers."""

    starts: Pointer
    entries: Pointer


def build_graph(counts: sparse.csr_array) -> Graph:
    """States are numbered anew by short searches, so that neighbours lie close in memory."""
    n, nnz = counts.shape[0], counts.nnz
    most_links = min(2 * nnz + n, n * n)  # pages that stay untouched are free
    capacity = _with_headroom(most_links, n) + PADDING
    flows, links, words, stages = _pools(capacity)
    graph = Graph(
        n,
        states=np.zeros(n, STATE),
        links=links,
        flows=flows,
        stages=stages,
        words=words,
        born=np.zeros(n, np.int32),
        current=np.arange(n, dtype=np.int32),
        past=np.empty(n, PAST),
        members=np.empty(n, RING),
        survivors=np.empty(n, np.int32),
        pairs=np.empty(2 * n, np.int32),
        scores=np.empty(n, np.float32),
        log_evidence=np.zeros(n),
        status=np.zeros(1, STATUS),
        place=np.full(n, ABSENT, np.int32),
        places=np.zeros(n + 1, np.int32),
        neighbours=np.zeros(n + 1, np.int32),
        of_kept=np.zeros(n + PADDING, FLOW),
        of_gone=np.zeros(n + PADDING, FLOW),
        moved=np.zeros(n + PADDING),
    )
    rows = Input(*compressed(counts))
    columns = Transpose(np.zeros(n + 2, np.int64), np.empty(nnz, ENTRY))
    _fill((graph, rows, columns, np.full(n, ABSENT, np.int32), np.zeros(n + PADDING)))
    graph.status["pool_limit"] = limit = _with_headroom(int(graph.status[0]["pool_end"]), n)
    words[: limit + PADDING] = 0
    return graph


def _pools(capacity: int) -> list[Pointer]:
    """The arrays with an element for each link, cut from one allocation. malloc keeps the pages of
    one large allocation for the next model, but hands several smaller ones back to the system."""
    kinds = FLOW, LINK, np.dtype(np.uint32), np.dtype(np.uint8)
    ends = np.cumsum([capacity * kind.itemsize for kind in kinds])
    chunks = np.split(np.empty(ends[-1], np.uint8), ends[:-1])
    return [chunk.view(kind) for chunk, kind in zip(chunks, kinds, strict=True)]


def _with_headroom(n_links: int, n: int) -> int:
    """Merges never add links, so little is needed; compacting is cheaper than fresh pages."""
    return n_links + n_links // 4 + 2 * (n + 1)


@compiled
def _fill(arrays: tuple[Graph, Input, Transpose, Pointer, Pointer]) -> None:
    graph, rows, columns, number, sums = as_pointers(arrays)
    _number_by_patches(graph, rows, number)
    _transpose(graph, rows, number, columns)
    for i in range(graph.n):
        _write_list(graph, rows, number, columns, i)
        _weigh(graph, rows, i, sums)
        graph.past[i].merged_at, graph.past[i].merged_into = NEVER, i
        graph.members[i].next_member, graph.members[i].size = i, 1


@inner
def _number_by_patches(graph: Graph, rows: Input, number: Pointer) -> None:
    """Fill `number`, from the input's states to the graph's, and the names, which lead back."""
    found = 0
    for seed in range(graph.n):
        if number[seed] != ABSENT:
            continue
        searched, patch_end = found, found + _PATCH
        number[seed], graph.states[found].name = found, seed
        found += 1
        while searched < found < patch_end:
            row = graph.states[searched].name
            for entry in range(rows.starts[row], rows.starts[row + 1]):
                target = rows.states[entry]
                if number[target] == ABSENT:
                    number[target], graph.states[found].name = found, target
                    found += 1
            searched += 1


@inner
def _transpose(graph: Graph, rows: Input, number: Pointer, columns: Transpose) -> None:
    """A counting sort of the entries by column, in the graph's numbers."""
    ends = columns.starts + 1  # once a column is written, its end is the start of the next
    for entry in range(rows.starts[graph.n]):
        ends[number[rows.states[entry]] + 1] += 1
    for j in range(graph.n):
        ends[j + 1] += ends[j]
    for i in range(graph.n):
        row = graph.states[i].name
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            j = number[rows.states[entry]]
            target = columns.entries[ends[j]]
            ends[j] += 1
            target.state, target.count = i, rows.counts[entry]


@inner
def _write_list(graph: Graph, rows: Input, number: Pointer, columns: Transpose, i: int) -> None:
    """Join a state's row and column at the end of the pool."""
    state, status, place = graph.states[i], graph.status[0], graph.place
    links, flows = graph.links + status.pool_end, graph.flows + status.pool_end
    first, last = rows.starts[state.name], rows.starts[state.name + 1]
    links[0].state, links[0].score, flows[0].out, flows[0].into = i, np.inf, 0.0, 0.0
    place[i], length = 0, 1
    for entry in range(first, last):
        j = number[rows.states[entry]]
        at = 0 if j == i else length
        count = rows.counts[entry]
        links[at].state, links[at].score = j, np.inf
        flows[at].out, flows[at].into = count, 0.0
        place[j] = at
        length += j != i
    state.n_out = length
    for entry in range(columns.starts[i], columns.starts[i + 1]):
        j = columns.entries[entry].state
        is_new = place[j] == ABSENT  # written as if it were, and kept only if so
        links[length].state, links[length].score, flows[length].out = j, np.inf, 0.0
        flows[length if is_new else place[j]].into = columns.entries[entry].count
        length += is_new
    for k in range(state.n_out):
        place[links[k].state] = ABSENT
    state.start, state.n_links = status.pool_end, length
    status.pool_end += length


@inner
def _weigh(graph: Graph, rows: Input, i: int, sums: Pointer) -> None:
    """A state's weight w, and its part of the evidence, the sum of C ln(C / w).

    That is what is lost by adding up its counts one by one, and in this form nothing cancels.
    """
    state, counts, weight = graph.states[i], graph.moved, 0.0
    first, last = rows.starts[state.name], rows.starts[state.name + 1]
    for k in range(last - first):
        sums[k], counts[k] = weight, rows.counts[first + k]  # a copy: `sum_g` reads past the end
        weight += counts[k]
    state.weight = weight
    graph.log_evidence[0] -= sum_g(sums, counts, last - first)
