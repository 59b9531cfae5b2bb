"""Where the counts of a batch's members come from.

A source makes its counts only when it is asked, so the matrices of a batch are never all in memory.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.errors import InputError, naming
from .._base.settings import Rules
from .._data.bootstrap import Draws, Replicates, draws_of
from .._data.counts import OpenCounts, as_counts, is_whole
from .._data.trim import Kept, trim_matrix, trim_replicate
from .._engines import Merges, Model
from .._trees.tree import Member, Record, Tree


class InputInfo(NamedTuple):
    """What a tree records of its input. An engine sees only the trimmed counts."""

    n_states: int  # the size of the input matrix
    kept: Kept
    open_ended: bool  # the input does not tell its full size
    scale_matters: bool = False

    def tree(self, merges: Merges, rules: Rules, backend: str) -> Tree:
        states, weights, dropped_states, dropped_share = self.kept
        pairs = states.take(merges.pairs)
        if len(merges.left_out):
            states = np.delete(states, merges.left_out)
            weights = np.delete(weights, merges.left_out)
        ending = "min_states" if len(states) - len(pairs) <= rules.min_states else "no_pairs"
        ending = "max_bayes_factor" if merges.at_threshold else ending
        notes = merges.n_pruned, dropped_states, dropped_share, self.scale_matters
        record = Record(backend, rules.variant, rules.trim, ending, *notes)
        arrays = states, weights, pairs, merges.scores, merges.log_evidence
        return Tree(self.n_states, *arrays, record, self.open_ended)


class CountSource:
    """The counts of the member at `index`, or of a single model. Several threads may load them."""

    def __init__(
        self, counts: Callable[[], sparse.csr_array], index: int | None = None, held_bytes: int = 0
    ) -> None:
        self.counts, self.index, self.held_bytes = counts, index, held_bytes

    @property
    def name(self) -> str:
        return f"batch member {self.index}"

    def held(self) -> "CountSource":
        """The same member, with its counts made and checked now."""
        with self.named():
            return held_source(self.counts(), self.index)

    def load(self, rules: Rules) -> tuple[InputInfo, Model]:
        with self.named():
            counts = self.counts()
            smaller, kept = trim_matrix(counts, rules.trim)
        scale_matters = rules.max_bayes_factor is not None and not is_whole(counts.data)
        info = InputInfo(counts.shape[0], kept, isinstance(counts, OpenCounts), scale_matters)
        return info, Model(smaller, counts.shape[0])

    def named(self) -> AbstractContextManager[None]:
        return nullcontext() if self.index is None else naming(self.name)


class ReplicateSource(CountSource):
    """A bootstrap replicate. A GPU or a Dask worker can draw it, given only its index."""

    index: int

    def __init__(self, draws: Draws, index: int) -> None:
        super().__init__(partial(draws.counts, index), index)
        self.draws = draws

    def info(self, kept: Kept) -> InputInfo:
        sampler = self.draws.sampler
        open_ended = isinstance(sampler.counts, OpenCounts)
        return InputInfo(sampler.pattern.n_input_states, kept, open_ended)

    def load(self, rules: Rules) -> tuple[InputInfo, Model]:
        """The time follows the states that occur in the data, whatever gaps their numbers have."""
        pattern, values = self.draws.sampler.pattern, self.draws.values(self.index)
        with self.named():
            counts, kept = trim_replicate(pattern, values, rules.trim)
        return self.info(kept), Model(counts, pattern.n_input_states)

    def gave(self, member: Member, numpy_version: str | None) -> bool:
        """Whether a member that was drawn by that version of NumPy is this very replicate."""
        return numpy_version == np.__version__ or member.tree.is_from(
            self.draws.counts_among(self.index, member.tree.states)
        )


Finished = tuple[CountSource, Member]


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
    # An iterator may reuse its buffer, so each member is copied before the next is asked for.
    copies = (CountSource(partial(as_counts, model), i).held() for i, model in enumerate(models))
    return copies, operator.length_hint(models) or None


def held_source(counts: sparse.csr_array, index: int | None = None) -> CountSource:
    """For counts that `as_counts` has already checked."""
    return CountSource(lambda: counts, index, counts.data.nbytes + counts.indices.nbytes)


def _checked(models: Sequence[object], index: int) -> sparse.csr_array:
    return as_counts(models[index])
