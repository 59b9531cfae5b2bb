"""Regrouping each member of a batch, from its own tree and its own counts.

This follows the batch, so it is the same after a checkpoint or a cluster. Replicates are drawn
again for it: on the devices that grew their trees, or else on the cores.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import BackendError, warn
from .._base.machine import usable_cores
from .._base.progress import progress_bar
from .._base.settings import Hardware
from .._base.threads import map_ahead
from .._data.bootstrap import Draws, Replicates, draws_of
from .._data.counts import Floats, as_counts
from .._data.lumping import NO_GROUP, lump_dense
from .._kinetics.regrouping import n_branches, regroup
from .._lumpings.cuts import Forest
from .._trees.tree import Tree
from .used_devices import devices_of

Bytes = NDArray[np.uint8]
# By level and then by member, a label for each state that the member's tree keeps.
Regrouped = dict[int, dict[int, Bytes]]
# From members and each one's branch for every state, to their counts between so many branches.
Lump = Callable[[Sequence[int], Bytes, int], Floats]

_NUMBERS_AT_ONCE = 1 << 19  # in the lumped counts of the members that are regrouped together


def regroup_members(
    trees: Sequence[Tree], models: Sequence[sparse.csr_array], ks: Sequence[int], hardware: Hardware
) -> Regrouped:
    """For those members whose trees have the level."""
    run = partial(_regroup_with, trees, ks, hardware.threads or usable_cores())
    if not isinstance(models, Replicates):
        return run(np.arange(trees[0].n_states), [partial(_lump_matrices, models)])
    draws = draws_of(models)
    if gpus := devices_of(draws, hardware):
        try:
            found = run(draws.sampler.pattern.states, [gpu.lumping(draws) for gpu in gpus])
            for gpu in gpus:
                gpu.release()
            return found
        except BackendError as error:
            warn(f"the replicates are regrouped on the CPU, because {error}")
    return run(draws.sampler.pattern.states, [partial(_lump_replicates, draws)])


def _regroup_with(
    trees: Sequence[Tree],
    ks: Sequence[int],
    threads: int,
    states: NDArray[np.integer],
    lumps: Sequence[Lump],
) -> Regrouped:
    """`states` are those over which the `lumps` want the branches."""
    alike: dict[tuple[int, tuple[int, ...]], list[int]] = {}
    for size in set(map(n_branches, ks)):
        for member, tree in enumerate(trees):
            if levels := tuple(k for k in ks if n_branches(k) == size and tree.has_level(k)):
                alike.setdefault((min(size, tree.most), levels), []).append(member)
    tasks = []
    for (size, levels), members in alike.items():
        step = max(1, min(_NUMBERS_AT_ONCE // size**2, -(-len(members) // threads)))
        tasks += [(size, levels, members[at : at + step]) for at in range(0, len(members), step)]

    def work(number: int) -> Regrouped:
        size, levels, members = tasks[number]
        forest = Forest([trees[member] for member in members], size, threads=1)
        cuts = forest.cut(np.arange(len(members)), size)
        branches = np.full((len(members), len(states)), NO_GROUP, np.uint8)
        branches[:, np.searchsorted(states, forest.states)] = cuts  # -1 wraps round to NO_GROUP
        all_groups = regroup(lumps[number % len(lumps)](members, branches, size), levels)
        return {
            k: {
                member: own.take(cut[cut >= 0])
                for member, own, cut in zip(members, groups.astype(np.uint8), cuts, strict=True)
            }
            for k, groups in zip(levels, all_groups, strict=True)
        }

    found: Regrouped = {k: {} for k in ks}
    results = map_ahead(work, range(len(tasks)), threads)
    with closing(results), progress_bar("regrouping", sum(map(len, alike.values()))) as advance:
        for (_, _, members), of_task in zip(tasks, results, strict=True):
            for k, lumpings in of_task.items():
                found[k] |= lumpings
            advance(len(members))
    return found


def _lump_replicates(draws: Draws, members: Sequence[int], branches: Bytes, _: int) -> Floats:
    starts, targets, n = *draws.sampler.pattern[2:], branches.shape[1]
    matrices = (sparse.csr_array((draws.values(m), targets, starts), (n, n)) for m in members)
    return np.array(list(map(_lump_one, matrices, branches)))


def _lump_matrices(
    models: Sequence[sparse.csr_array], members: Sequence[int], branches: Bytes, _: int
) -> Floats:
    return np.array(list(map(_lump_one, (as_counts(models[m]) for m in members), branches)))


def _lump_one(counts: sparse.csr_array, branches: Bytes) -> Floats:
    return lump_dense(counts, np.where(branches == NO_GROUP, -1, branches.astype(np.int64)))
