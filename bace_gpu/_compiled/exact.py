"""Sums of logarithms in double precision, eight at a time, with f(x) = x ln x.

They take pointers, to arrays that reach `PADDING` elements past the length that is summed.
"""

import math

from llvmlite import ir
from numba.core import cgutils
from numba.types import UniTuple, float64, int64

from . import inner
from .intrinsics import AS_GIVEN, emitted
from .lanes import F64, I64, Lanes, Loop

PADDING = 16
_WIDTH = 8
_TINY = 1e-300  # stands for 0 as a divisor
_ARTANH_TAIL = [2 / power for power in range(21, 1, -2)]


def _artanh_parts(excess: Lanes) -> tuple[Lanes, Lanes]:
    """z and t = 2 (z^3/3 + z^5/5 + ...) such that ln(1 + excess) = 2 z + t."""
    z = excess / (excess + 2.0)
    square = z * z
    return z, z * square * square.polynomial(_ARTANH_TAIL)


def _log(x: Lanes, x_less_one: Lanes | None = None) -> Lanes:
    """ln x, finite at 0. Given x - 1 as well, it keeps its relative accuracy near x = 1."""
    exponent, excess = x.octave(x_less_one)
    z, tail = _artanh_parts(excess)
    return z * 2.0 + tail + exponent * math.log(2)


def _phi(x: Lanes, ratio: Lanes) -> Lanes:
    """(1 + x) ln(1 + x) - x, which is never negative. `ratio` is 1 + x, for use near x = -1."""
    ratio = ratio.where(x.compare("<", -0.5), x + 1.0)
    exponent, excess = ratio.octave(x)
    z, tail = _artanh_parts(excess)
    far_from_zero = ratio * (z * 2.0 + tail + exponent * math.log(2)) - x
    return (x * z + ratio * tail).where(exponent.compare("==", 0.0), far_from_zero)


def _halves(x: Lanes) -> tuple[Lanes, Lanes]:
    """The leading 26 bits, of which any two multiply exactly, and the rest."""
    high = (x.cast("bitcast", I64) & -(1 << 27)).cast("bitcast", F64)
    return high, x - high


def _cross_difference(a: Lanes, v: Lanes, b: Lanes, u: Lanes) -> Lanes:
    """a v - b u, to 2^-76 of the products, with or without a fused multiply-add."""
    (a_high, a_low), (v_high, v_low) = _halves(a), _halves(v)
    (b_high, b_low), (u_high, u_low) = _halves(b), _halves(u)
    leading = a_high * v_high - b_high * u_high
    return leading + ((a_high * v_low + a_low * v) - (b_high * u_low + b_low * u))


@emitted(float64, AS_GIVEN, AS_GIVEN, int64, float64, float64)
def divergence(
    builder: ir.IRBuilder,
    first: ir.Value,
    second: ir.Value,
    length: ir.Value,
    first_weight: ir.Value,
    second_weight: ir.Value,
) -> ir.Value:
    """The sum of a ln(a/u) + b ln(b/v) - (a+b) ln((a+b)/(u+v)) over two rows; u, v > 0.

    It is formed of parts that are never negative, so it is accurate however alike the rows are.
    """
    loop = Loop(builder, length, _WIDTH)
    u, v = (Lanes.spread(builder, weight, _WIDTH) for weight in (first_weight, second_weight))
    per_u, per_v = u.like(1.0) / u, v.like(1.0) / v

    def step(total: Lanes) -> list[Lanes]:
        a, b = loop.load(first, F64, 0.0), loop.load(second, F64, 0.0)
        per_pooled = a.like(1.0) / (a + b).maximum(_TINY)
        gap = _cross_difference(a, v, b, u) * per_pooled
        mine = _phi(gap * per_u, a * per_pooled * ((u + v) * per_u))
        theirs = _phi(gap * (per_v * -1.0), b * per_pooled * ((u + v) * per_v))
        return [total + (a + b) * (u * mine + v * theirs)]

    (total,) = loop.run([F64(0)], step)
    return builder.fdiv(total.reduce(Lanes.__add__), builder.fadd(first_weight, second_weight))


@emitted(float64, AS_GIVEN, int64)
def sum_xlogx(builder: ir.IRBuilder, values: ir.Value, length: ir.Value) -> ir.Value:
    """The sum of f over values[:length]."""
    loop = Loop(builder, length, _WIDTH)

    def step(total: Lanes) -> list[Lanes]:
        x = loop.load(values, F64, 0.0)
        return [total + x * _log(x)]

    return loop.run([F64(0)], step)[0].reduce(Lanes.__add__)


@emitted(UniTuple(float64, 2), AS_GIVEN, int64, float64)
def split_sum(
    builder: ir.IRBuilder, counts: ir.Value, length: ir.Value, weight: ir.Value
) -> ir.Value:
    """The sum of some counts of a row with this weight, as a high and a low part.

    High parts are multiples of one power of two, and add exactly. Low parts are too small to round
    much. So one such sum can be taken from another without loss.
    """
    loop, large = Loop(builder, length, _WIDTH), builder.fadd(weight, weight)

    def step(high: Lanes, low: Lanes) -> list[Lanes]:
        count = loop.load(counts, F64, 0.0)
        coarse = (count + large) - large
        return [high + coarse, low + (count - coarse)]

    parts = loop.run([F64(0)] * 2, step)
    return cgutils.pack_array(builder, [part.reduce(Lanes.__add__) for part in parts])


@emitted(float64, AS_GIVEN, AS_GIVEN, int64)
def sum_g(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, length: ir.Value) -> ir.Value:
    """The sum of `g` over the doubles at two addresses."""
    loop = Loop(builder, length, _WIDTH)

    def step(total: Lanes) -> list[Lanes]:
        a, b = loop.load(first, F64, 0.0), loop.load(second, F64, 0.0)
        smaller = a.minimum(b)
        ratio = smaller / a.maximum(b).maximum(_TINY)
        return [total + ((a + b) * _log(ratio + 1.0, ratio) - smaller * _log(ratio))]

    return loop.run([F64(0)], step)[0].reduce(Lanes.__add__)


@inner
def g(a: float, b: float) -> float:
    """f(a + b) - f(a) - f(b), without the cancellation of that form."""
    return a * math.log1p(b / a) + b * math.log1p(a / b) if a > 0.0 and b > 0.0 else 0.0
