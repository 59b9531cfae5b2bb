"""Discrete trajectories: checking them and counting their transitions."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import MAX_STATES, InputError, check_state_limit, naming, warn, whole_number
from .counts import real_array
from .persistence import OVERWHELMING, persistence

Trajectory = NDArray[np.integer]
Transitions = tuple[Trajectory, Trajectory]  # the states in which they start and end

_CHUNK = 1 << 20  # frames handled at once, so that temporaries stay small beside the data
_SORTED_AT_ONCE = 1 << 25  # transitions


def count_transitions(dtrajs: Any, lag: int, *, n_states: int | None = None) -> sparse.csr_array:
    """Count the transitions `lag` frames apart, with a sliding window.

    Parameters
    ----------
    dtrajs : one trajectory, a list or dict of them, or a 2-D array with one a row
        Whole numbers from 0. A frame labelled -1 is a gap: it starts and ends no transition.
    lag : int
        In frames. Trajectories no longer than this are skipped.
    n_states : int, optional
        The size of the matrix; by default the largest label plus one.

    Returns
    -------
    scipy.sparse.csr_array of int64, shape (n_states, n_states)
        Entry [i, j] counts the transitions from label i to label j.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> bg.count_transitions([[0, 0, 1, 1, 0], [1, -1, 1, 1]], lag=1).toarray().tolist()
    [[1, 1], [1, 2]]
    """
    trajectories, size = countable(dtrajs, lag, n_states)
    return count_matrix(transitions_of(trajectories, int(lag)), size)


def as_trajectories(dtrajs: Any) -> list[Trajectory]:
    """A list of checked 1-D integer arrays, which share memory with integer input."""
    runs = list_runs(dtrajs)
    trajectories = []
    for number, run in enumerate(runs):
        with naming(f"trajectory {number}" if len(runs) > 1 else "the trajectory"):
            trajectories.append(as_label_array(run, "frame"))
    if not any(map(len, trajectories)):
        raise InputError("the trajectories are empty")
    return trajectories


def _is_single(dtrajs: Any) -> bool:
    """Whether this is one trajectory rather than a collection of them."""
    if getattr(dtrajs, "dtype", object) != np.dtype(object) and not hasattr(dtrajs, "lengths"):
        return len(dtrajs.shape) < 2 or dtrajs.shape[1:] == (1,)
    return hasattr(dtrajs, "__len__") and len(dtrajs) > 0 and np.isscalar(next(iter(dtrajs)))


def as_label_array(values: Any, position: str) -> Trajectory:
    """One checked row of labels: whole numbers from 0, or -1."""
    array = real_array(values, "it")
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"expected one label per {position}, not shape {array.shape}")
    for start in range(0, len(array), _CHUNK):
        chunk = array[start : start + _CHUNK]
        if chunk.dtype.kind != "f" and int(chunk.min()) >= -1 and int(chunk.max()) < MAX_STATES:
            continue
        chunk = chunk.astype(np.float64)
        bad = ~(np.isfinite(chunk) & (chunk >= -1) & (chunk == np.floor(chunk)))
        if bad.any():
            at = start + int(np.argmax(bad))
            raise InputError(
                f"{position} {at} has the label {array[at]}; labels are whole numbers from 0, "
                "or -1 for none"
            )
        largest = int(chunk.max())
        at = start + int(np.argmax(chunk))
        check_state_limit(largest + 1, f"the label {largest} at {position} {at}")
    return array if array.dtype.kind in "iu" else array.astype(np.int32)


def is_time_column(column: NDArray[np.number]) -> bool:
    """Whether a column rises like a clock, which may start again for each trajectory."""
    steps = np.diff(column[:_CHUNK].astype(np.float64))
    rising = steps > 0
    restarts = column[1:_CHUNK][~rising]
    return bool(
        rising.sum() > len(restarts)
        and (restarts == column[0]).all()
        and (rising.all() or np.allclose(steps[rising], steps[rising][0], rtol=1e-2))
    )


def countable(dtrajs: Any, lag: int, n_states: int | None) -> tuple[list[Trajectory], int]:
    """The trajectories that are longer than the lag, and the size of their count matrix."""
    lag = whole_number("lag", lag)
    trajectories = as_trajectories(dtrajs)
    longest = max(map(len, trajectories))
    if longest <= lag:
        raise InputError(
            f"no trajectory is longer than the lag of {lag} frames: the longest has {longest}"
        )
    size = 1 + max(int(frames.max()) for frames in trajectories if len(frames))
    if n_states is not None:
        if whole_number("n_states", n_states) < size:
            raise InputError(f"n_states is {n_states}, but the label {size - 1} occurs")
        size = int(n_states)
        check_state_limit(size, "n_states")
    return [frames for frames in trajectories if len(frames) > lag], max(size, 1)


def transitions_of(trajectories: Iterable[Trajectory], lag: int) -> Iterator[Transitions]:
    for frames in trajectories:
        for start in range(0, len(frames) - lag, _CHUNK):
            chunk = frames[start : start + _CHUNK + lag]
            origins, targets = chunk[:-lag], chunk[lag:]
            counted = slice(None) if chunk.min() >= 0 else (origins >= 0) & (targets >= 0)
            yield origins[counted], targets[counted]


def count_matrix(transitions: Iterable[Transitions], n_states: int) -> sparse.csr_array:
    """Of whole numbers, with sorted indices."""
    matrices = (
        matrix_of_cells(*np.unique(cells, return_counts=True), n_states)
        for cells in cells_of(transitions, n_states)
    )
    return sum(matrices, next(matrices))


def cells_of(transitions: Iterable[Transitions], n_states: int) -> Iterator[NDArray[np.integer]]:
    """Their places in the flattened count matrix, in at least one array of bounded size."""
    kind = np.int32 if n_states**2 < 2**31 else np.int64  # NumPy sorts the narrower twice as fast
    waiting, size = [np.empty(0, kind)], 0
    for origins, targets in transitions:
        if size >= _SORTED_AT_ONCE:
            yield np.concatenate(waiting)
            waiting, size = [], 0
        cells = np.multiply(origins, n_states, dtype=kind, casting="unsafe")
        waiting.append(np.add(cells, targets, out=cells, dtype=kind, casting="unsafe"))
        size += len(origins)
    yield np.concatenate(waiting)


def matrix_of_cells(
    cells: NDArray[np.integer], counts: NDArray[np.number], n_states: int
) -> sparse.csr_array:
    """From the counts at rising places in the flattened matrix."""
    rows = cells // n_states  # quicker than a remainder
    starts = np.searchsorted(rows, np.arange(n_states + 1, dtype=rows.dtype)).astype(np.int32)
    columns = (cells - rows * n_states).astype(np.int32, copy=False)
    return sparse.csr_array((counts, columns, starts), shape=(n_states, n_states))


def list_runs(dtrajs: Any) -> list[Any]:
    """The runs in any collection of them, with their labels not yet checked."""
    if isinstance(dtrajs, str | os.PathLike):
        raise InputError(f"expected trajectories; read {str(dtrajs)!r} with read_trajectories")
    headings = dtrajs if isinstance(dtrajs, Mapping) else getattr(dtrajs, "columns", ())
    if len(headings) > 1 and {"time", "frame", "state"} & {str(name).lower() for name in headings}:
        raise InputError(
            "this is a table with headings; pass each run's states alone, or use analyze"
        )
    if isinstance(dtrajs, Mapping) and not sparse.issparse(dtrajs):
        return list(dtrajs.values())
    if sparse.issparse(dtrajs):
        raise InputError(f"expected trajectories, not a {type(dtrajs).__name__}")
    if hasattr(dtrajs, "lengths"):  # enspara's ragged array
        return [dtrajs[number] for number in range(len(dtrajs.lengths))]
    if hasattr(dtrajs, "shape") and getattr(dtrajs, "dtype", None) != np.dtype(object):
        array = real_array(dtrajs, "the trajectory")
        if _is_single(array):
            return [array]
        if array.shape[1:] == (2,) and is_time_column(array[:, 0]):
            raise InputError(
                "this array looks like two columns of time and state; pass the states alone "
                "(array[:, 1]), or list(array) if the rows are two-frame trajectories"
            )
        if array.ndim == 2 and array.size and persistence(array).for_columns > OVERWHELMING:
            warn(
                f"each row of this {len(array):,} by {array.shape[1]:,} array was read as a "
                "trajectory, but its labels persist down the columns; if those are the "
                "trajectories, pass its transpose, and if not, a list of its rows"
            )
        return list(array)
    try:
        runs = list(dtrajs)
    except TypeError:
        raise InputError(f"expected trajectories, not a {type(dtrajs).__name__}") from None
    return [runs] if _is_single(runs) else runs
