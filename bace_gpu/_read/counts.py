"""Count matrices from files and from memory."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.errors import InputError, naming, plural
from .._base.files import as_path
from .._data.counts import as_counts, check_shape, real_array
from .._data.fitted_models import is_model, unpack
from .arrays.containers import contents
from .arrays.stored import Arrays, candidates, distinct, listing, named, taken_for_its_name
from .files import collected_doubts, opened
from .matrix_market import read_matrix_market
from .options import PathName, ReadOptions, spelt
from .runs import phrase
from .tables.matrices import check_names, doubt_square, matrix_in
from .tables.table import has_headings, table_of
from .tables.text import read_table

_USUAL_NAMES = {"counts", "count_matrix", "tcounts", "countsmat", "transition_counts"}


class Batch(Sequence[sparse.csr_array]):
    """Checked count matrices, each made when it is asked for."""

    def __init__(self, members: Sequence[Callable[[], sparse.csr_array]]) -> None:
        self.members = members

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [member() for member in self.members[index]]
        return self.members[index]()


class Counts(NamedTuple):
    content: sparse.csr_array | Batch
    line: str  # what was understood


def read_counts(
    path: PathName,
    *,
    dataset: str | None = None,
    layout: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    transpose: bool = False,
    allow_pickle: bool = False,
) -> sparse.csr_array | Sequence[sparse.csr_array]:
    """Read a count matrix: text, MatrixMarket, JSON, `.npy`, `.npz`, `.mat` or HDF5, also packed.

    Apart from `transpose`, the options are needed only where an error asks for them.

    Parameters
    ----------
    dataset : str, optional
        Which array to take from a file that has several.
    layout : "edges", optional
        The table's three columns are from, to and count.
    decimal : "." or ",", optional
        The decimal mark of a text table.
    header : bool, optional
        Whether the first row and column of a square table of numbers are the states' numbers.
    transpose : bool
        The counts are stored as [to][from].
    allow_pickle : bool
        Open `.npy` files of Python objects, which can run code.

    Returns
    -------
    scipy.sparse.csr_array of float64; for a stack of matrices, a lazy sequence of them

    Examples
    --------
    >>> import bace_gpu as bg
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "counts.csv")
    ...     _ = path.write_text("from,to,count\\n0,0,90\\n0,1,3\\n1,0,2\\n1,1,80\\n")
    ...     counts = bg.read_counts(path)
    >>> counts.toarray().tolist()
    [[90.0, 3.0], [2.0, 80.0]]
    """
    options = ReadOptions(
        dataset,
        layout,
        decimal=decimal,
        header=header,
        transpose=transpose,
        allow_pickle=allow_pickle,
    )
    check_for_counts(options)
    with collected_doubts() as doubts:
        return counts_in_file(as_path(path), options, doubts[path]).content


def check_for_counts(options: ReadOptions) -> None:
    why = "is for trajectories, which need a lag (--lag)"
    options.refuse(["column", "run_column", "lengths"], why)
    if options.layout != "edges":
        options.refuse(["layout"], f"{options.layout!r} {why}")


def counts_in_file(path: Path, options: ReadOptions, doubts: list[str]) -> Counts:
    with opened(path) as (kind, stream):
        if kind == "text":
            doubts += options.unused(["dataset"], "a text table")
            table = read_table(stream, options.decimal, "counts", doubts)
            return _one(*matrix_in(table, options, doubts), options, doubts)
        doubts += options.unused(["decimal"] + ["header"] * bool(options.header), "this file")
        if kind == "mtx":
            doubts += options.unused(["dataset"], "a MatrixMarket file")
            return counts_in_memory(read_matrix_market(stream), options, doubts)
        with contents(kind, stream, options.allow_pickle, doubts) as arrays:
            names = _choose(arrays, options, doubts)
            if len(names) > 1:
                members = [_load(arrays, name, options) for name in names]
                return _batch(members, options, path, f"in {options.dataset!r}")
            stored, data = arrays[names[0]], _load(arrays, names[0], options)
            doubts += filter(None, [stored.doubt])
            how = phrase(f"in {names[0]!r}" if len(arrays) > 1 else "", stored.how)
            return counts_in_memory(data, options, doubts, path, how)


def counts_in_memory(
    data: Any, options: ReadOptions, doubts: list[str], path: Path | None = None, how: str = ""
) -> Counts:
    if is_model(data):
        return _one(data, f"from a model of {unpack(data).package}", options, doubts)
    if _is_batch(data):
        options.refuse(["layout"], "is for one table, and this is a batch")
        return _batch(data.ravel() if getattr(data, "ndim", 0) == 2 else data, options, path, how)
    if sparse.issparse(data):
        options.refuse(["layout"], "is for tables, and this is a sparse matrix")
    elif has_headings(data) or (np.iterable(data) and _has_three_columns(data, options)):
        if hasattr(data, "columns") and hasattr(data, "index") and len(set(data.shape)) == 1:
            check_names(list(map(str, data.index)), list(map(str, data.columns)), doubts)
        data, form = matrix_in(table_of(data), options, doubts)
        how = phrase(how, form)
    return _one(data, how, options, doubts)


def _has_three_columns(data: Any, options: ReadOptions) -> bool:
    shape = data.shape if hasattr(data, "shape") else real_array(data, "the count matrix").shape
    return len(shape) == 2 and 0 not in shape and (3 in shape or options.layout is not None)


def first_member(data: Any) -> Any:
    """Of a list, or of an array of text or objects such as MATLAB's cells; otherwise None."""
    if isinstance(data, Sequence) or getattr(data, "dtype", np.dtype(int)).kind in "OU":
        return next(iter(getattr(data, "flat", data)), None) if isinstance(data, Iterable) else None
    return None


