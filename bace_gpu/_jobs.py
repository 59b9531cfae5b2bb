"""From a count matrix to its tree, around whichever engine runs."""

import hashlib
import operator
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ._backends import choose_engine, report_fallback
from ._bootstrap import Replicates
from ._counts import as_counts, is_whole, row_sums
from ._engines import Advance, Loader, Merges, Model, Stop
from ._errors import BackendError, InputError, naming
from ._hierarchy import Hierarchy, Record
from ._settings import Hardware, Rules
from ._trim import trim_counts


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
        self._kept, self._weights = trimmed.kept, np.zeros(counts.shape[0], np.float32)
        self._weights[trimmed.kept] = row_sums(trimmed.counts)
        scale_matters = rules.max_bayes_factor is not None and not is_whole(counts.data)
        self._notes = trimmed.dropped_states, trimmed.dropped_share, scale_matters
        return Model(trimmed.counts, counts.shape[0])

    def tree(self, merges: Merges, rules: Rules, backend: str) -> Hierarchy:
        states = np.flatnonzero(self._kept).astype(np.int32)
        self._kept[states[merges.left_out]] = False
        remaining = len(states) - len(merges.left_out) - len(merges.pairs)
        ending = "min_states" if remaining <= rules.min_states else "no_pairs"
        ending = "max_bayes_factor" if merges.at_threshold else ending
        record = Record(backend, rules.variant, rules.trim, ending, merges.n_pruned, *self._notes)
        arrays = states[merges.pairs], merges.scores, merges.log_evidence
        return Hierarchy(*arrays, self._kept, self._weights, record)


def batch_jobs(models: Any) -> tuple[Iterator[Job], int | None]:
    """A job for each member of a batch, and their number if it is known."""
    if isinstance(models, Replicates):
        return (Job(partial(models._draw, r), r) for r in range(len(models))), len(models)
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
) -> Generator[tuple[Job, Hierarchy], None, None]:
    """Each job with its tree, in order."""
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
                    yield job, job.tree(merges, rules, backend)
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


def digest(*arrays: NDArray[Any]) -> str:
    """A fingerprint of values, whatever the width of their integers."""
    fingerprint = hashlib.sha256()
    for array in arrays:
        fingerprint.update(repr(array.shape).encode())
        values = np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else "<i8")
        fingerprint.update(values.data)
    return fingerprint.hexdigest()


def _checked(models: Any, index: int) -> sparse.csr_array:
    return as_counts(models[index])


def _held(counts: sparse.csr_array) -> sparse.csr_array:
    return counts


def held_job(counts: sparse.csr_array, index: int | None = None) -> Job:
    """A job for counts that `as_counts` has already checked."""
    return Job(partial(_held, counts), index)


def _eager_jobs(models: Iterable[Any]) -> Iterator[Job]:
    # An iterator may reuse its buffer, so each member is copied before the next is asked for.
    for index, model in enumerate(models):
        yield Job(partial(as_counts, model), index).held()
