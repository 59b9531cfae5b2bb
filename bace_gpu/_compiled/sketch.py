"""Rigorous single-precision bounds on sums of g(a, b) = f(a + b) - f(a) - f(b), f(x) = x ln x.

A *sketch* of a row holds each entry in one 32-bit word: a small float for the count, rounded up,
with the column in its lowest bits. g rises with both counts, so rounding up keeps a bound a bound.
Four bytes an entry keep a large model in cache, and eight entries are scored at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import inner
from .lanes import F32, I32, Lanes, Loop

_WIDTH = 8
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
    column_mask: int  # at least two bits
    blank_column: int  # one past the real columns; its entry in a dense row must be 0
    unscale: float


def choose_packing(n_columns: int, total: float) -> Packing:
    scale = 2.0 ** (-65 - math.frexp(total)[1])
    return Packing(scale, (1 << n_columns.bit_length()) - 1 | 3, n_columns, 1 / scale)


@inner
def scaled(packing: Packing, count: float) -> np.float32:
    """A count as a dense row holds it."""
    value = count * packing.scale
    return np.float32(FLOOR if 0.0 < value < FLOOR else value)


def lanes_pack(count: Lanes, packing: Any) -> Lanes:
    """Positive counts as a sketch holds them, without their columns."""
    scale, mask = cgutils.unpack_tuple(count.builder, packing)[:2]
    bits = (count * scale).maximum(FLOOR).cast("fptrunc", F32).cast("bitcast", I32)
    low = bits.like(count.builder.trunc(mask, I32))
    return (((bits << _SPARE_BITS) + low) | low) - low


@intrinsic
def pack(typing: Any, packing: Any, count: Any, column: Any) -> Any:
    """A positive count and its column as a sketch holds them."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = lanes_pack(Lanes.spread(builder, arguments[1], 1), arguments[0]) | arguments[2]
        return word.reduce(Lanes.__or__)

    return types.uint32(packing, types.float64, types.uint32), emit


def lanes_g(a: Lanes, b: Lanes) -> Lanes:
    """g = m ((1 + r) ln(1 + r) / r - ln r), with m the smaller count and r = m / larger."""
    smaller = a.minimum(b)
    ratio = (smaller / a.maximum(b)).cast("fptrunc", F32)
    bits = ratio.cast("bitcast", I32)
    mantissa = ((bits & 0x7FFFFF) | 0x3F800000).cast("bitcast", F32)
    # A float's bits, read as an integer, are its logarithm to within the correction.
    correction = [*_LOG_CORRECTION[:-1], _LOG_CORRECTION[-1] + _SMOOTH_PART[-1] + 127 * math.log(2)]
    linear = bits.cast("sitofp", F32) * (-math.log(2) / 2**23) + correction[-1]
    smooth = ratio * ratio.polynomial(_SMOOTH_PART[:-1]) + linear
    factor = mantissa * mantissa.polynomial(correction[:-1]) + smooth
    return smaller * factor.cast("fpext", a.element)


@intrinsic
def rough_g(typing: Any, a: Any, b: Any) -> Any:
    """g(a, b) to within RELATIVE_ERROR; an underestimate if a / b is beyond 1e38 either way."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (Lanes.spread(builder, count, 1) for count in arguments)
        return lanes_g(a.minimum(b), a.maximum(b).maximum(1e-300)).reduce(Lanes.__add__)

    return types.float64(types.float64, types.float64), emit


@intrinsic
def rough_overlap(typing: Any, words: Any, length: Any, dense: Any, packing: Any) -> Any:
    """The scaled sum of g over a sketch and a dense row. `words` needs padding at its end."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, count, other, fields = arguments
        mask, blank = (builder.trunc(n, I32) for n in cgutils.unpack_tuple(builder, fields)[1:3])
        loop = Loop(builder, count, _WIDTH)

        def step(total: Lanes) -> list[Lanes]:
            word = loop.load(row, I32, builder.or_(blank, I32(_FLOOR_WORD)))
            count = (word >> _SPARE_BITS).cast("bitcast", F32)
            return [total + lanes_g((word & mask).gather(other), count)]

        return loop.run([F32(0)], step)[0].reduce(Lanes.__add__)

    return types.float32(words, types.int64, dense, packing), emit


@inner
def upper_bound(packing: Packing, overlap: float, length: int) -> float:
    """From a rough, scaled sum of `length` terms, which were added in single precision."""
    return overlap * (1.0 + RELATIVE_ERROR + length * 2e-8) * packing.unscale
