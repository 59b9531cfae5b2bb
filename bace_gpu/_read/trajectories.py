"""Discrete trajectories from files and from memory."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from .._base.errors import InputError, naming
from .._data.counts import real_array
from .._data.trajectories import Trajectory, as_trajectories, list_runs
from .arrays.containers import IS_COUNTS, UNNAMED, contents
from .arrays.stored import Arrays, candidates, distinct, listing, named, taken_for_its_name
from .files import ONE_LABEL_A_FRAME, collected_doubts, opened
from .folders import list_files, natural
from .lengths import read_lengths, split_runs
from .options import Lengths, PathName, ReadOptions, spelt
from .runs import UNWEIGHTED, WEIGHTS, RunInfo, Runs, phrase, pooled, timed_infos
from .tables import patterns
from .tables.headings import Role, role
from .tables.layout import trajectories_in
from .tables.table import has_headings, table_from_columns, table_of
from .tables.text import read_table

_USUAL_NAME = r"(?i)(.*/)?(assignments?|dtrajs?)([_/]?\d+)?"
# The arrays of a file that are tried in turn: NumPy's, MSMBuilder 2's, all, and the usual ones.
_PREFERRED_NAMES = r"arr_\d+", "Data", "(?s).*", _USUAL_NAME
_ENSPARA = {"array", "lengths"}  # its older form


def read_trajectories(
    paths: PathName | Iterable[PathName],
    *,
    dataset: str | None = None,
    layout: str | None = None,
    column: int | str | None = None,
    run_column: int | str | None = None,
    lengths: Lengths | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    allow_pickle: bool = False,
) -> list[Trajectory]:
    """Read trajectories of state labels: text, JSON, `.npy`, `.npz`, `.mat` or HDF5, also packed.

    Labels are kept as they are. Apart from `lengths`, the options are needed only where an error
    or a warning asks for them.

    Parameters
    ----------
    paths : a file or folder, or several
        Folders and numbered series are read in natural order: traj2 before traj10.
    layout : "rows", "columns" or "wrapped", optional
        Each row or each column of a table is a trajectory, or all lines together are one.
    column : int or str, optional
        Take only this column of a table, by its heading or its place from 0.
    run_column : int or str, optional
        The column that tells runs apart.
    lengths : int, several, or the path of a file of them, optional
        Split runs that were joined: the length of every run, or of each in turn.
    header : bool, optional
        Whether a first row or column of numbers only numbers the runs or the frames.
    dataset, decimal, allow_pickle
        As for `read_counts`.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "runs.csv")
    ...     _ = path.write_text("run,state\\nwarm,0\\nwarm,2\\nwarm,2\\ncold,1\\ncold,1\\n")
    ...     runs = bg.read_trajectories(path)
    >>> [run.tolist() for run in runs]
    [[0, 2, 2], [1, 1]]
    """
    options = ReadOptions(
        dataset, layout, column, run_column, lengths, decimal, header, allow_pickle=allow_pickle
    )
    found = runs_in_files(list_files(paths, besides=options.lengths), options)
    return [frames for runs in found for frames in runs.trajectories]


def runs_in_files(files: list[Path], options: ReadOptions) -> list[Runs]:
    lengths, found = _prepare(options), []
    with collected_doubts() as doubts:
        for path in files:
            with opened(path) as (kind, stream):
                found.append(_checked(_in_file(kind, stream, options, doubts[path]), doubts[path]))
                if options.layout is None and patterns.are_member_lists(found[-1].trajectories):
                    raise InputError(
                        f"each run lists the frames of one cluster; {ONE_LABEL_A_FRAME}"
                    )
    return split_runs(found, lengths)


def runs_in_memory(data: Any, options: ReadOptions) -> dict[str, Runs]:
    """By the names of the inputs, which are a dict's keys."""
    lengths, found = _prepare(options), {}
    one = not isinstance(data, Mapping) or sparse.issparse(data) or _are_columns(data, options)
    with collected_doubts() as doubts:
        for key, member in [("data", data)] if one else data.items():
            with naming(name := repr(key) if str(key) in found else str(key)):
                shape = [] if is_collection(member) else list(np.shape(member))
                is_square = len(shape) == 2 and shape[0] == shape[1]  # and may as well be counts
                runs = _in_object(member, options, doubts[name], rows_expected=not is_square)
                found[name] = _checked(runs, doubts[name])
    if not found:
        raise InputError("the trajectories are empty")
    return dict(zip(found, split_runs(list(found.values()), lengths), strict=True))


