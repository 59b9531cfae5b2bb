"""`coarse_grain` and `coarse_grain_batch`: from counts to trees."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from typing import Any

from scipy import sparse

from .._base.errors import InputError, plural, warn
from .._base.progress import progress_bar
from .._base.settings import Hardware, Rules
from .._data.bootstrap import Replicates, draws_of
from .._data.counts import as_counts
from .._trees.hierarchy import Hierarchy, as_hierarchy
from .._trees.tree import Member, Tree
from .checkpoint import Checkpoint
from .dispatcher import grow_trees
from .ensemble import Ensemble
from .sources import batch_sources, held_source


def coarse_grain(
    counts: Any,
    *,
    backend: str = Hardware.backend,
    variant: str = Rules.variant,
    trim: str = Rules.trim,
    min_states: int = Rules.min_states,
    max_bayes_factor: float | None = None,
) -> Hierarchy:
    """Merge the states of a count matrix, pair by pair, by their Bayes factors.

    Parameters
    ----------
    counts : array, sparse matrix or another package's model, shape (n, n)
        Whole or fractional transition counts, from the row's state to the column's.
    backend : "auto", "cuda", "cpu" or "numpy"
        All give the same tree. One that is named runs, or raises `BackendError`.
    variant : "paper" or "classic"
        The rules of Bowman (2012), or those of MSMBuilder 2 and enspara.
    trim : "connected", "ergodic" or "none"
        Keep the connected or the strongly connected component with the most counts, or all.
    min_states : int
        Stop when this many states remain.
    max_bayes_factor : float, optional
        Stop when the lowest Bayes factor (not its logarithm) reaches this. The paper suggests 10.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 95]]
    >>> tree = bg.coarse_grain(counts)
    >>> print(tree.labels(2))
    [0 0 1 1]
    """
    rules, hardware = Rules(variant, trim, min_states, max_bayes_factor), Hardware(backend, 1)
    return as_hierarchy(run_one(as_counts(counts), rules, hardware))


def coarse_grain_batch(
    models: Iterable[Any],
    *,
    backend: str = Hardware.backend,
    variant: str = Rules.variant,
    trim: str = Rules.trim,
    min_states: int = Rules.min_states,
    max_bayes_factor: float | None = None,
    threads: int | None = None,
    devices: Sequence[int] | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Ensemble:
    """Coarse-grain many models. The first five keywords are those of `coarse_grain`.

    Parameters
    ----------
    models : bootstrap replicates, any iterable of count matrices, or a 3-D array
        Sizes may differ. Members are taken as they are needed, and not kept.
    threads : int, optional
        By default, all the cores that the process may use.
    devices : sequence of int, optional
        The GPUs to use; by default, all that are visible.
    client : distributed.Client, optional
        Run on this Dask cluster.
    checkpoint : path, optional
        A folder for finished parts. The same call goes on from them, and removes them at the end.
    progress : bool, optional
        Show a bar on standard error; by default, in a terminal or a notebook.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 30, 1, 0], [30, 80, 0, 1], [1, 0, 70, 25], [0, 1, 25, 95]]
    >>> replicates = bg.bootstrap_counts(counts, 20, seed=0)
    >>> ensemble = bg.coarse_grain_batch(replicates)
    >>> print(len(ensemble), ensemble[0].labels(2))
    20 [0 0 1 1]
    """
    rules = Rules(variant, trim, min_states, max_bayes_factor)
    hardware = Hardware(backend, threads, devices)
    with ExitStack() as stack:
        store = None if checkpoint is None else stack.enter_context(Checkpoint(checkpoint))
        if store is not None and isinstance(models, Replicates):
            models = store.as_begun(models, rules)
        members = run_batch(models, rules, hardware, client, store, progress)
        if store is not None:
            store.clear()
    seed = models.seed if isinstance(models, Replicates) else None
    return Ensemble((as_hierarchy(member.tree) for member in members), seed=seed)


def run_one(counts: sparse.csr_array, rules: Rules, hardware: Hardware) -> Tree:
    """For counts that `as_counts` has already checked."""
    ((_, member),) = grow_trees([held_source(counts)], 1, rules, hardware)
    warn_about_trees([member.tree])
    return member.tree


def run_batch(
    models: Any,
    rules: Rules,
    hardware: Hardware,
    client: Any,
    store: Checkpoint | None,
    progress: bool | None,
    refine_at: Sequence[int] = (),
) -> list[Member]:
    """Every member in order. One from a checkpoint may lack some of the refined levels."""
    sources, total = batch_sources(models)
    members: dict[int | None, Member] = {}
    with ExitStack() as stack:
        if store is not None:
            draws = draws_of(models) if isinstance(models, Replicates) else None
            finished, sources = store.resume(sources, total, draws, rules)
            members.update(finished.items())
            stack.enter_context(store.saving())
        left = None if total is None else total - len(members)
        advance = stack.enter_context(
            progress_bar("coarse-graining", total, progress, len(members))
        )
        if client is None:
            results = grow_trees(sources, left, rules, hardware, advance, refine_at)
        else:
            from .cluster import grow_trees_on

            results = grow_trees_on(client, sources, left, rules, hardware, advance, refine_at)
        stack.enter_context(closing(results))
        for source, member in results:
            members[source.index] = member
            if store is not None:
                store.add(source, member)
    if not members:
        raise InputError("the batch is empty")
    ordered = [members[index] for index in range(len(members))]
    warn_about_trees([member.tree for member in ordered])
    return ordered


def warn_about_trees(trees: list[Tree]) -> None:
    """One warning of each kind, however many models there are."""
    records = [tree.record for tree in trees]
    if trimmed := [record for record in records if record.dropped_states]:
        states = plural(max(record.dropped_states for record in trimmed), "state")
        share = f"{100 * max(record.dropped_share for record in trimmed):.3g}% of the counts"
        what = f"{states} and {share}"
        if len(trees) > 1:
            what = f"up to {what} in {len(trimmed):,} of {len(trees):,} models"
        warn(f"trim={records[0].trim!r} left out {what}; such states are labelled -1")
    if any(record.scale_matters for record in records):
        warn(
            "these counts are fractional, and their scale matters for max_bayes_factor: counts "
            "that were divided by the lag give scores that are smaller by the same factor"
        )
