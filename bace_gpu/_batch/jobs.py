"""From a batch to its jobs, and from jobs to trees."""

import operator
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._base.errors import InputError
from .._base.settings import Hardware, Rules
from .._data.bootstrap import Replicates, draws_of
from .._data.counts import as_counts
from .._engines import Advance
from .._trees.tree import Grown
from .crew import Crew
from .job import Job, ReplicateJob
from .work import Work


def batch_jobs(models: Any) -> tuple[Iterator[Job], int | None]:
    """A job for each member of a batch, and their number if it is known."""
    if isinstance(models, Replicates):
        draws = draws_of(models)
        return (ReplicateJob(draws, index) for index in range(len(draws))), len(draws)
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
    """Each job with its tree and its refined levels, in any order. Closing this stops the work."""
    with closing(Crew(jobs, n_jobs, Work(rules, hardware, refine_at), advance)) as crew:
        yield from crew.results()


def _checked(models: Sequence[object], index: int) -> sparse.csr_array:
    return as_counts(models[index])


def _eager_jobs(models: Iterable[object]) -> Iterator[Job]:
    # An iterator may reuse its buffer, so each member is copied before the next is asked for.
    for index, model in enumerate(models):
        yield Job(partial(as_counts, model), index).held()
