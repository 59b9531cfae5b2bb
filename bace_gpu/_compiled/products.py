"""A sparse matrix times a few dense columns, eight at a time."""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray
from scipy import sparse

from . import aligned, compiled, compressed
from .aliases import Pointer
from .intrinsics import AS_GIVEN, emitted
from .lanes import F64, I64, Lanes
from .pointers import as_pointers

_WIDTH = 8


def product(matrix: sparse.csr_array, dense: NDArray[np.float64]) -> NDArray[np.float64]:
    result, arrays = np.empty((matrix.shape[0], dense.shape[1])), compressed(matrix)
    # A strip of eight columns is one cache line a state, and is summed in a register.
    strip, summed = (
        aligned(len(rows) * _WIDTH, np.float64).reshape(-1, _WIDTH) for rows in (dense, result)
    )
    strip[:] = 0.0
    for start in range(0, dense.shape[1], _WIDTH):
        width = min(_WIDTH, dense.shape[1] - start)
        strip[:, :width] = dense[:, start : start + width]
        _multiply((*arrays, strip, summed), len(result))
        result[:, start : start + width] = summed[:, :width]
    return result


@compiled
def _multiply(arrays: tuple[Pointer, ...], n_rows: int) -> None:
    starts, columns, values, strip, summed = as_pointers(arrays)
    for row in range(n_rows):
        first, length = starts[row], starts[row + 1] - starts[row]
        _sum_rows(summed + row * _WIDTH, strip, columns + first, values + first, length)


@emitted(types.void, AS_GIVEN, AS_GIVEN, AS_GIVEN, AS_GIVEN, types.int64)
def _sum_rows(
    builder: ir.IRBuilder,
    target: ir.Value,
    strip: ir.Value,
    columns: ir.Value,
    values: ir.Value,
    length: ir.Value,
) -> None:
    """target = the sum of values[e] * strip[columns[e]] over e < length."""
    vector = ir.VectorType(F64, _WIDTH)
    rows = builder.bitcast(strip, vector.as_pointer())
    total = cgutils.alloca_once_value(builder, ir.Constant(vector, [0.0] * _WIDTH))
    with cgutils.for_range(builder, length) as loop:
        column = builder.zext(builder.load(builder.gep(columns, [loop.index])), I64)
        row = Lanes(builder, builder.load(builder.gep(rows, [column]), align=8))
        term = row * builder.load(builder.gep(values, [loop.index]))
        builder.store((term + Lanes(builder, builder.load(total))).value, total)
    builder.store(builder.load(total), builder.bitcast(target, vector.as_pointer()), align=8)