def _prepare(options: ReadOptions) -> tuple[int, ...]:
    """Checks the options, and gives the lengths."""
    why = "is for count matrices, which take no lag"
    options.refuse(["transpose"], f"{why}; for runs in columns, give {spelt('layout', 'columns')}")
    if options.layout == "edges":
        raise InputError(f"{spelt('layout', 'edges')} {why}")
    if isinstance(options.lengths, Path):
        return read_lengths(options.lengths)
    return options.lengths if isinstance(options.lengths, tuple) else ()


def _checked(found: Runs, doubts: list[str]) -> Runs:
    trajectories = as_trajectories(found.trajectories)
    for number, frames in enumerate(trajectories):
        rising = len(frames) >= 20 and frames[0] < frames[1] < frames[2] < frames[3]
        if rising and patterns.is_time(frames, least=20):
            doubts.append(f"the labels of trajectory {number} count up like frame numbers")
            break
    for label in 0, np.iinfo(trajectories[0].dtype).max:
        if patterns.is_padded(trajectories, label):
            doubts.append(
                f"the label {label} stands only at the ends of trajectories, and was read as a "
                "state; if it is padding, write -1"
            )
    return found._replace(trajectories=trajectories, unweighted=UNWEIGHTED in doubts)


def _in_file(kind: str, stream: IO[bytes], options: ReadOptions, doubts: list[str]) -> Runs:
    if kind == "text":
        doubts += options.unused(["dataset"], "a text table")
        table = read_table(stream, options.decimal, "labels", doubts)
        return trajectories_in(table, options, doubts)
    doubts += options.unused(["decimal"], "this file")
    with contents(kind, stream, options.allow_pickle, doubts) as arrays:
        if kind == "json" and options.dataset is None and _are_columns(arrays, options):
            return _in_object({name: a.load() for name, a in arrays.items()}, options, doubts)
        names = _choose(arrays, options.dataset, kind, doubts)
        # MSMBuilder's and enspara's files are known to have one trajectory a row.
        known = kind == "hdf5" and bool({"arr_0", "Data"} & arrays.keys())
        if known and options.header is None:
            options = replace(options, header=False)
        inputs = []
        for name in names:
            doubts += filter(None, [arrays[name].doubt])
            inputs.append(_in_object(arrays[name].load(), options, doubts, known or kind == "json"))
            if len(names) > 1 and len(infos := inputs[-1].infos) == 1 and name[:4] != "arr_":
                infos[0] = infos[0]._replace(name=name)
        where = f"in {names[0]!r}" * (names != [UNNAMED]) + f" to {names[-1]!r}" * (len(names) > 1)
        found = pooled(inputs, phrase(where, arrays[names[0]].how, inputs[0].how))
        if "lengths" in arrays and names != ["lengths"] and len(found.trajectories) == 1:
            found = _split_as_stored(found, arrays, doubts)
        sizes = len(found.trajectories), sum(map(len, found.trajectories))  # by run, or by frame
        for name in sorted(arrays.keys() - names):
            if WEIGHTS.fullmatch(name) and math.prod(arrays[name].shape) in sizes:
                doubts += [UNWEIGHTED] * (len(np.unique(arrays[name].load())) > 1)
            elif role(name) is Role.TIME and (1, *arrays[name].shape) == sizes:
                times = np.asarray(arrays[name].load())
                if times.dtype.kind in "iuf" and patterns.may_be_numbering(times):
                    found.infos[:] = timed_infos(name, times, np.empty(0, int))
        return found


