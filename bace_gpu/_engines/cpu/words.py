"""The words of a sketch, and an upper bound on the sum of g over two rows.

A *sketch* of a row holds each entry in one 32-bit word: the column in its highest bits, and below
that a small float for the count, rounded up. g rises with both counts, so rounding up keeps a bound
a bound. Four bytes an entry keep a large model in cache, and sixteen entries are scored at once.
"""

import math
from typing import NamedTuple

from llvmlite import ir
from numba.types import float32, float64, int64, uint32

from ..._compiled import inner
from ..._compiled.intrinsics import AS_GIVEN, emitted
from ..._compiled.lanes import F32, I32, Lanes, Loop
from ..._compiled.rough import RELATIVE_ERROR, lanes_g

WIDTH = 16
_SPARE_BITS = 3  # the sign and two exponent bits, which scaled counts do not use
_FLOOR = 2.0**-125  # a smaller scaled count is rounded up to this, clear of subnormals
_ERROR_PER_TERM = 1e-8  # each addition in a lane rounds by 6e-8 of the sum


class Packing(NamedTuple):
    scale: float  # a power of two that takes the total count below 2^-64
    unscale: float
    count_bits: int  # the rest of a word is the column's


def choose_packing(n_columns: int, total: float) -> Packing:
    scale = 2.0 ** (-65 - math.frexp(total)[1])
    return Packing(scale, 1 / scale, 32 - max(_SPARE_BITS, (n_columns - 1).bit_length()))


def count_bits(builder: ir.IRBuilder, packing: ir.Value) -> ir.Value:
    return builder.trunc(builder.extract_value(packing, 2), I32)


def lanes_pack(packing: ir.Value, count: Lanes, column: Lanes) -> Lanes:
    """Counts and their columns as a sketch holds them."""
    builder = count.builder
    value = (count * builder.extract_value(packing, 0)).maximum(_FLOOR).cast("fptrunc", F32)
    kept_bits = count_bits(builder, packing)
    dropped_bits = builder.sub(I32(32 - _SPARE_BITS), kept_bits)
    rounded_up = ((value.cast("bitcast", I32) - 1) >> dropped_bits) + 1
    return column << kept_bits | rounded_up


@emitted(uint32, AS_GIVEN, float64, uint32)
def pack(builder: ir.IRBuilder, packing: ir.Value, count: ir.Value, column: ir.Value) -> ir.Value:
    """One word of a sketch."""
    word = lanes_pack(packing, Lanes.spread(builder, count, 1), Lanes.spread(builder, column, 1))
    return word.reduce(Lanes.__or__)


def _lanes_unpack(packing: ir.Value, words: Lanes) -> Lanes:
    column_bits = words.builder.sub(I32(32), count_bits(words.builder, packing))
    return ((words << column_bits) >> _SPARE_BITS).cast("bitcast", F32)


@emitted(float32, AS_GIVEN, uint32)
def unpack(builder: ir.IRBuilder, packing: ir.Value, word: ir.Value) -> ir.Value:
    """A word's count, as a dense row holds it."""
    return _lanes_unpack(packing, Lanes.spread(builder, word, 1)).reduce(Lanes.__add__)


@emitted(float32, AS_GIVEN, int64, AS_GIVEN, AS_GIVEN)
def rough_overlap(
    builder: ir.IRBuilder, words: ir.Value, length: ir.Value, dense: ir.Value, packing: ir.Value
) -> ir.Value:
    """The scaled sum of g over a sketch and a dense row.

    The sketch must be followed by WIDTH zeros or other words, whose columns are read and ignored.
    """
    loop, shift = Loop(builder, length, WIDTH), count_bits(builder, packing)

    def step(total: Lanes) -> list[Lanes]:
        counts = _lanes_unpack(packing, loop.load(words, I32))
        others = Lanes.fetch(
            builder, dense, [builder.lshr(word, shift) for word in loop.singles(words)]
        )
        return [(total + lanes_g(others, counts)).where(loop.within(), total)]

    return loop.run([F32(0)], step)[0].reduce(Lanes.__add__)


@inner
def inflation(packing: Packing, length: int) -> float:
    """The factor that makes an upper bound of a rough overlap with at most so many terms."""
    return (1.0 + RELATIVE_ERROR + length * _ERROR_PER_TERM) * packing.unscale
