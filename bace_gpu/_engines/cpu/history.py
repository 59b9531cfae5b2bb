"""The merges so far, as compiled code writes them down."""

from typing import NamedTuple

import numpy as np

from ..._compiled import inlined
from ..._compiled.aliases import Pointer
from .. import Merges
from .graph import Graph, merge


class History(NamedTuple):
    limit: int
    pairs: Pointer
    scores: Pointer
    log_evidence: Pointer


def empty_history(graph: Graph, limit: int) -> History:
    evidence = np.full(limit + 1, graph.clock[0]["log_evidence"])
    return History(limit, np.empty(2 * limit, np.int32), np.empty(limit, np.float32), evidence)


def merges_of(graph: Graph, history: History, at_threshold: bool) -> Merges:
    done = graph.clock[0]["time"]
    pairs = np.sort(history.pairs[: 2 * done].reshape(-1, 2))
    return Merges(pairs, history.scores[:done], history.log_evidence[: done + 1], at_threshold)


@inlined
def write_merge(graph: Graph, history: History, first: int, second: int, score: float) -> int:
    """Merge two states and write it down. Returns the one that goes on."""
    time = graph.clock[0].time
    history.pairs[2 * time] = graph.states[first].name
    history.pairs[2 * time + 1] = graph.states[second].name
    kept = merge(graph, first, second)
    history.scores[time], history.log_evidence[time + 1] = score, graph.clock[0].log_evidence
    return kept
