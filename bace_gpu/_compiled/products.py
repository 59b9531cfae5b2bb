"""A sparse matrix times a few dense columns, eight at a time."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray
from scipy import sparse

from . import compiled, compressed
from .aliases import Pointer
from .lanes import F64, I64, Lanes
from .pointers import as_pointers

_WIDTH = 8


def product(matrix: sparse.csr_array, dense: NDArray[np.float64]) -> NDArray[np.float64]:
    result, arrays = np.empty((matrix.shape[0], dense.shape[1])), compressed(matrix)
    # A strip of eight columns is one cache line a state, and is summed in a register.
    strip, summed = _aligned(len(dense)), _aligned(len(result))
    for start in range(0, dense.shape[1], _WIDTH):
        width = min(_WIDTH, dense.shape[1] - start)
        strip[:, :width] = dense[:, start : start + width]
        _multiply((*arrays, strip, summed), len(result))
        result[:, start : start + width] = summed[:, :width]
    return result


def _aligned(n_rows: int) -> NDArray[np.float64]:
    spare = np.zeros((n_rows + 1) * _WIDTH)
    skipped = -(spare.ctypes.data // spare.itemsize) % _WIDTH
    return spare[skipped : skipped + n_rows * _WIDTH].reshape(n_rows, _WIDTH)


@compiled
def _multiply(arrays: tuple[Pointer, ...], n_rows: int) -> None:
    starts, columns, values, strip, summed = as_pointers(arrays)
    for row in range(n_rows):
        first, length = starts[row], starts[row + 1] - starts[row]
        _sum_rows(summed + row * _WIDTH, strip, columns + first, values + first, length)


@intrinsic
def _sum_rows(typing: Any, target: Any, strip: Any, columns: Any, values: Any, length: Any) -> Any:
    """target = the sum of values[e] * strip[columns[e]] over e < length."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        target, strip, columns, values, length = arguments
        vector = ir.VectorType(F64, _WIDTH)
        rows = builder.bitcast(strip, vector.as_pointer())
        total = cgutils.alloca_once_value(builder, ir.Constant(vector, [0.0] * _WIDTH))
        with cgutils.for_range(builder, length) as loop:
            column = builder.zext(builder.load(builder.gep(columns, [loop.index])), I64)
            row = Lanes(builder, builder.load(builder.gep(rows, [column]), align=8))
            term = row * builder.load(builder.gep(values, [loop.index]))
            builder.store((term + Lanes(builder, builder.load(total))).value, total)
        builder.store(builder.load(total), builder.bitcast(target, vector.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(target, strip, columns, values, types.int64), emit
