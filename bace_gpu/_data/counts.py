"""Whatever holds a count matrix, checked once and turned into one form."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, check_state_limit, warn
from .fitted_models import is_model, unpack

Floats = NDArray[np.float64]

# Scores are ranked in single precision, and these keep them inside its range.
_SMALLEST_COUNT, _SMALLEST_TOTAL, _LARGEST_TOTAL = 1e-100, 1e-12, 1e30


class OpenCounts(sparse.csr_array):
    """The counts of a model that may have trimmed states above its highest, and does not tell."""


def as_counts(counts: Any) -> sparse.csr_array:
    """A float64 CSR copy with sorted indices and neither duplicates nor stored zeros."""
    if isinstance(counts, str | os.PathLike):
        raise InputError(f"expected a count matrix; read {str(counts)!r} with read_counts first")
    open_ended = isinstance(counts, OpenCounts)
    if is_model(counts):
        fitted = unpack(counts)
        counts, open_ended = fitted.counts, fitted.open_ended
    counts = _on_host(counts)
    if not sparse.issparse(counts):
        counts = real_array(counts, "the count matrix")
    check_shape(counts.shape)
    matrix = _from_sparse(counts) if sparse.issparse(counts) else _from_dense(counts)
    _check_scale(matrix)
    return OpenCounts(matrix) if open_ended else matrix


def is_whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind != "f" or bool((np.floor(values) == values).all())


def entry_rows(counts: sparse.csr_array) -> NDArray[np.int32]:
    """The row of each stored entry."""
    return np.repeat(np.arange(counts.shape[0], dtype=np.int32), np.diff(counts.indptr))


def has_counts(counts: sparse.csr_array) -> NDArray[np.bool_]:
    """For each state, whether it is ever left or entered."""
    return np.asarray(row_sums(counts) + counts.sum(axis=0) > 0)


def row_sums(counts: sparse.csr_array) -> NDArray[np.float64]:
    sums = np.zeros(counts.shape[0])
    occupied = np.flatnonzero(counts.indptr[1:] != counts.indptr[:-1])
    sums[occupied] = np.add.reduceat(counts.data, counts.indptr[occupied])
    return sums


def occurring(counts: sparse.csr_array) -> NDArray[np.bool_]:
    """Whether each state has any counts, in or out."""
    occurs = counts.indptr[1:] > counts.indptr[:-1]
    if not occurs.all():
        occurs[counts.indices] = True
    return occurs


def scaled(counts: sparse.csr_array, by_row: Floats, by_column: Floats) -> sparse.csr_array:
    """diag(by_row) @ counts @ diag(by_column), which shares the indices of `counts`."""
    values = by_column[counts.indices]
    values *= counts.data
    values *= np.repeat(by_row, np.diff(counts.indptr))
    return sparse.csr_array((values, counts.indices, counts.indptr), shape=counts.shape)


def real_array(values: Any, what: str) -> NDArray[Any]:
    """`values` as a host array of real numbers, without a copy where it already is one."""
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked entries; fill them first")
    try:
        array = np.asarray(_on_host(values))
        if array.dtype.kind == "O":
            if any(value is None or isinstance(value, str) for value in array.flat):
                raise TypeError("it holds None or text")
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{what} must be a regular array of numbers, and this {type(values).__name__} "
            f"is not ({error})"
        ) from None
    if array.dtype.kind == "c" and array.size:
        place = np.unravel_index(np.argmax(array.imag != 0), array.shape)
        raise InputError(f"{what} is complex: {array[place]} at {list(map(int, place))}")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {array.dtype.name}")
    return array


def check_shape(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise InputError(f"the count matrix is empty (shape {shape})")
    if len(shape) != 2 or shape[0] != shape[1]:
        hint = "; a stack of matrices is a batch, for coarse_grain_batch"
        if len(shape) != 3:
            hint = "; if this is a trajectory, give a lag (--lag, or count_transitions)"
        raise InputError(f"a count matrix must be square, and this has shape {shape}{hint}")
    check_state_limit(shape[0], "the shape of the count matrix")


def _on_host(values: Any) -> Any:
    is_cupys = type(values).__module__.startswith("cupy")
    on_device = is_cupys or hasattr(values, "__cuda_array_interface__")
    return values.get() if on_device and hasattr(values, "get") else values


def _from_dense(array: NDArray[Any]) -> sparse.csr_array:
    stored = array != 0
    data = array[stored].astype(np.float64)
    if not (0 < len(data) < 2**31 and data.min() > 0 and data.max() < np.inf):
        rows, columns = np.nonzero(stored)
        return _from_entries(data, rows, columns, len(array))
    columns = np.broadcast_to(np.arange(len(array), dtype=np.int32), array.shape)[stored]
    ends = np.cumsum(np.count_nonzero(stored, axis=1))
    return sparse.csr_array((data, columns, np.append(0, ends).astype(np.int32)), shape=array.shape)


def _from_sparse(matrix: Any) -> sparse.csr_array:
    size = matrix.shape[0]
    if matrix.format in ("csr", "csc", "bsr"):
        _check_structure(matrix)
    if matrix.format == "csr" and matrix.dtype.kind != "c" and matrix.nnz:
        stored = slice(matrix.nnz)
        data = matrix.data[stored].astype(np.float64)
        if data.min() > 0 and data.max() < np.inf:
            index = np.int32 if matrix.nnz < 2**31 else np.int64
            arrays = data, matrix.indices[stored].astype(index), matrix.indptr.astype(index)
            result = sparse.csr_array(arrays, shape=(size, size))
            result.sum_duplicates()
            return result
    entries = matrix.tocoo()
    return _from_entries(entries.data, entries.row, entries.col, size)


def _check_structure(matrix: Any) -> None:
    """SciPy trusts compressed indices, and so does the compiled code."""
    pointers, indices = matrix.indptr, matrix.indices[: matrix.indptr[-1]]
    width = matrix.shape[1] // (matrix.blocksize[1] if matrix.format == "bsr" else 1)
    if (pointers[1:] < pointers[:-1]).any() or (
        indices.size and (indices.min() < 0 or indices.max() >= width)
    ):
        raise InputError("the sparse matrix is damaged: its indices point outside it")


def _from_entries(
    values: NDArray[Any], rows: NDArray[Any], columns: NDArray[Any], size: int
) -> sparse.csr_array:
    if values.dtype.kind == "c" and values.size:
        at = np.argmax(values.imag != 0)
        raise InputError(f"the count at [{rows[at]}, {columns[at]}] is complex: {values[at]}")
    values = values.real.astype(np.float64)  # before duplicates are summed, so nothing overflows
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        at = np.argmax(bad)
        kind = "NaN" if np.isnan(values[at]) else "infinite" if np.isinf(values[at]) else "negative"
        raise InputError(
            f"the count at [{rows[at]}, {columns[at]}] (row, column, from 0) is {kind}: "
            f"{values[at]:g}"
        )
    place = rows.astype(np.int32), columns.astype(np.int32)
    matrix = sparse.coo_array((values, place), shape=(size, size)).tocsr()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _check_scale(counts: sparse.csr_array) -> None:
    if counts.nnz == 0:
        raise InputError("the count matrix is empty: it holds no counts, only zeros")
    smallest, largest = counts.data.min(), counts.data.max()
    if largest > _LARGEST_TOTAL or not _SMALLEST_TOTAL <= counts.data.sum() <= _LARGEST_TOTAL:
        raise InputError(
            f"the counts must sum to between {_SMALLEST_TOTAL:g} and {_LARGEST_TOTAL:g}, and the "
            f"largest is {largest:g}; rescale them"
        )
    if smallest < _SMALLEST_COUNT:
        raise InputError(f"a count of {smallest:g} is below {_SMALLEST_COUNT:g}; set it to zero")
    if largest <= 100 + 1e-4 and not is_whole(counts.data):
        for axis, name in (1, "row"), (0, "column"):
            _check_not_probabilities(counts, axis, name)


def _check_not_probabilities(counts: sparse.csr_array, axis: int, name: str) -> None:
    sums = counts.sum(axis=axis)
    sums = sums[sums > 0]
    need = "BACE needs counts, which tell how well each state was sampled"
    if len(sums) > 1 and np.abs(sums - 100).max() < 1.1:
        warn(f"every {name} sums to 100, as in a transition matrix in percent; {need}")
    error = np.abs(sums - 1).max()
    if counts.data.max() > 1 + 1e-6 or error > 0.5:
        return
    # Each entry, the zeros too, may have lost half of the last digit that was printed.
    digits = next((d for d in range(1, 7) if _has_digits(counts.data, d)), 7)
    rounding = counts.shape[0] * 0.5 * 10.0**-digits
    if error <= 0.011:
        raise InputError(f"every {name} sums to 1, so this is a transition matrix; {need}")
    if error <= min(rounding, 0.1) and digits > 1:
        raise InputError(
            f"every {name} sums to 1, as nearly as {digits} decimals allow, so this is a "
            f"transition matrix; {need}"
        )
    if error <= max(2 * rounding, 0.1):
        warn(f"every {name} sums to about 1, as in a transition matrix that was rounded; {need}")


def _has_digits(values: NDArray[np.float64], digits: int) -> bool:
    return bool(np.allclose(values, values.round(digits), rtol=1e-6, atol=0))
