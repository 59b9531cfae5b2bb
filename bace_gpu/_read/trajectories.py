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
from .arrays.containers import UNNAMED, contents
from .arrays.stored import Arrays, candidates, distinct, listing, named, taken_for_its_name
from .files import Doubts, opened, refuse_cluster_report
from .folders import list_files, natural
from .lengths import read_lengths, split_runs
from .options import Lengths, PathName, ReadOptions, spelt
from .runs import UNWEIGHTED, WEIGHTS, Runs, phrase, pooled
from .tables import evidence
from .tables.headings import Role, role
from .tables.judge import trajectories_in
from .tables.table import has_headings, table_from_columns, table_of
from .tables.text import read_table

_IS_COUNTS = "this is a count matrix and not a trajectory; read it without a lag (read_counts)"
_USUAL_NAME = re.compile(r"(.*/)?(assignments?|dtrajs?)([_/]?\d+)?", re.IGNORECASE)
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

    Labels are kept as they are. But for `lengths`, the options are needed only where an error or
    a warning asks for them.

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
    """
    options = ReadOptions(
        dataset, layout, column, run_column, lengths, decimal, header, allow_pickle=allow_pickle
    )
    found = runs_in_files(list_files(paths, besides=options.lengths), options)
    return [frames for runs in found for frames in runs.trajectories]


def runs_in_files(files: list[Path], options: ReadOptions) -> list[Runs]:
    lengths, found = _prepare(options), []
    with Doubts() as doubts:
        for path in files:
            with opened(path) as (kind, stream):
                own = doubts.about(path)
                found.append(_checked(_in_file(kind, stream, options, own), own))
    return split_runs(found, lengths) if lengths else found


def runs_in_memory(data: Any, options: ReadOptions) -> dict[str, Runs]:
    """By the names of the inputs, which are a dict's keys."""
    lengths, found = _prepare(options), {}
    several = isinstance(data, Mapping) and not (
        sparse.issparse(data) or _are_columns(data, options)
    )
    with Doubts() as doubts:
        for key, member in data.items() if several else [("data", data)]:
            name = repr(key) if str(key) in found else str(key)
            with naming(name):
                own = doubts.about(name)
                rows_expected = not _is_square(member)  # which may as well be counts
                found[name] = _checked(_in_object(member, options, own, rows_expected), own)
    if not found:
        raise InputError("the trajectories are empty")
    if lengths:
        return dict(zip(found, split_runs(list(found.values()), lengths), strict=True))
    return found


def _is_square(data: Any) -> bool:
    shape = [] if is_collection(data) else list(np.shape(data))
    return len(shape) == 2 and shape[0] == shape[1]


def _prepare(options: ReadOptions) -> tuple[int, ...]:
    """Checks the options, and gives the lengths."""
    why = "is for count matrices, which take no lag"
    options.refuse(
        ["transpose"], f"{why}; for trajectories in columns, give {spelt('layout', 'columns')}"
    )
    if options.layout == "edges":
        raise InputError(f"{spelt('layout', 'edges')} {why}")
    if isinstance(options.lengths, Path):
        return read_lengths(options.lengths)
    return options.lengths if isinstance(options.lengths, tuple) else ()


def _checked(found: Runs, doubts: list[str]) -> Runs:
    trajectories = as_trajectories(found.trajectories)
    for number, frames in enumerate(trajectories):
        rising = len(frames) >= 20 and frames[0] < frames[1] < frames[2] < frames[3]
        if rising and evidence.is_clock(frames, least=20):
            doubts.append(f"the labels of trajectory {number} count up like frame numbers")
            break
    if len(trajectories) > 1 and len(set(map(len, trajectories))) == 1:
        last_labels = {int(frames[-1]) for frames in trajectories}
        for label in {0, np.iinfo(trajectories[0].dtype).max} & last_labels:
            if evidence.is_padded(trajectories, label):
                doubts.append(
                    f"the label {label} stands only at the ends of trajectories, and was read as "
                    "a state; if it is padding, write -1"
                )
    return found._replace(trajectories=trajectories, unweighted=UNWEIGHTED in doubts)


