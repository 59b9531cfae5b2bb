"""One member of a batch: from its counts to a model, and from its merges to a tree."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.errors import InputError, naming
from .._base.settings import Rules
from .._data.bootstrap import Draws, Replicates, draws_of
from .._data.counts import OpenCounts, as_counts, is_whole
from .._data.lumping import restrict
from .._data.trim import Kept, trim_matrix, trim_replicate
from .._engines import Merges, Model
from .._trees.tree import Member, Record, Tree


class InputInfo(NamedTuple):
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


class CountSource:
    """Where a model's counts come from. Several threads may work on one source at once."""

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

    def held(self) -> "CountSource":
        """The same member of a batch, with its counts fetched and checked now."""
        with self.named():
            return held_source(self.counts(), self.index)

    def load(self, rules: Rules) -> tuple[InputInfo, Model]:
        with self.named():
            counts = self.counts()
            smaller, kept = trim_matrix(counts, rules.trim)
        scale_matters = rules.max_bayes_factor is not None and not is_whole(counts.data)
        info = InputInfo(counts.shape[0], kept, isinstance(counts, OpenCounts), scale_matters)
        return info, Model(smaller, counts.shape[0])

    def counts_of(self, tree: Tree) -> sparse.csr_array:
        """Among the tree's states."""
        return restrict(self.counts(), tree.kept_mask())

    def named(self) -> AbstractContextManager[None]:
        return nullcontext() if self.index is None else naming(self.name)


class ReplicateSource(CountSource):
    """Costs what the states that occur cost, and can be drawn on a device."""

    index: int

    def __init__(self, draws: Draws, index: int) -> None:
        super().__init__(partial(draws.counts, index), index)
        self.draws = draws

    def info(self, kept: Kept) -> InputInfo:
        sampler = self.draws.sampler
        return InputInfo(
            sampler.pattern.n_input_states, kept, isinstance(sampler.counts, OpenCounts)
        )

    def load(self, rules: Rules) -> tuple[InputInfo, Model]:
        pattern, values = self.draws.sampler.pattern, self.draws.values(self.index)
        with self.named():
            counts, kept = trim_replicate(pattern, values, rules.trim)
        return self.info(kept), Model(counts, pattern.n_input_states)

    def counts_of(self, tree: Tree) -> sparse.csr_array:
        pattern, values = self.draws.sampler.pattern, self.draws.values(self.index)
        return among(trim_replicate(pattern, values, tree.record.trim), tree)


def batch_sources(models: Any) -> tuple[Iterator[CountSource], int | None]:
    """A source for each member of a batch, and their number if it is known."""
    if isinstance(models, Replicates):
        draws = draws_of(models)
        return (ReplicateSource(draws, index) for index in range(len(draws))), len(draws)
    is_array = hasattr(models, "ndim") and getattr(models, "dtype", None) != np.dtype(object)
    if is_array and models.ndim != 3:
        raise InputError(
            f"a batch is a 3-D array or an iterable of matrices, not shape {models.shape}; "
            "for one matrix, use coarse_grain"
        )
    if isinstance(models, str) or not hasattr(models, "__iter__"):
        raise InputError(f"expected an iterable of count matrices, not a {type(models).__name__}")
    if is_array or isinstance(models, Sequence):
        sources = (CountSource(partial(_checked, models, i), i) for i in range(len(models)))
        return sources, len(models)
    return _eager_sources(models), operator.length_hint(models) or None


def held_source(counts: sparse.csr_array, index: int | None = None) -> CountSource:
    """A source for counts that `as_counts` has already checked."""
    return CountSource(partial(_held, counts), index, counts.data.nbytes + counts.indices.nbytes)


def among(trimmed: tuple[sparse.csr_array, Kept], tree: Tree) -> sparse.csr_array:
    """Trimmed counts, without any states that the engine itself left out of their tree."""
    counts, kept = trimmed
    if len(kept.states) == len(tree.states):
        return counts
    return restrict(counts, np.isin(kept.states, tree.states))


def refined(tree: Tree, counts: Callable[[], sparse.csr_array], levels: Sequence[int]) -> Member:
    """`counts` gives those among the tree's states, and is called only if they are needed."""
    present = [k for k in levels if tree.has_level(k)]
    if not present:
        return Member(tree, {})
    from .._lumpings.refine import refine_levels

    return Member(tree, refine_levels(counts(), tree, present))


def _held(counts: sparse.csr_array) -> sparse.csr_array:
    return counts


def _checked(models: Sequence[object], index: int) -> sparse.csr_array:
    return as_counts(models[index])


def _eager_sources(models: Iterable[object]) -> Iterator[CountSource]:
    # An iterator may reuse its buffer, so each member is copied before the next is asked for.
    for index, model in enumerate(models):
        yield CountSource(partial(as_counts, model), index).held()
