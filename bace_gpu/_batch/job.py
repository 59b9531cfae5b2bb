"""One member of a batch: from its counts to a model, and from its merges to a tree."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.errors import naming
from .._base.settings import Rules
from .._data.bootstrap import Draws
from .._data.counts import OpenCounts, is_whole
from .._data.lumping import restrict
from .._data.trim import Kept, trim_matrix, trim_replicate
from .._engines import Merges, Model
from .._trees.tree import Grown, Record, Tree


class Outline(NamedTuple):
    """All of a tree that is known before the merging."""

    n_states: int  # the size of the input matrix
    kept: Kept
    open_ended: bool  # the input does not tell its full size
    scale_matters: bool = False

    def tree(self, merges: Merges, rules: Rules, backend: str) -> Tree:
        states, weights, dropped_states, dropped_share = self.kept
        pairs = states.take(merges.pairs)
        if len(merges.left_out):
            states, weights = (
                np.delete(states, merges.left_out),
                np.delete(weights, merges.left_out),
            )
        ending = "min_states" if len(states) - len(pairs) <= rules.min_states else "no_pairs"
        ending = "max_bayes_factor" if merges.at_threshold else ending
        notes = merges.n_pruned, dropped_states, dropped_share, self.scale_matters
        record = Record(backend, rules.variant, rules.trim, ending, *notes)
        return Tree(
            self.n_states,
            states,
            weights,
            pairs,
            merges.scores,
            merges.log_evidence,
            record,
            self.open_ended,
        )


class Job:
    """Where a model's counts come from. Several threads may work on one job at once."""

    def __init__(
        self,
        counts: Callable[[], sparse.csr_array],
        index: int | None = None,
        held_bytes: int = 0,
    ) -> None:
        self.counts, self.index, self.held_bytes = counts, index, held_bytes

    @property
    def name(self) -> str:
        return f"batch member {self.index}"

    def held(self) -> "Job":
        """The same member of a batch, with its counts fetched and checked now."""
        with self.named():
            return held_job(self.counts(), self.index)

    def load(self, rules: Rules) -> tuple[Outline, Model]:
        with self.named():
            counts = self.counts()
            smaller, kept = trim_matrix(counts, rules.trim)
        scale_matters = rules.max_bayes_factor is not None and not is_whole(counts.data)
        outline = Outline(counts.shape[0], kept, isinstance(counts, OpenCounts), scale_matters)
        return outline, Model(smaller, counts.shape[0])

    def counts_of(self, tree: Tree) -> sparse.csr_array:
        """Among the tree's states."""
        return restrict(self.counts(), tree.kept_mask())

    def named(self) -> AbstractContextManager[None]:
        return nullcontext() if self.index is None else naming(self.name)


class ReplicateJob(Job):
    """Costs what the states that occur cost, and can be drawn on a device."""

    index: int

    def __init__(self, draws: Draws, index: int) -> None:
        super().__init__(partial(draws.counts, index), index)
        self.draws = draws

    def outline(self, kept: Kept) -> Outline:
        sampler = self.draws.sampler
        return Outline(sampler.pattern.n_input_states, kept, isinstance(sampler.counts, OpenCounts))

    def load(self, rules: Rules) -> tuple[Outline, Model]:
        pattern, values = self.draws.sampler.pattern, self.draws.values(self.index)
        with self.named():
            counts, kept = trim_replicate(pattern, values, rules.trim)
        return self.outline(kept), Model(counts, pattern.n_input_states)

    def counts_of(self, tree: Tree) -> sparse.csr_array:
        pattern, values = self.draws.sampler.pattern, self.draws.values(self.index)
        return among(trim_replicate(pattern, values, tree.record.trim), tree)


def held_job(counts: sparse.csr_array, index: int | None = None) -> Job:
    """A job for counts that `as_counts` has already checked."""
    return Job(partial(_held, counts), index, counts.data.nbytes + counts.indices.nbytes)


def among(trimmed: tuple[sparse.csr_array, Kept], tree: Tree) -> sparse.csr_array:
    """Trimmed counts, without any states that the engine itself left out of their tree."""
    counts, kept = trimmed
    if len(kept.states) == len(tree.states):
        return counts
    return restrict(counts, np.isin(kept.states, tree.states))


def refined(tree: Tree, counts: Callable[[], sparse.csr_array], levels: Sequence[int]) -> Grown:
    """`counts` gives those among the tree's states, and is called only if they are needed."""
    present = [k for k in levels if tree.has_level(k)]
    if not present:
        return Grown(tree, {})
    from .._lumpings.refine import refine_levels

    return Grown(tree, refine_levels(counts(), tree, present))


def _held(counts: sparse.csr_array) -> sparse.csr_array:
    return counts
