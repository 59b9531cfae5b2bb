"""The consensus and the coassignment of a batch: choosing each member's lumping for the vote."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, naming, plural, warn, whole_number
from .._base.machine import require_memory, usable_cores
from .._data.lumping import Labels, OpenLabels
from .._trees.tree import Member, Tree
from .consensus import Consensus
from .cuts import Forest
from .refined_voters import refined_levels
from .vote import Outcome, vote

_CHUNK = 1 << 18  # entries of the coassignment matrix counted at once, to stay in cache


def consensuses_of(
    members: Sequence[Member],
    ks: Iterable[int],
    *,
    keep: NDArray[np.integer] | None = None,
    refine_on: Sequence[object] | None = None,
    refine_at: Collection[int] = (),
    threads: int | None = None,
    regrouped: Mapping[int, Mapping[int, NDArray[np.uint8]]] = MappingProxyType({}),
    fixed: Mapping[int, Labels] = MappingProxyType({}),
) -> dict[int, Consensus]:
    """The consensus at each of the levels `ks` at which some replicate can vote.

    Only the states listed in `keep`, if it is given, get a label. At the levels in `refine_at`,
    refined lumpings vote; those that a member lacks are made from its counts in `refine_on`. At
    those in `regrouped`, each member votes with its lumping there. At those in `fixed`, the result
    has these labels, and the vote only tells how sure they are.
    """
    threads = usable_cores() if threads is None else whole_number("threads", threads)
    levels = list(dict.fromkeys(ks))
    forest = Forest([member.tree for member in members], max(levels, default=1), threads)
    kept = np.isin(forest.states, forest.states if keep is None else keep)
    consensuses = {}
    for k in levels:
        if not len(voters := forest.having(k)):
            continue
        lumpings, gains = forest.cut(voters, k), None
        if k in regrouped:
            for labels, member in zip(lumpings, voters.tolist(), strict=True):
                labels[labels >= 0] = regrouped[k][member]
        elif k in refine_at:
            refined = refined_levels(members, voters.tolist(), k, refine_on, threads)
            for labels, level in zip(lumpings, refined, strict=True):
                labels[labels >= 0] = level.labels
            gains = np.array([level.gain for level in refined])
        given = fixed[k][forest.states] if k in fixed else None
        if (outcome := vote(lumpings, forest.totals(voters), k, kept, threads, given)) is not None:
            _warn_about(outcome, k)
            consensuses[k] = _spread(outcome, forest, gains)
            if k in fixed:  # also for states that no replicate holds
                consensuses[k].labels[:] = fixed[k]
    return consensuses


def consensus_of(
    members: Sequence[Member],
    k: int,
    refine_on: Sequence[object] | None = None,
    threads: int | None = None,
    keep: NDArray[np.integer] | None = None,
) -> Consensus:
    """At one level, which must have a consensus. With `refine_on`, refined lumpings vote."""
    k = _checked([member.tree for member in members], k)
    refine_at = () if refine_on is None else (k,)
    found = consensuses_of(
        members, [k], keep=keep, refine_on=refine_on, refine_at=refine_at, threads=threads
    )
    if not found:
        raise InputError(f"no replicate has {plural(k, 'macrostate')} among the data's states")
    return found[k]


def coassignment_of(trees: Sequence[Tree], k: int) -> NDArray[np.float64]:
    k = _checked(trees, k)
    forest = Forest(trees, k, usable_cores())
    n, states = forest.n_states, forest.states
    require_memory(
        8 * n * n + 8 * len(trees) * len(states),
        f"the {n:,} by {n:,} coassignment matrix",
        "consensus(k).membership tells much the same in n by k",
    )
    lumpings = forest.cut(forest.having(k), k)
    held = (lumpings >= 0).astype(np.float32)
    shares = np.zeros((n, n))
    for start in range(0, len(states), step := max(1, _CHUNK // len(states))):
        rows = slice(start, start + step)
        together = np.zeros((len(states[rows]), len(states)), np.uint32)
        for labels in lumpings:
            together += np.where(labels[rows] < 0, -2, labels[rows])[:, None] == labels
        shares[np.ix_(states[rows], states)] = together / np.maximum(held[:, rows].T @ held, 1)
    return shares


def _checked(trees: Sequence[Tree], k: object) -> int:
    level = whole_number("k, the number of macrostates,", k)
    if not any(tree.has_level(level) for tree in trees):
        with naming("no tree can be cut there; in the first"):
            trees[0].check_level(level)
    return level


def _warn_about(outcome: Outcome, k: int) -> None:
    # The first message does not name k, so that it is shown once for all levels.
    if n_apart := np.count_nonzero(~outcome.voted):
        warn(
            f"{n_apart:,} of {len(outcome.voted):,} replicates kept another component of the "
            "model, which shares no state with the consensus, and did not vote"
        )
    if outcome.n_unplaced:
        warn(
            f"the consensus at {k} states labels {plural(outcome.n_unplaced, 'state')} -1, which "
            "the replicates put only in macrostates that have no match in it"
        )


def _spread(outcome: Outcome, forest: Forest, gains: NDArray[np.float64] | None) -> Consensus:
    """From the states that occur to the input's numbers."""
    n, shares = forest.n_states, outcome.membership.tocoo()
    labels, confidence = np.full(n, -1), np.zeros(n)
    labels[forest.states], confidence[forest.states] = outcome.labels, outcome.confidence
    entries = shares.data, (forest.states[shares.row], shares.col)
    return Consensus(
        labels.view(OpenLabels) if forest.open_ended else labels,
        sparse.coo_array(entries, shape=(n, shares.shape[1])),
        confidence,
        outcome.stability,
        int(np.count_nonzero(outcome.voted)),
        None if gains is None else gains[outcome.voted],
    )
