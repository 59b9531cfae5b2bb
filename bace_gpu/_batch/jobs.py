"""From a count matrix to its tree, around whichever engine runs."""

import operator
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._base.errors import BackendError, InputError, naming
from .._base.settings import Hardware, Rules
from .._data.bootstrap import Draws, Replicates, draws_of
from .._data.counts import as_counts, is_whole, row_sums
from .._data.lumping import restrict
from .._data.trim import trim_counts
from .._engines import Advance, Loader, Merges, Model, Stop
from .._engines.backends import choose_engine, report_fallback
from .._trees.tree import Grown, Record, Refined, Tree


class Job:
    """One model: where its counts come from, and what is needed to turn merges into a tree."""

    def __init__(self, counts: Callable[[], sparse.csr_array], index: int | None = None) -> None:
        self.counts, self.index, self.name = counts, index, f"batch member {index}"

    def held(self) -> "Job":
        """The same member of a batch, with its counts fetched and checked now."""
        with naming(self.name):
            return held_job(self.counts(), self.index)

    def load(self, rules: Rules) -> Model:
        with nullcontext() if self.index is None else naming(self.name):
            counts = self.counts()
            trimmed = trim_counts(counts, rules.trim)
        self._n_states = counts.shape[0]
        self._states = np.flatnonzero(trimmed.kept).astype(np.int32)
        self._weights = row_sums(trimmed.counts).astype(np.float32)
        scale_matters = rules.max_bayes_factor is not None and not is_whole(counts.data)
        self._notes = trimmed.dropped_states, trimmed.dropped_share, scale_matters
        return Model(trimmed.counts, counts.shape[0])

    def tree(self, merges: Merges, rules: Rules, backend: str) -> Tree:
        states = np.delete(self._states, merges.left_out)
        weights = np.delete(self._weights, merges.left_out)
        remaining = len(states) - len(merges.pairs)
        ending = "min_states" if remaining <= rules.min_states else "no_pairs"
        ending = "max_bayes_factor" if merges.at_threshold else ending
        record = Record(backend, rules.variant, rules.trim, ending, merges.n_pruned, *self._notes)
        arrays = self._states[merges.pairs], merges.scores, merges.log_evidence
        return Tree(self._n_states, states, weights, *arrays, record)


def batch_jobs(models: Any) -> tuple[Iterator[Job], int | None]:
    """A job for each member of a batch, and their number if it is known."""
    if isinstance(models, Replicates):
        draws = draws_of(models)
        return (replicate_job(draws, index) for index in range(len(draws))), len(draws)
    is_array = hasattr(models, "ndim") and getattr(models, "dtype", None) != np.dtype(object)
    if is_array and models.ndim != 3:
        raise InputError(
            f"a batch is a 3-D array or an iterable of matrices, not shape {models.shape}; "
            "for one matrix, use coarse_grain"
        )
    if isinstance(models, str) or not hasattr(models, "__iter__"):
        raise InputError(f"expected an iterable of count matrices, not a {type(models).__name__}")
    if is_array or isinstance(models, Sequence):
        jobs = (Job(partial(_checked, models, i), i) for i in range(len(models)))
        return jobs, len(models)
    return _eager_jobs(models), operator.length_hint(models) or None


def grow_trees(
    jobs: Iterable[Job],
    n_jobs: int | None,
    rules: Rules,
    hardware: Hardware,
    advance: Advance = lambda _: None,
    refine_at: Sequence[int] = (),
) -> Generator[tuple[Job, Grown], None, None]:
    """Each job with its tree and its refined levels, in any order."""
    backend, engine = choose_engine(hardware, rules.variant, n_jobs)
    started: deque[Job] = deque()
    jobs = iter(jobs)

    def loaders(again: list[Job]) -> Iterator[Loader]:
        for source in again, jobs:
            for job in source:
                started.append(job)
                yield partial(job.load, rules)

    again: list[Job] = []
    stop = Stop(rules.min_states, rules.max_score)
    while True:
        try:
            with closing(engine(loaders(again), stop, advance)) as results:
                for merges in results:
                    job = started.popleft()
                    tree = job.tree(merges, rules, backend)
                    yield job, Grown(tree, _refined(job, tree, refine_at))
            return
        except BackendError as error:
            if (hardware.backend, backend) != ("auto", "cuda"):
                raise
            report_fallback(error, "the CPU")
            backend, engine = choose_engine(
                Hardware("cpu", hardware.threads), rules.variant, n_jobs
            )
            again = list(started)
            started.clear()


def _refined(job: Job, tree: Tree, levels: Sequence[int]) -> dict[int, Refined]:
    if not levels:
        return {}
    from .._lumpings.refine import refine_level

    counts = restrict(job.counts(), tree.kept_mask())
    return {k: refine_level(counts, tree, k) for k in levels if tree.has_level(k)}


def _checked(models: Any, index: int) -> sparse.csr_array:
    return as_counts(models[index])


def _held(counts: sparse.csr_array) -> sparse.csr_array:
    return counts


def held_job(counts: sparse.csr_array, index: int | None = None) -> Job:
    """A job for counts that `as_counts` has already checked."""
    return Job(partial(_held, counts), index)


def replicate_job(draws: Draws, index: int) -> Job:
    return Job(partial(draws.counts, index), index)


def _eager_jobs(models: Iterable[Any]) -> Iterator[Job]:
    # An iterator may reuse its buffer, so each member is copied before the next is asked for.
    for index, model in enumerate(models):
        yield Job(partial(as_counts, model), index).held()
