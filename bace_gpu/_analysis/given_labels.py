"""Reads a lumping that the user brings from another tool (--labels), and fits it to the data."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, naming, plural, warn
from .._base.files import as_path
from .._data.counts import has_counts, real_array, row_sums
from .._data.lumping import Labels
from .._data.trajectories import as_label_array
from .._read.arrays.containers import contents
from .._read.arrays.stored import candidates, listing
from .._read.files import collected_doubts, opened
from .._read.tables.headings import headings_of
from .._read.tables.table import Array, Table, has_headings, table_of
from .._read.tables.text import read_table
from .._report.wording import percent, some

_EXPECTED = (
    "expected one label for each microstate from 0, with -1 for those left out, or two columns "
    "with each microstate and its label"
)


def given_labels(source: object, counts: sparse.csr_array) -> Labels:
    """A label for each state, from 0 and in the user's order; -1 for a state without counts."""
    occurs, is_file = has_counts(counts), isinstance(source, str | os.PathLike)
    values = _in_file(as_path(source)) if is_file else source
    with naming(source if is_file else "labels"):
        labels = np.where(occurs, _for_every_state(_as_array(values), occurs), -1)
        own = np.unique(labels[labels >= 0])
        if not len(own):
            raise InputError("the labels leave out every state that has counts")
        if is_file and len(own) == occurs.sum() > 1:
            raise InputError(
                f"each state has a label of its own, as in a list of them; {_EXPECTED}"
            )
    if (missing := occurs & (labels < 0)).any():
        share = percent(row_sums(counts)[missing].sum() / counts.sum())
        warn(
            f"the given labels leave out {plural(missing.sum(), 'microstate')} with {share} of the "
            "counts; all figures are for the rest",
            is_omission=True,
        )
    if own[-1] != len(own) - 1:
        warn(f"the given macrostates {some(own.tolist())} are numbered 0 to {len(own) - 1} here")
    return np.where(labels >= 0, np.searchsorted(own, labels), -1)


def _in_file(path: Path) -> Table | Array:
    with collected_doubts() as doubts, opened(path) as (kind, stream):
        if kind == "text":
            return read_table(stream, None, "labels", doubts[path]).trimmed()
        with contents(kind, stream, False, doubts[path]) as arrays:
            if len(names := candidates(arrays)) != 1:
                raise InputError(f"it holds {listing(arrays)}; save the labels alone")
            return np.array(arrays[names[0]].load())


def _as_array(source: Any) -> Array:
    """A row of labels, or two columns with each state and its label."""
    if isinstance(source, Mapping):
        source = list(source.items())
    table = table_of(source) if has_headings(source) else source
    if not isinstance(table, Table):
        values = real_array(source, "it")
        return values[0] if values.ndim == 2 and len(values) == 1 else values
    table.check_rectangle()
    headings = headings_of(table) or [""] * table.width
    states, labels = (
        [n for n, heading in enumerate(headings) if re.match(word, heading, re.IGNORECASE)]
        for word in ("micro|state|cluster", "macro")
    )
    columns = [states[0], labels[0]] if states and labels else list(range(table.width))
    if table.texts.keys() & columns:
        raise InputError(f"it holds text, and labels are whole numbers; {_EXPECTED}")
    return _as_array(table.padded()[:, columns])


def _for_every_state(values: Array, occurs: NDArray[np.bool_]) -> Labels:
    if values.ndim == 2 and values.shape[1] == 2:
        states, of_states = (as_label_array(cells, "row") for cells in values.T)
        return _of_listed_states(states, of_states, occurs)
    if values.shape[1:] not in ((), (1,)):
        raise InputError(f"its shape is {values.shape}; {_EXPECTED}")
    labels, n = as_label_array(values, "state").astype(np.int64), len(occurs)
    if len(labels) >= n and (labels[n:] < 0).all():
        if labels[0] >= 0 and np.argmax(occurs) == 1:
            warn(
                "the first of the given labels is taken for state 0, which never occurs; if it is "
                "that of state 1, give two columns, with each microstate and its label"
            )
        return labels[:n]
    if len(labels) != occurs.sum():
        raise InputError(
            f"there are {len(labels):,} labels, but the data have {n:,} states from 0, of which "
            f"{occurs.sum():,} occur; {_EXPECTED}"
        )
    warn(
        f"the {len(labels):,} given labels are taken for the {len(labels):,} states that occur, in "
        f"rising order from state {np.argmax(occurs)}"
    )
    return _of_listed_states(np.flatnonzero(occurs), labels, occurs)


def _of_listed_states(states: Array, labels: Array, occurs: NDArray[np.bool_]) -> Labels:
    """States that are not listed are left out, and those that the data lack are passed over."""
    if len(np.unique(states)) < len(states) or states.min() < 0:
        raise InputError(f"its first column does not name each microstate once; {_EXPECTED}")
    first, last = np.flatnonzero(occurs)[[0, -1]]
    if (first, states.min()) in ((0, 1), (1, 0)) and states.max() - states.min() == last - first:
        raise InputError(
            f"it lists the microstates {states.min()} to {states.max()}, and those of the data go "
            f"from {first} to {last}; number both in the same way"
        )
    placed = np.full(max(len(occurs), int(states.max()) + 1), -1)
    placed[states] = labels
    return placed[: len(occurs)]