def _split_as_stored(found: Runs, arrays: Arrays, doubts: list[str]) -> Runs:
    (joined,), lengths = found.trajectories, np.ravel(arrays["lengths"].load())
    if lengths.dtype.kind in "iuf" and lengths.size and lengths.min() >= 0:
        ends = np.cumsum(lengths, dtype=np.int64)
        if ends[-1] == len(joined):
            how = f"{found.how}, split by its 'lengths'"
            return Runs(np.split(joined, ends[:-1]), how, [RunInfo()] * len(ends))
    misfit = f"its lengths do not add up to its {len(joined):,} frames"
    if arrays.keys() == _ENSPARA:
        raise InputError(misfit)
    doubts.append(f"{misfit}, and were not used")
    return found


def _choose(arrays: Arrays, dataset: str | None, kind: str, doubts: list[str]) -> list[str]:
    if dataset is not None:
        return named(arrays, dataset)
    if arrays.keys() == _ENSPARA:
        return ["array"]
    free = candidates(arrays)
    for pattern in _PREFERRED_NAMES:
        names = distinct(arrays, (name for name in free if re.fullmatch(pattern, name)))
        if len({re.sub(r"\d+", "", name) for name in names}) == 1:  # they differ only in a number
            if pattern == _USUAL_NAME and not arrays[names[0]].are_runs:
                doubts.append(taken_for_its_name(arrays, names[0]))
            return sorted(names, key=natural)
    if kind == "json" and free and all(len(arrays[name].shape) == 1 for name in free):
        return free
    raise InputError(f"it holds {listing(arrays)}; name one with {spelt('dataset')}")


def _are_columns(mapping: Mapping[Any, Any], options: ReadOptions) -> bool:
    """Whether a dict is a table, such as one of time and state, and not one of trajectories."""
    roles = {role(str(key)) for key in mapping}
    chosen = options.column in mapping or options.run_column in mapping
    by_heading = isinstance(options.column, str) or isinstance(options.run_column, str)
    return (chosen and by_heading) or (len(mapping) > 1 and bool(roles & {Role.TIME, Role.STATE}))


def _in_object(
    data: Any, options: ReadOptions, doubts: list[str], rows_expected: bool = False
) -> Runs:
    if sparse.issparse(data):
        raise InputError(IS_COUNTS)
    if isinstance(data, Mapping) and _are_columns(data, options):
        return trajectories_in(table_from_columns(data), options, doubts)
    if has_headings(data):
        return trajectories_in(table_of(data), options, doubts)
    if is_collection(data):
        if options.layout in ("columns", "wrapped") and isinstance(data, list | tuple):
            doubts += options.unused(["layout"], "a list of trajectories")
        members = list_runs(data.ravel() if isinstance(data, np.ndarray) else data)
        return pooled(_in_object(_squeezed(member), options, doubts) for member in members)
    values = real_array(data, "the trajectory")
    if values.ndim == 2 and values.size:
        return trajectories_in(table_of(values), options, doubts, rows_expected)
    if values.ndim == 3 and values.shape[2] == 1:
        return Runs(list(values), "one a row", [RunInfo()] * len(values))
    if values.ndim == 3 and values.shape[1] == values.shape[2]:
        raise InputError(f"shape {values.shape} is a batch of matrices, which takes no lag")
    why = "is for tables, and this trajectory is a plain row of labels"
    options.refuse(["run_column"] + ["column"] * isinstance(options.column, str), why)
    idle = [name for name in ("column", "header") if getattr(options, name)]
    doubts += options.unused(idle, "a plain row of labels")
    return Runs([values], "", [RunInfo()])


def is_collection(data: Any) -> bool:
    """Lists of arrays, uneven lists, MATLAB's cells and ragged arrays, as against one array."""
    if hasattr(data, "lengths") or isinstance(data, Mapping):
        return True
    if isinstance(data, np.ndarray):
        return data.dtype == object and not all(map(np.isscalar, data.flat))
    if hasattr(data, "shape") or not np.iterable(data):
        return False
    first = next(iter(data), 0)
    if isinstance(first, list | tuple):
        return any(not isinstance(row, list | tuple) or len(row) != len(first) for row in data)
    return not np.isscalar(first)


def _squeezed(member: Any) -> Any:
    """In a list of trajectories, a single row or column is one trajectory, as MATLAB stores it."""
    if sparse.issparse(member) or has_headings(member):
        return member
    values = real_array(member, "a trajectory")
    return np.atleast_1d(values.squeeze()) if values.size else values.ravel()
