"""Applying one label per microstate to counts and to trajectories."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, naming
from .._base.machine import require_memory
from .trajectories import as_label_array, as_trajectories

Labels = NDArray[np.int64]
NO_GROUP = 255  # the label -1, where labels are single bytes


class OpenLabels(np.ndarray[Any, np.dtype[np.int64]]):
    """Labels of `OpenCounts`: any state beyond the last was trimmed by the model."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # What is computed from labels is no lumping, and their maximum is a plain number.
        return array[()] if array.ndim == 0 else array.view(np.ndarray)

    def __getitem__(self, index: Any) -> Any:
        return self.view(np.ndarray)[index]

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def assign(dtrajs: Any, labels: Any) -> list[NDArray[np.int32]]:
    """A list of macrostate trajectories. Gaps, and states that were left out, are -1.

    A label beyond the lumping is an error, unless the lumping is of a trimmed enspara or
    MSMBuilder model, which forgets the states above the highest that it keeps.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> [run.tolist() for run in bg.assign([[0, 1, 2, -1], [2, 3]], labels=[0, 0, 1, -1])]
    [[0, 0, 1, -1], [1, -1]]
    """
    lumping = as_labels(labels)
    trajectories = as_trajectories(dtrajs)
    size = len(lumping)
    for number, frames in enumerate(trajectories):
        if len(frames) and int(frames.max()) >= size:
            if not isinstance(labels, OpenLabels):
                raise InputError(
                    f"trajectory {number} has the label {frames.max()} at frame "
                    f"{frames.argmax()}, but the lumping covers only states 0 to {size - 1}"
                )
            size = int(frames.max()) + 1
    lookup = np.full(size + 1, -1, np.int32)  # one more, so that -1 finds -1
    lookup[: len(lumping)] = lumping
    return [lookup[frames] for frames in trajectories]


def as_labels(labels: Any, n_states: int | None = None) -> Labels:
    with naming("labels"):
        array = as_label_array(labels, "state").astype(np.int64)
    if n_states is not None and len(array) != n_states:
        raise InputError(f"there are {len(array):,} labels for {n_states:,} states")
    if not (array >= 0).any():
        raise InputError("the labels leave out every state")
    return array


def renumber(labels: Labels) -> Labels:
    """The same lumping, with macrostates from 0 in the order of their lowest microstates."""
    kept = labels >= 0
    _, first, inverse = np.unique(labels[kept], return_index=True, return_inverse=True)
    result = np.full(len(labels), -1)
    result[kept] = np.argsort(np.argsort(first))[inverse]
    return result


def lump(counts: sparse.csr_array, labels: Labels) -> sparse.csr_array:
    """Sum the counts by macrostate. Transitions from or to a state labelled -1 are dropped."""
    kept = np.flatnonzero(labels >= 0).astype(np.int32)
    place = kept, labels[kept].astype(np.int32)
    indicator = sparse.csr_array((np.ones(len(kept)), place), shape=(len(labels), labels.max() + 1))
    lumped = indicator.T.tocsr() @ (counts @ indicator)
    lumped.sort_indices()
    return lumped


def lump_dense(counts: sparse.csr_array, labels: Labels) -> NDArray[np.float64]:
    """The same as an array, which is quicker for few macrostates."""
    k = int(labels.max()) + 1
    require_memory(64 * k * k, f"a model of {k:,} macrostates", "lump into fewer")
    cells = (labels + 1).take(counts.indices)  # the first row and column take the label -1
    cells += np.repeat((labels + 1) * (k + 1), np.diff(counts.indptr))
    sums = np.bincount(cells, counts.data, (k + 1) ** 2).astype(np.float64)
    return sums.reshape(k + 1, k + 1)[1:, 1:].copy()


def restrict(counts: sparse.csr_array, kept: NDArray[np.bool_]) -> sparse.csr_array:
    """The counts among the kept states, which are numbered anew."""
    if kept.all():
        return counts
    data, columns, ends = counts.data, counts.indices, counts.indptr
    renumbered = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, -1).take(columns)
    if np.diff(ends)[~kept].any() or renumbered.min(initial=0) < 0:
        inside = np.repeat(kept, np.diff(ends)) & (renumbered >= 0)
        data, renumbered = data[inside], renumbered[inside]
        ends = (ends - np.searchsorted(np.flatnonzero(~inside), ends)).astype(ends.dtype)
    ends = np.append(ends[:-1][kept], ends[-1])
    return sparse.csr_array((data, renumbered, ends), shape=(len(ends) - 1,) * 2)
