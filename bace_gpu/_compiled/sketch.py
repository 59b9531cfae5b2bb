"""Rigorous single-precision bounds on sums of g(a, b) = f(a + b) - f(a) - f(b), f(x) = x ln x.

A *sketch* of a row holds each entry in one 32-bit word: a small float for the count, rounded up,
with the column in its lowest bits. g rises with both counts, so rounding up keeps a bound a bound.
Four bytes an entry keep a large model in cache, and sixteen entries are scored at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import inner
from .lanes import F32, I32, Lanes, Loop

_WIDTH = 16
_SPARE_BITS = 3  # the sign and two exponent bits, which scaled counts do not use
FLOOR = 2.0**-125  # a smaller scaled count is rounded up to this, clear of subnormals
_FLOOR_WORD = 2 << (23 + _SPARE_BITS)

# Minimax cubics: (m - 1) ln 2 - ln m on [1, 2] to 4.5e-4, and
# (1 + r) ln(1 + r) / r on [0, 1] to 1.2e-4.
_LOG_CORRECTION = [-0.1096913, 0.7291129, -1.4195002, 0.7996373]
_SMOOTH_PART = [0.0334217, -0.1431138, 0.4959864, 1.0001101]
# Their errors and rounding add to under 6e-4 min(a, b), and g is at least 2 ln 2 min(a, b).
RELATIVE_ERROR = 4.5e-4


class Packing(NamedTuple):
    scale: float  # a power of two that takes the total count below 2^-64
    column_mask: int
    blank_column: int  # one past the real columns; its entry in a dense row must be 0


def choose_packing(n_columns: int, total: float) -> Packing:
    return Packing(
        2.0 ** (-65 - math.frexp(total)[1]), (1 << n_columns.bit_length()) - 1, n_columns
    )


@inner
def scaled(packing: Packing, count: float) -> np.float32:
    """A count as a dense row holds it."""
    return np.float32(max(count * packing.scale, FLOOR) if count > 0.0 else 0.0)


@inner
def pack(packing: Packing, count: float, column: int) -> int:
    """A positive count and its column as a sketch holds them."""
    bits = np.int64(np.float32(max(count * packing.scale, FLOOR)).view(np.uint32))
    mask = packing.column_mask
    return int(((bits << _SPARE_BITS) + mask) & ~mask) | column


def _g(a: Lanes, b: Lanes) -> Lanes:
    """g = m ((1 + r) ln(1 + r) / r - ln r), with m the smaller count and r = m / larger."""
    smaller = a.minimum(b)
    ratio = (smaller / a.maximum(b)).cast("fptrunc", F32)
    bits = ratio.cast("bitcast", I32)
    mantissa = ((bits & 0x7FFFFF) | 0x3F800000).cast("bitcast", F32)
    # A float's bits, read as an integer, are its logarithm to within the correction.
    correction = [*_LOG_CORRECTION[:-1], _LOG_CORRECTION[-1] + _SMOOTH_PART[-1] + 127 * math.log(2)]
    factor = bits.cast("sitofp", F32) * (-math.log(2) / 2**23) + mantissa.polynomial(correction)
    factor = ratio * ratio.polynomial(_SMOOTH_PART[:-1]) + factor
    return smaller * factor.cast("fpext", a.element)


@intrinsic
def rough_g(typing: Any, a: Any, b: Any) -> Any:
    """g(a, b) to within RELATIVE_ERROR; an underestimate if a / b is beyond 1e38 either way."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (Lanes.spread(builder, count, 1) for count in arguments)
        return _g(a.minimum(b), a.maximum(b).maximum(1e-300)).reduce(Lanes.__add__)

    return types.float64(types.float64, types.float64), emit


@intrinsic
def _scan(
    typing: Any, words: Any, start: Any, length: Any, dense: Any, packing: Any, x: Any, y: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row = context.make_array(words)(context, builder, arguments[0]).data
        row = builder.gep(row, [arguments[1]])
        other = context.make_array(dense)(context, builder, arguments[3]).data
        mask, blank = cgutils.unpack_tuple(builder, arguments[4])[1:]
        mask, blank, *sought = (builder.trunc(n, I32) for n in (mask, blank, *arguments[5:]))
        loop = Loop(builder, arguments[2], _WIDTH)

        def step(total: Lanes, *places: Lanes) -> list[Lanes]:
            word = loop.load(row, I32, builder.or_(blank, I32(_FLOOR_WORD)))
            column, count = word & mask, (word >> _SPARE_BITS).cast("bitcast", F32)
            found = (
                loop.index.where(column.compare("==", wanted), place)
                for wanted, place in zip(sought, places, strict=True)
            )
            return [total + _g(column.gather(other), count), *found]

        total, *places = loop.run([F32(0), I32(-1), I32(-1)], step)
        results = [builder.fpext(total.reduce(Lanes.__add__), ir.DoubleType())]
        results += [builder.sext(p.reduce(Lanes.maximum), ir.IntType(64)) for p in places]
        return context.make_tuple(builder, signature.return_type, results)

    index = types.int64
    result = types.Tuple([types.float64, index, index])
    return result(words, index, index, dense, packing, index, index), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of array[index]; harmless out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, I32(0), I32(3), I32(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), emit


@inner
def overlap_bound(
    words: Any, start: int, length: int, dense: Any, packing: Packing, x: int, y: int
) -> tuple[float, int, int]:
    """An upper bound on the sum of g over a sketch and a dense row.

    Also gives the places of columns x and y in the sketch, or -1. `words` needs 16 of padding.
    """
    total, at_x, at_y = _scan(words, start, length, dense, packing, x, y)
    summing_error = length * 1e-8  # each lane adds length / 16 terms in single precision
    return total * ((1.0 + RELATIVE_ERROR + summing_error) / packing.scale), at_x, at_y
