"""Discrete trajectories from files."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, warn
from .._data.counts import real_array
from .._data.trajectories import Trajectory, as_trajectories, is_time_column
from .containers import Stored, contents, listing, named
from .files import opened
from .folders import list_files, natural
from .options import Lengths, PathName, ReadOptions
from .runs import Runs, split_runs
from .table import Table, read_table

_SETTLE = "say which with layout='rows' or 'columns' (--layout), or column= (--column)"
_IS_COUNTS = "this is a count matrix and not a trajectory; read it without a lag (read_counts)"


def read_trajectories(
    paths: PathName | Iterable[PathName],
    *,
    dataset: str | None = None,
    layout: str | None = None,
    column: int | None = None,
    lengths: Lengths | None = None,
    decimal: str | None = None,
    allow_pickle: bool = False,
) -> list[Trajectory]:
    """Read trajectories of state labels: text, `.npy`, `.npz`, `.mat` or HDF5, also gzipped.

    Labels are kept as they are. The options are needed only where an error asks for them.

    Parameters
    ----------
    paths : a file or folder, or several
        Folders and numbered series are read in natural order: traj2 before traj10.
    layout : "rows" or "columns", optional
        Whether each row or each column of a table is a trajectory.
    column : int, optional
        Take only this column of a table, counted from 0.
    dataset, decimal, allow_pickle
        As for `read_counts`.
    """
    options = ReadOptions(
        dataset, layout, column, None, lengths, decimal, allow_pickle=allow_pickle
    )
    found = runs_in_files(list_files(paths, besides=options.lengths), options)
    return [frames for runs in found for frames in runs.trajectories]


def runs_in_memory(data: Any, options: ReadOptions) -> list[Runs]:
    options.refuse(["transpose"], "is for count matrices, which take no lag")
    members = data.values() if isinstance(data, Mapping) else [data]
    return _split([Runs(as_trajectories(member), "") for member in members], options)


def _split(found: list[Runs], options: ReadOptions) -> list[Runs]:
    lengths: Any = options.lengths
    if isinstance(lengths, Path):
        lengths = np.concatenate(read_trajectories(lengths)).tolist()
    return found if lengths is None else split_runs(found, lengths)


def runs_in_files(files: list[Path], options: ReadOptions) -> list[Runs]:
    options.refuse(["transpose"], "is for count matrices, which take no lag")
    dataset, layout, decimal = options.dataset, options.layout, options.decimal
    column: Any = options.column
    allow_pickle = options.allow_pickle
    trajectories = []
    for path in files:
        with opened(path) as (kind, stream):
            if kind == "mtx":
                raise InputError(_IS_COUNTS)
            if kind == "text":
                table = read_table(stream, decimal)
                found = _from_table(table, layout, column)
                if table.interruption is not None and len(found) < sum(map(len, table.blocks)):
                    warn(
                        f"{path}: line {table.interruption} is blank or a comment, and the frames "
                        "around it were joined; write -1 for a missing frame, and give each "
                        "trajectory its own file"
                    )
            else:
                with contents(kind, stream, allow_pickle) as arrays:
                    # MSMBuilder's and enspara's files are known to have one trajectory a row.
                    known = kind == "hdf5" and bool({"arr_0", "Data"} & arrays.keys())
                    found = [
                        trajectory
                        for array in _chosen(arrays, dataset)
                        for trajectory in _from_array(
                            array, layout or ("rows" if known else None), column
                        )
                    ]
            trajectories.append(Runs(as_trajectories(found), ""))
    return _split(trajectories, options)


def _chosen(arrays: dict[str, Stored], dataset: str | None) -> list[Any]:
    if dataset is not None:
        return [named(arrays, dataset).load()]
    if arrays.keys() == {"array", "lengths"}:  # enspara's older form
        joined, ends = arrays["array"].load(), np.cumsum(arrays["lengths"].load(), dtype=np.int64)
        if ends[-1:].tolist() != [len(joined)]:
            raise InputError(f"its lengths do not add up to its {len(joined):,} frames")
        return np.split(joined, ends[:-1])
    names = [name for name in arrays if re.fullmatch(r"arr_\d+", name)]
    names = names or [name for name in arrays if name == "Data"]
    if not names:
        names = [
            name for name, stored in arrays.items() if len(arrays) == 1 or np.prod(stored.shape) > 1
        ]
        if len({re.sub(r"\d+", "", name) for name in names}) != 1:
            raise InputError(f"it holds {listing(arrays)}; name one with dataset= (--dataset)")
    return [arrays[name].load() for name in sorted(names, key=natural)]


def _from_table(table: Table, layout: str | None, column: int | None) -> list[Any]:
    top = table.blocks[0]
    several = len(top) > 1 or len(table.blocks) > 1
    if (
        several
        and not table.header
        and top.shape[1] > 5
        and (top[0] == np.arange(top.shape[1])).all()
    ):
        warn("the first row counts up from 0, and was read as a header and not as a trajectory")
        table = table._replace(blocks=[top[1:], *table.blocks[1:]])
    if len(table.widths()) > 1 and layout != "columns" and column is None:
        widths = np.repeat([b.shape[1] for b in table.blocks], [len(b) for b in table.blocks])
        if layout == "rows" or np.median(widths) > 3:
            return [row for block in table.blocks for row in _past_index(block, table.header)]
    values = table.array()
    if column is None:
        if values.shape[1] > 2:
            values = _past_index(values, table.header)
        names = [name for name in table.header if name]
        headed = len(names) == values.shape[1] > 2 and not all(map(str.isdecimal, names))
        if headed and layout is None and len(values) > values.shape[1]:
            raise InputError(
                f"its columns are named {', '.join(names[:8])}, and may not all be trajectories; "
                f"{_SETTLE}"
            )
    return _from_array(values, layout, column)


def _past_index(values: NDArray[Any], header: list[str]) -> NDArray[Any]:
    """An empty corner marks a column of row numbers, as pandas and R write them."""
    return values[:, 1:] if header[:1] == [""] else values


def _from_array(array: Any, layout: str | None, column: int | None) -> list[Any]:
    if sparse.issparse(array):
        raise InputError(_IS_COUNTS)
    if isinstance(array, list) or (
        getattr(array, "dtype", None) == np.dtype(object) and array.size
    ):
        members = list(array if isinstance(array, list) else array.ravel())
        if not all(map(np.isscalar, members)):  # pickled lists, MATLAB's cells, ragged HDF5
            return [
                np.atleast_1d(np.squeeze(real_array(member, "a trajectory"))) for member in members
            ]
    values = real_array(array, "the trajectory")
    if values.ndim != 2:
        return list(values) if values.ndim == 3 and values.shape[2] == 1 else [values]
    height, width = values.shape
    if column is not None:
        if column >= width:
            raise InputError(f"there is no column {column}: the table has {width}, counted from 0")
        return [values[:, column]]
    if width == 1 or layout == "columns":
        return list(values.T)
    if layout == "rows" or height <= 1:
        return list(values)
    if width == 2 and is_time_column(values[:, 0]):
        return _split_by_clock(values[:, 0], values[:, 1])
    if (
        width == 2
        or (width < 10 and height > 10 * width)
        or (height > max(4, width) and is_time_column(values[:, 0]))
    ):
        raise InputError(
            f"a table of {height:,} rows and {width} columns is ambiguous: its trajectories may "
            f"be rows, columns or one column; {_SETTLE}"
        )
    if height == width:
        raise InputError(
            f"a square table ({height} by {height}) may be a count matrix, which needs no lag; "
            f"if it holds trajectories, {_SETTLE}"
        )
    return list(values)


def _split_by_clock(times: NDArray[Any], states: NDArray[Any]) -> list[Any]:
    steps = np.diff(times.astype(np.float64))
    usual, restarts = np.median(steps[steps > 0]), (steps <= 0) & (times[1:] == times[0])
    uneven = ~restarts & ~(np.abs(steps - usual) < 0.45 * usual)
    if uneven.any():
        at = int(np.argmax(uneven))
        raise InputError(
            f"the time goes from {times[at]:g} to {times[at + 1]:g} at frame {at + 1}, where the "
            f"usual step is {usual:g}; write -1 for missing frames, or ignore the time with "
            "column=1 (--column 1)"
        )
    return np.split(states.copy(), np.flatnonzero(restarts) + 1)
