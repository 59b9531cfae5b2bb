"""Count matrices from files."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, naming, plural, warn
from .._data.counts import as_counts, check_shape
from .._data.models import is_model, unpack
from .containers import Stored, contents, listing, named
from .files import opened
from .folders import as_path
from .matrix_market import read_matrix_market
from .options import PathName, ReadOptions
from .table import Table, read_table

FOR_FILES = ("dataset", "decimal", "allow_pickle")


class Batch(Sequence[sparse.csr_array]):
    """Checked count matrices, each made when it is asked for."""

    def __init__(self, members: list[Callable[[], sparse.csr_array]]) -> None:
        self.members = members

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [member() for member in self.members[index]]
        return self.members[index]()


class Found(NamedTuple):
    content: sparse.csr_array | Batch
    line: str  # what was understood


def read_counts(
    path: PathName,
    *,
    dataset: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    transpose: bool = False,
    allow_pickle: bool = False,
) -> Any:
    """Read a count matrix: MatrixMarket, `.npy`, `.npz`, `.mat`, HDF5 or text, also gzipped.

    The options are needed only where an error asks for them.

    Parameters
    ----------
    dataset : str, optional
        Which array to take from a file that has several.
    decimal : "." or ",", optional
        The decimal mark of a text table.
    header : bool, optional
        Whether the first row and column of a square table of numbers are the states' numbers.
    allow_pickle : bool
        Open `.npy` files of Python objects, which can run code.

    Returns
    -------
    scipy.sparse.csr_array of float64; for a stack of matrices, a lazy sequence of them
    """
    options = ReadOptions(
        dataset, decimal=decimal, header=header, transpose=transpose, allow_pickle=allow_pickle
    )
    return counts_in_file(as_path(path), options).content


def check_for_counts(options: ReadOptions) -> None:
    why = "is for trajectories, which need a lag (--lag)"
    options.refuse(["column", "run_column", "lengths"], why)
    if options.layout != "edges":
        options.refuse(["layout"], why)


def counts_in_file(path: Path, options: ReadOptions, quiet: bool = False) -> Found:
    with opened(path) as (kind, stream):
        if kind == "mtx":
            return counts_in_memory(read_matrix_market(stream), options)
        if kind == "text":
            table = read_table(stream, options.decimal, square=True)
            return counts_in_memory(_square(table, options.header), options)
        with contents(kind, stream, options.allow_pickle) as arrays:
            dataset = options.dataset
            stored = _only_matrix(arrays) if dataset is None else named(arrays, dataset)
            if len(stored.shape) == 3 and stored.shape[0] == stored.shape[1] != stored.shape[2]:
                check_shape(stored.shape[:2])  # MATLAB's way to stack
                return counts_in_memory(np.moveaxis(stored.load(), 2, 0), options, path)
            if len(stored.shape) > 1:
                check_shape(stored.shape[1:] if len(stored.shape) == 3 else stored.shape)
            return counts_in_memory(stored.load(), options, path)


def counts_in_memory(data: Any, options: ReadOptions, path: Path | None = None) -> Found:
    turned = ", transposed" if options.transpose else ""
    is_list = isinstance(data, Sequence) or getattr(data, "dtype", None) == np.dtype(object)
    if getattr(data, "ndim", 0) == 3 or (
        is_list and len(data) and (is_model(data[0]) or np.ndim(data[0]) == 2)
    ):
        if len(data) == 0:
            raise InputError("the stack is empty")
        members = [partial(_member, data, i, options, path) for i in range(len(data))]
        return Found(Batch(list(members)), f"a batch of {len(data):,} count matrices{turned}")
    counts = _checked(data, options)
    source = f" from a model of {unpack(data).package}" if is_model(data) else ""
    size = f"{plural(counts.shape[0], 'state')} and {counts.sum():,.10g} counts"
    return Found(counts, f"a count matrix of {size}{source}{turned}")


def _checked(matrix: Any, options: ReadOptions) -> sparse.csr_array:
    counts = as_counts(matrix)
    return counts.T.tocsr() if options.transpose else counts


def _member(stack: Any, index: int, options: ReadOptions, path: Path | None) -> sparse.csr_array:
    if path is None:
        return _checked(stack[index], options)
    with naming(f"{path}, matrix {index}"):
        return _checked(stack[index], options)


def _only_matrix(arrays: dict[str, Stored]) -> Stored:
    square = [
        a
        for a in arrays.values()
        if len(a.shape) in (2, 3) and a.shape[1] > 1 and a.shape.count(a.shape[1]) > 1
    ]
    if len(arrays) == 1 or len(square) == 1:
        return (square or list(arrays.values()))[0]
    raise InputError(
        f"it holds {listing(arrays)}, and not exactly one square matrix; name one with dataset= "
        "(--dataset), or give a lag (--lag) if these are trajectories"
    )


def _square(table: Table, header: bool | None) -> NDArray[Any]:
    """The numbers without the row of column numbers and the column of row numbers."""
    columns, rows = table.header, table.names
    if rows and rows[-1].lower() in ("all", "total", "totals", "sum"):
        raise InputError(f"the last row, {rows[-1]!r}, holds totals; remove them from the table")
    top, *rest = table.blocks
    if rest and len(top) == 1 and top.shape[1] == rest[0].shape[1] - 1 and _counts_up(top[0]):
        columns, table = _texts(top[0]), table._replace(blocks=rest, lines=table.lines[1:])
    values = table.array()
    height, width = values.shape

    if height == width + 1 > 2 and (_counts_up(values[0]) or rows[1:] == _texts(values[0])):
        columns, rows, values = _texts(values[0]), rows[1:], values[1:]
    elif width == height + 1 and not rows:
        if (_counts_up(values[:, 0]) and (height > 1 or columns)) or (
            sorted(_texts(values[:, 0])) == sorted(columns[-height:])
        ):
            rows, values = _texts(values[:, 0]), values[:, 1:]
    elif height == width and header:
        columns, rows, values = _texts(values[0, 1:]), _texts(values[1:, 0]), values[1:, 1:]
    elif (
        height == width > 3
        and header is None
        and _counts_up(values[0, 1:])
        and _counts_up(values[1:, 0])
    ):
        raise InputError(
            "its first row and column count up like state numbers; say whether they are with "
            "header=True or False (--header, --no-header)"
        )
    if columns[:1] == [""] and not rows and len(columns) == values.shape[1]:
        raise InputError("the table has a column of row numbers, but too few columns of counts")
    if rows and len(columns) - len(values) in (0, 1) and values.shape[0] == values.shape[1]:
        _check_names(rows, columns[-len(values) :])
    return values


def _check_names(rows: list[str], columns: list[str]) -> None:
    if (
        rows != columns
        and set(rows) & set(columns)
        and not all(map(_are_positions, (rows, columns)))
    ):
        row, column = next(pair for pair in zip(rows, columns, strict=True) if pair[0] != pair[1])
        raise InputError(
            f"row {row!r} has the place of column {column!r}; rows and columns must list the same "
            "states in the same order"
        )
    if all(map(str.isdecimal, rows)) and not _are_positions(rows):
        warn("the table's state numbers have gaps; states are numbered from 0 by their position")


def _counts_up(values: NDArray[Any]) -> bool:
    return len(values) > 0 and _are_positions(_texts(values))


def _are_positions(names: list[str]) -> bool:
    return any(names == [str(first + i) for i in range(len(names))] for first in (0, 1))


def _texts(values: NDArray[Any]) -> list[str]:
    return [f"{value:.15g}" for value in values.tolist()]
