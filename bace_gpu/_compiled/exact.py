"""Sums of logarithms in double precision, eight at a time.

They take pointers, to arrays that reach `PADDING` elements past the length that is summed.
"""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from . import inner
from .lanes import F64, I32, I64, Lanes, Loop

PADDING = 16
_WIDTH = 8
_ONE, _ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD  # as float64 bits
_ARTANH_SERIES = [2 / power for power in range(21, 0, -2)]


def _log(x: Lanes, x_less_one: Lanes | None = None) -> Lanes:
    """ln x, finite at 0. Given x - 1 as well, it keeps its relative accuracy near x = 1."""
    bits = x.cast("bitcast", I64)
    biased = (bits + (_ONE - _ROOT_HALF)) >> 52
    # x = 2^exponent (1 + excess), with 1 + excess between sqrt(1/2) and sqrt(2)
    exponent = (biased.cast("trunc", I32) - 1023).cast("sitofp", F64)
    excess = (bits - (biased << 52) + _ONE).cast("bitcast", F64) - 1.0
    if x_less_one is not None:
        excess = x_less_one.where(exponent.compare("==", 0.0), excess)
    z = excess / (excess + 2.0)
    return z * (z * z).polynomial(_ARTANH_SERIES) + exponent * math.log(2)


def _log1p(x: Lanes) -> Lanes:
    return _log((x + 1.0).maximum(1e-300), x)


@intrinsic
def sum_xlogx(typing: Any, values: Any, length: Any) -> Any:
    """The sum of x ln x over values[:length]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loop = Loop(builder, arguments[1], _WIDTH)

        def step(total: Lanes) -> list[Lanes]:
            x = loop.load(arguments[0], F64, 0.0)
            return [total + x * _log(x)]

        return loop.run([F64(0)], step)[0].reduce(Lanes.__add__)

    return types.float64(values, types.int64), emit


@intrinsic
def divergence(typing: Any, first: Any, second: Any, length: Any, u: Any, v: Any) -> Any:
    """The sum of a ln(a/u) + b ln(b/v) - (a+b) ln((a+b)/(u+v)) over two rows; u, v > 0.

    In this form no term is negative, so the sum is accurate however large the counts are.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = arguments[:2]
        loop = Loop(builder, arguments[2], _WIDTH)
        u, v = (Lanes.spread(builder, weight, _WIDTH) for weight in arguments[3:])
        per_u, per_v = u.like(1.0) / u, v.like(1.0) / v

        def step(total: Lanes) -> list[Lanes]:
            a, b = (loop.load(row, F64, 0.0) for row in rows)
            gap = (a * per_u - b * per_v) / (a + b).maximum(1e-300)
            return [total + (a * _log1p(gap * v) + b * _log1p(gap * u * -1.0))]

        return loop.run([F64(0)], step)[0].reduce(Lanes.__add__)

    return types.float64(first, first, types.int64, types.float64, types.float64), emit


@inner
def xlogx(x: float) -> float:
    return x * math.log(x) if x > 0.0 else 0.0