def _in_file(kind: str, stream: IO[bytes], options: ReadOptions, doubts: list[str]) -> Runs:
    if kind == "mtx":
        raise InputError(_IS_COUNTS)
    if kind == "text":
        doubts += options.unused(["dataset"], "a text table")
        try:
            table = read_table(stream, options.decimal, "labels", doubts)
            return trajectories_in(table, options, doubts)
        except InputError:
            refuse_cluster_report(stream)
            raise
    doubts += options.unused(["decimal"], "this file")
    with contents(kind, stream, options.allow_pickle, doubts) as arrays:
        if kind == "json" and options.dataset is None and _are_columns(arrays, options):
            return _in_object({name: a.load() for name, a in arrays.items()}, options, doubts)
        names = _choose(arrays, options.dataset, kind, doubts)
        # MSMBuilder's and enspara's files are known to have one trajectory a row.
        known = kind == "hdf5" and bool({"arr_0", "Data"} & arrays.keys())
        if known and options.header is None:
            options = replace(options, header=False)
        parts = []
        for name in names:
            doubts += filter(None, [arrays[name].doubt])
            part = _in_object(arrays[name].load(), options, doubts, known or kind == "json")
            if len(names) > 1 and len(part.trajectories) == 1 and not name.startswith("arr_"):
                part = part._replace(infos=[next(part.with_infos())[1]._replace(name=name)])
            parts.append(part)
        found = pooled(parts, phrase(_where(arrays, names), arrays[names[0]].how, parts[0].how))
        if "lengths" in arrays and names != ["lengths"] and len(found.trajectories) == 1:
            found = _split_as_stored(found, arrays, doubts)
        sizes = len(found.trajectories), sum(map(len, found.trajectories))  # by run, or by frame
        for name in filter(WEIGHTS.fullmatch, arrays.keys() - names):
            if math.prod(arrays[name].shape) in sizes and len(np.unique(arrays[name].load())) > 1:
                doubts.append(UNWEIGHTED)
        return found


def _where(arrays: Arrays, names: list[str]) -> str:
    if len(names) > 1:
        return f"in {names[0]!r} to {names[-1]!r}"
    return "" if names == [UNNAMED] else f"in {names[0]!r}"


def _split_as_stored(found: Runs, arrays: Arrays, doubts: list[str]) -> Runs:
    (joined,), lengths = found.trajectories, np.ravel(arrays["lengths"].load())
    if lengths.dtype.kind in "iuf" and lengths.size and lengths.min() >= 0:
        ends = np.cumsum(lengths, dtype=np.int64)
        if ends[-1] == len(joined):
            return Runs(np.split(joined, ends[:-1]), f"{found.how}, split by its 'lengths'")
    misfit = f"its lengths do not add up to its {len(joined):,} frames"
    if arrays.keys() == _ENSPARA:
        raise InputError(misfit)
    doubts.append(f"{misfit}, and were not used")
    return found


def _choose(arrays: Arrays, dataset: str | None, kind: str, doubts: list[str]) -> list[str]:
    if dataset is not None:
        return named(arrays, dataset)
    free = candidates(arrays)
    if arrays.keys() == _ENSPARA:
        return ["array"]
    names = [name for name in free if re.fullmatch(r"arr_\d+", name)]
    names = names or [name for name in free if name == "Data"]
    if not names:
        sized = [name for name in free if len(arrays) == 1 or np.prod(arrays[name].shape) > 1]
        names = sized
        if not _is_one_series(distinct(arrays, sized)):
            names = [name for name in sized if _USUAL_NAME.fullmatch(name)]
            if _is_one_series(distinct(arrays, names)):
                if not arrays[names[0]].segments:
                    doubts.append(taken_for_its_name(arrays, names[0]))
            elif kind == "json" and sized and all(len(arrays[n].shape) == 1 for n in sized):
                return sized
            else:
                raise InputError(f"it holds {listing(arrays)}; name one with {spelt('dataset')}")
    return sorted(distinct(arrays, names), key=natural)


def _is_one_series(names: list[str]) -> bool:
    return len({re.sub(r"\d+", "", name) for name in names}) == 1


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
        raise InputError(_IS_COUNTS)
    if isinstance(data, Mapping) and _are_columns(data, options):
        return trajectories_in(table_from_columns(data), options, doubts)
    if has_headings(data):
        return trajectories_in(table_of(data), options, doubts)
    if is_collection(data):
        if options.layout in ("columns", "wrapped") and isinstance(data, list | tuple):
            doubts += options.unused(["layout"], "a list of trajectories")
        members = list_runs(data.ravel() if isinstance(data, np.ndarray) else data)
        return pooled(_in_member(member, options, doubts) for member in members)
    values = real_array(data, "the trajectory")
    if values.ndim == 2 and values.size:
        return trajectories_in(table_of(values), options, doubts, rows_expected)
    if values.ndim == 3 and values.shape[2] == 1:
        return Runs(list(values), "one a row")
    if values.ndim == 3 and values.shape[1] == values.shape[2]:
        raise InputError(
            f"an array of shape {values.shape} is a batch of matrices, and takes no lag"
        )
    return _whole(values, options, doubts)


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


def _in_member(member: Any, options: ReadOptions, doubts: list[str]) -> Runs:
    if sparse.issparse(member) or has_headings(member):
        return _in_object(member, options, doubts)
    values = np.atleast_1d(np.squeeze(real_array(member, "a trajectory")))
    if values.ndim == 2 and values.size:
        return trajectories_in(table_of(values), options, doubts)
    return _whole(values.ravel() if values.size == 0 else values, options, doubts)


def _whole(values: Any, options: ReadOptions, doubts: list[str]) -> Runs:
    """An array that is no table."""
    why = "is for tables, and this trajectory is a plain row of labels"
    options.refuse(["run_column"] + ["column"] * isinstance(options.column, str), why)
    idle = [name for name in ("column", "header") if getattr(options, name)]
    doubts += options.unused(idle, "a plain row of labels")
    return Runs([values])
