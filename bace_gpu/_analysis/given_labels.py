"""Reads a lumping that the user brings from another tool (--labels), and fits it to the data."""

import os

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, naming, plural, warn
from .._base.files import as_path
from .._data.counts import has_counts
from .._data.lumping import Labels, as_labels
from .._read.options import ReadOptions
from .._read.trajectories import runs_in_files
from .._report.wording import some

_EXPECTED = "expected one label for each microstate from 0, one a line, with -1 for those left out"


def given_labels(source: object, counts: sparse.csr_array) -> Labels:
    """A label for each state, from 0 and in the user's order; -1 for a state without counts."""
    occurs, is_file = has_counts(counts), isinstance(source, str | os.PathLike)
    labels = _in_file(source, len(occurs)) if is_file else as_labels(source)
    with naming(source if is_file else "labels"):
        labels = np.where(occurs, _for_every_state(labels, occurs), -1)
        own = np.unique(labels[labels >= 0])
        if not len(own):
            raise InputError("the labels leave out every state that has counts")
        if is_file and len(own) == occurs.sum() > 1:
            raise InputError(
                f"each state has a label of its own, as in a list of them; {_EXPECTED}"
            )
    if n_missing := int(np.count_nonzero(occurs & (labels < 0))):
        warn(f"the given labels leave out {plural(n_missing, 'microstate')}", is_omission=True)
    if own[-1] != len(own) - 1:
        warn(f"the given macrostates {some(own.tolist())} are numbered 0 to {len(own) - 1} here")
    return np.where(labels >= 0, np.searchsorted(own, labels), -1)


def _in_file(path: object, n_states: int) -> Labels:
    try:
        (found,) = runs_in_files([as_path(path)], ReadOptions())
    except InputError as error:
        raise InputError(f"{error} (for --labels, {_EXPECTED})") from None
    (labels, *others), info = found.trajectories, found.infos[0]
    # The reader takes a first column that counts up for the time. Here it numbers the states.
    states = [row if info.start is None else info.time_of(row) for row in range(len(labels))]
    if others or not all(isinstance(state, int) and state >= 0 for state in states):
        raise InputError(f"{path}: {_EXPECTED}; this was read as {found.describe()}")
    if info.start is None:
        return labels.astype(np.int64)
    placed = np.full(max(n_states, np.max(states) + 1), -1)  # type: ignore[arg-type]
    placed[np.array(states)] = labels
    return placed


def _for_every_state(labels: Labels, occurs: NDArray[np.bool_]) -> Labels:
    if len(labels) == len(occurs) or (
        len(labels) > len(occurs) and labels[len(occurs) :].max() < 0
    ):
        return labels[: len(occurs)]
    if len(labels) != occurs.sum():
        raise InputError(
            f"there are {len(labels):,} labels, but the data have {len(occurs):,} states from 0, "
            f"of which {occurs.sum():,} occur; {_EXPECTED}"
        )
    warn(
        f"the {len(labels):,} given labels are taken for the {len(labels):,} states that occur, in "
        f"rising order from state {np.argmax(occurs)}"
    )
    placed = np.full(len(occurs), -1)
    placed[occurs] = labels
    return placed