def _is_batch(data: Any) -> bool:
    first = first_member(data)
    nested = isinstance(first, list | tuple) and len(first) > 0 and np.iterable(first[0])
    is_matrix = nested or is_model(first) or getattr(first, "ndim", 0) == 2
    return is_matrix or getattr(data, "ndim", 0) == 3


def _one(matrix: Any, how: str, options: ReadOptions, doubts: list[str]) -> Counts:
    counts = _checked(matrix, options)
    if isinstance(matrix, np.ndarray):
        doubt_square(np.asarray(matrix), doubts)
    size = f"a count matrix of {plural(counts.shape[0], 'state')} and {counts.sum():,.12g} counts"
    return Counts(counts, phrase(size, how, "transposed" * options.transpose))


def _batch(stack: Any, options: ReadOptions, path: Path | None, how: str) -> Counts:
    if len(stack) == 0:
        raise InputError("the stack is empty")
    if 1 in (shape := getattr(stack[0], "shape", ())) and max(shape) > 1:
        check_shape(shape)  # MATLAB's vectors have two dimensions
    members = [partial(_member, stack, index, options, path) for index in range(len(stack))]
    size = f"a batch of {len(stack):,} count {'matrix' if len(stack) == 1 else 'matrices'}"
    return Counts(Batch(members), phrase(size, how, "transposed" * options.transpose))


def _checked(matrix: Any, options: ReadOptions) -> sparse.csr_array:
    counts = as_counts(matrix)
    return counts.T.tocsr() if options.transpose else counts


def _member(stack: Any, index: int, options: ReadOptions, path: Path | None) -> sparse.csr_array:
    with naming(f"{path}, matrix {index}") if path else nullcontext():
        return _checked(stack[index], options)


def _choose(arrays: Arrays, options: ReadOptions, doubts: list[str]) -> list[str]:
    if options.dataset is not None:
        return named(arrays, options.dataset)
    free = distinct(arrays, candidates(arrays))
    square = [name for name in free if _is_square(arrays[name].shape)]
    if len(square or free) == 1:
        return square or free
    usual = [name for name in square if name.rpartition("/")[2].lower() in _USUAL_NAMES]
    if len(usual) == 1:
        doubts.append(taken_for_its_name(arrays, usual[0]))
        return usual
    raise InputError(
        f"it holds {listing(arrays)}, and not exactly one square matrix; name one with "
        f"{spelt('dataset')}, or give a lag (--lag) if these are trajectories"
    )


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) in (2, 3) and shape[1] > 1 and shape.count(shape[1]) > 1


def _load(arrays: Arrays, name: str, options: ReadOptions) -> Any:
    """The shape is checked first, since it may declare more than memory holds."""
    stored = arrays[name]
    shape = stored.shape
    if stored.are_runs:
        raise InputError("these are trajectories, and need a lag (--lag)")
    if len(shape) == 3:
        matlab_order = shape[0] == shape[1] != shape[2]
        check_shape(shape[:2] if matlab_order else shape[1:])
        return np.moveaxis(stored.load(), 2, 0) if matlab_order else stored.load()
    if len(shape) > 1 and not (3 in shape or 1 in shape or options.layout):
        check_shape(shape)
    return stored.load()
