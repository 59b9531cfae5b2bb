"""The refined lumpings of a batch: those that its members bring, and the others made now."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np
from scipy import sparse

from .._base.errors import InputError, naming, warn
from .._base.progress import progress_bar
from .._base.threads import map_ahead
from .._data.bootstrap import Replicates, draws_of
from .._trees.tree import Member, Refined, Tree


def refined_levels(
    members: Sequence[Member],
    indices: list[int],
    k: int,
    models: Sequence[object] | None,
    threads: int,
) -> list[Refined]:
    """Level k of these members. One that lacks it is refined on its counts in `models`."""
    refined = {i: members[i].refined[k] for i in indices if k in members[i].refined}
    if lacking := [index for index in indices if index not in refined]:
        if models is None or not hasattr(models, "__len__") or len(models) != len(members):
            raise InputError(
                f"refine_on must be the sequence of the {len(members):,} count matrices"
            )
        n_foreign = 0
        results = map_ahead(lambda i: _refine(models, i, members[i].tree, k), lacking, threads)
        with closing(results), progress_bar(f"refining at {k}", len(lacking)) as advance:
            for index, (level, is_own) in zip(lacking, results, strict=True):
                refined[index] = level
                n_foreign += not is_own
                advance(1)
        if n_foreign:
            warn(
                f"{n_foreign:,} of {len(lacking):,} matrices in refine_on are not the counts that "
                "gave their trees; is the seed, the order or the version of NumPy another?"
            )
    return [refined[index] for index in indices]


def _refine(models: Sequence[object], index: int, tree: Tree, k: int) -> tuple[Refined, bool]:
    """Also whether the tree grew from those counts."""
    from .refine import kept_counts, refine_level  # needs Numba, which the vote does not

    with naming(f"batch member {index}"):
        counts = _drawn_among(models, index, tree)
        if counts is None:
            counts = kept_counts(models[index], tree)
        return refine_level(counts, tree, k), tree.is_from(counts)


def _drawn_among(models: object, index: int, tree: Tree) -> sparse.csr_array | None:
    """A replicate of the tree's own data, at the cost of the states that occur."""
    if not isinstance(models, Replicates):
        return None
    draws = draws_of(models)
    pattern = draws.sampler.pattern
    if pattern.n_input_states != tree.n_states or not np.isin(tree.states, pattern.states).all():
        return None
    return draws.counts_among(index, tree.states)
