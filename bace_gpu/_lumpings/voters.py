"""From the trees of a batch to the lumpings that vote."""

import dataclasses
from collections.abc import Sequence
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, naming, warn, whole_number
from .._base.machine import require_memory, usable_cores
from .._base.progress import progress_bar
from .._base.threads import map_ahead
from .._trees.tree import Grown, Refined, Tree
from .consensus import Consensus, vote

_BLOCK = 1 << 18  # entries of the coassignment matrix counted at once, to stay in cache


def consensus_of(
    members: Sequence[Grown],
    k: int,
    refine_on: Sequence[object] | None = None,
    threads: int | None = None,
) -> Consensus:
    """With `refine_on`, refined lumpings vote; those that a member lacks are made from it."""
    trees = [member.tree for member in members]
    voters, n = _voters(trees, k), trees[0].n_states
    require_memory(
        2 * len(voters) * n + 24 * k * (n + k), f"a consensus of {k:,} macrostates", "lower k"
    )
    lumpings, gains = _lumpings(trees, voters, k), None
    if refine_on is not None:
        refined = _refined(members, voters, k, refine_on, threads)
        for row, index in enumerate(voters):
            lumpings[row, trees[index].states] = refined[row].labels
        gains = np.array([level.gain for level in refined])
    populations = np.zeros(n)
    for index in voters:
        tree = trees[index]
        populations[tree.states] += tree.weights / max(tree.weights.sum(), 1e-30)
    return dataclasses.replace(vote(lumpings, populations, k), refinement_gains=gains)


def coassignment_of(trees: Sequence[Tree], k: int) -> NDArray[np.float64]:
    voters, n = _voters(trees, k), trees[0].n_states
    require_memory(
        8 * n * n + 8 * len(voters) * n,
        f"the {n:,} by {n:,} coassignment matrix",
        "consensus(k).membership tells much the same in n by k",
    )
    lumpings = _lumpings(trees, voters, k)
    held = (lumpings >= 0).astype(np.float32)
    shares = np.empty((n, n))
    for start in range(0, n, step := max(1, _BLOCK // n)):
        rows = slice(start, start + step)
        together = np.zeros(shares[rows].shape, np.uint32)
        for labels in lumpings:
            together += np.where(labels[rows] < 0, -2, labels[rows])[:, None] == labels
        shares[rows] = together / np.maximum(held[:, rows].T @ held, 1)
    return shares


def _voters(trees: Sequence[Tree], k: int) -> list[int]:
    k = whole_number("k, the number of macrostates,", k)
    if len(sizes := {tree.n_states for tree in trees}) > 1:
        raise InputError(
            f"the models have {min(sizes):,} to {max(sizes):,} states, and a vote needs the "
            "same microstates in all"
        )
    voters = [index for index, tree in enumerate(trees) if tree.has_level(k)]
    if not voters:
        with naming("no tree can be cut there; in the first"):
            trees[0].check_level(k)
    if len(voters) < len(trees):
        warn(f"only {len(voters):,} of the {len(trees):,} trees can be cut at {k} states")
    return voters


def _lumpings(trees: Sequence[Tree], voters: list[int], k: int) -> NDArray[np.integer]:
    lumpings = np.full((len(voters), trees[0].n_states), -1, np.int16 if k < 2**15 else np.int32)
    for row, index in enumerate(voters):
        lumpings[row, trees[index].states] = trees[index].cut(k)
    return lumpings


def _refined(
    members: Sequence[Grown],
    voters: list[int],
    k: int,
    models: Sequence[object],
    threads: int | None,
) -> list[Refined]:
    from .refine import refine_member

    if not hasattr(models, "__len__") or len(models) != len(members):
        raise InputError(f"refine_on must be the sequence of the {len(members):,} count matrices")

    def improve(index: int) -> Refined:
        tree, ready = members[index]
        with naming(f"batch member {index}"):
            return ready.get(k) or refine_member(models[index], tree, k)

    refined = []
    threads = usable_cores() if threads is None else whole_number("threads", threads)
    results = map_ahead(improve, voters, threads)
    with closing(results), progress_bar(f"refining at {k}", len(voters)) as advance:
        for result in results:
            refined.append(result)
            advance(1)
    return refined
