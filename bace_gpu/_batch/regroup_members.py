"""Regrouping each member of a batch, from its own tree and its own counts.

To regroup is to lump the macrostates of a finer level, the branches, by their slow processes.
This follows the batch, so it is the same after a checkpoint or a cluster. Replicates are drawn
again for it: on the GPUs that grew their trees, or else on the cores.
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
from .._data.bootstrap import Replicates, draws_of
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
        lump = partial(_lump_on_core, lambda index: as_counts(models[index]))
        return run(np.arange(trees[0].n_states), [lump])
    draws = draws_of(models)
    states, starts, targets = draws.sampler.pattern[1:]
    if gpus := devices_of(draws, hardware):
        try:
            found = run(states, [gpu.lumping(draws) for gpu in gpus])
            for gpu in gpus:
                gpu.release()
            return found
        except BackendError as error:
            warn(f"the replicates are regrouped on the CPU, because {error}")

    def replicate(index: int) -> sparse.csr_array:
        return sparse.csr_array((draws.values(index), targets, starts), (len(states),) * 2)

    return run(states, [partial(_lump_on_core, replicate)])


def _regroup_with(
    trees: Sequence[Tree],
    ks: Sequence[int],
    threads: int,
    states: NDArray[np.integer],
    lumps: Sequence[Lump],
) -> Regrouped:
    """The `lumps` take turns. They want a branch for each of these `states`."""
    alike: dict[tuple[int, tuple[int, ...]], list[int]] = {}
    for size in set(map(_n_branches, ks)):
        for member, tree in enumerate(trees):
            if levels := tuple(k for k in ks if _n_branches(k) == size and tree.has_level(k)):
                alike.setdefault((min(size, tree.most), levels), []).append(member)
    groups = []
    for (size, levels), members in alike.items():
        step = max(1, min(_NUMBERS_AT_ONCE // size**2, -(-len(members) // threads)))
        groups += [(size, levels, members[at : at + step]) for at in range(0, len(members), step)]

    def work(number: int) -> Regrouped:
        size, levels, members = groups[number]
        forest = Forest([trees[member] for member in members], size, threads=1)
        cuts = forest.cut(np.arange(len(members)), size)
        branches = np.full((len(members), len(states)), NO_GROUP, np.uint8)
        branches[:, np.searchsorted(states, forest.states)] = cuts  # -1 wraps round to NO_GROUP
        all_labels = regroup(lumps[number % len(lumps)](members, branches, size), levels)
        return {
            k: {
                member: own.take(cut[cut >= 0])
                for member, own, cut in zip(members, labels.astype(np.uint8), cuts, strict=True)
            }
            for k, labels in zip(levels, all_labels, strict=True)
        }

    found: Regrouped = {k: {} for k in ks}
    results = map_ahead(work, range(len(groups)), threads)
    with closing(results), progress_bar("regrouping", sum(map(len, alike.values()))) as advance:
        for (_, _, members), of_group in zip(groups, results, strict=True):
            for k, lumpings in of_group.items():
                found[k] |= lumpings
            advance(len(members))
    return found


def _n_branches(k: int) -> int:
    """A vote evens out its members' borders, so a few macrostates do with half the branches.

    That takes a quarter of the time, which a GPU cannot spare the host.
    """
    return n_branches(k) // (2 if k <= 4 else 1)


def _lump_on_core(
    counts_of: Callable[[int], sparse.csr_array], members: Sequence[int], branches: Bytes, _: int
) -> Floats:
    labels = np.where(branches == NO_GROUP, -1, branches.astype(np.int64))
    return np.array(list(map(lump_dense, map(counts_of, members), labels)))
