"""Count matrices from files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, naming, warn
from .._data.counts import as_counts, check_shape
from .containers import Stored, contents, listing, named
from .files import PathName, as_path, opened
from .matrix_market import read_matrix_market
from .table import Table, read_table


def read_counts(
    path: PathName,
    *,
    dataset: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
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
    with opened(as_path(path)) as (kind, stream):
        if kind == "mtx":
            return as_counts(read_matrix_market(stream))
        if kind == "text":
            return as_counts(_square(read_table(stream, decimal, square=True), header))
        with contents(kind, stream, allow_pickle) as arrays:
            stored = _only_matrix(arrays) if dataset is None else named(arrays, dataset)
            if len(stored.shape) == 3 and stored.shape[0] == stored.shape[1] != stored.shape[2]:
                check_shape(stored.shape[:2])  # MATLAB's way to stack
                return _Stack(np.moveaxis(stored.load(), 2, 0), as_path(path))
            if len(stored.shape) > 1:
                check_shape(stored.shape[1:] if len(stored.shape) == 3 else stored.shape)
            counts = stored.load()
        is_list = getattr(counts, "dtype", None) == np.dtype(object) and counts.ndim == 1
        if is_list or len(stored.shape) == 3:
            return _Stack(counts, as_path(path))
        return as_counts(counts)


class _Stack(Sequence[sparse.csr_array]):
    def __init__(self, matrices: NDArray[Any], path: Path) -> None:
        if len(matrices) == 0:
            raise InputError("the stack is empty")
        self._matrices, self._path = matrices, path

    def __len__(self) -> int:
        return len(self._matrices)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        with naming(f"{self._path}, matrix {index}"):
            return as_counts(self._matrices[index])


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
