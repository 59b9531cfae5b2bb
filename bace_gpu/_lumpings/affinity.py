"""A unit's affinity for a macrostate: what the approximate evidence gains when it joins.

With g(a, b) = f(a + b) - f(a) - f(b), that is a sum of g over all the counts that the join pools,
less twice the g of the two weights. As in the cpu engine, an estimate in single precision with a
known error spares nearly all the exact sums. It takes eight macrostates at a time.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from .._compiled import inner
from .._compiled.exact import PADDING, sum_xlogx, xlogx
from .._compiled.lanes import F32, F64, I32, Lanes, Loop
from .._compiled.rough import RELATIVE_ERROR, lanes_g
from .lumped import Lumped
from .units import Profile

_WIDTH = 8
_NOTHING = 1e-30  # of all counts; it stands in for 0, as g(0, 0) would divide by that


class Affinities(NamedTuple):
    total: float  # of all counts: the unit of single-precision numbers, which keeps them in range
    contenders: Any  # places in a profile
    by_row: Any  # the rest is scratch
    by_column: Any
    diluted: Any
    before: Any
    after: Any


def empty_affinities(width: int, total: float) -> Affinities:
    kinds = np.int64, np.float32, np.float32, np.float32, np.float64, np.float64
    return Affinities(total, *(np.zeros(2 * width + PADDING, kind) for kind in kinds))


@inner
def exact_affinity(
    lumped: Lumped, profile: Profile, count: int, unit: Any, place: int, scratch: Affinities
) -> float:
    """For a unit that is in no macrostate, and up to a term that is the same at every place."""
    before, after, width = scratch.before, scratch.after, lumped.width
    home = profile.macrostates[place]
    for t in range(count):
        other = profile.macrostates[t]
        before[t] = lumped.flows[home * width + other]
        before[count + t] = lumped.flows[other * width + home]
        after[t] = before[t] + profile.outs[t]
        after[count + t] = before[count + t] + profile.ins[t]
    # Its counts to and from that macrostate, and within itself, all go to the diagonal.
    before[place], after[count + place] = lumped.stays[home], 0.0
    after[place] = before[place] + profile.outs[place] + profile.ins[place] + unit.stay
    diluted = xlogx(lumped.weights[home] + unit.weight) - xlogx(lumped.weights[home])
    return sum_xlogx(after, 2 * count) - sum_xlogx(before, 2 * count) - 2.0 * diluted


@inner
def list_contenders(
    lumped: Lumped, profile: Profile, count: int, unit: Any, margin: float, found: Affinities
) -> int:
    """List the places whose affinity may trail the first's by less than `margin`, or lead it."""
    listed, outs, scale = profile.macrostates, profile.outs, 1.0 / found.total
    by_row, by_column = found.by_row, found.by_column
    of_macrostates, of_unit = (lumped.stays, lumped.weights), (unit.stay, unit.weight)
    results = by_column, found.diluted
    _own_terms(listed, count, scale, of_macrostates, (outs, profile.ins), of_unit, results)
    for t in range(count):
        row = lumped.flows + listed[t] * lumped.width
        by_row[t] = _row_terms(listed, count, scale, row, outs, profile.ins[t], by_column)
    error = RELATIVE_ERROR + (count + 8) * 1e-7  # each addition rounds too
    up, down, n_contenders = 1.0 + error, 1.0 - error, 0
    floor = down * (by_row[0] + by_column[0]) - 2.0 * up * found.diluted[0] - margin * scale
    for t in range(1, count):
        found.contenders[n_contenders] = t
        n_contenders += up * (by_row[t] + by_column[t]) - 2.0 * down * found.diluted[t] >= floor
    return n_contenders


def _single(counts: Lanes, scale: Any) -> Lanes:
    return (counts * scale).maximum(_NOTHING).cast("fptrunc", F32)


@intrinsic
def _own_terms(
    typing: Any,
    listed: Any,
    count: Any,
    scale: Any,
    of_macrostates: Any,
    of_profile: Any,
    of_unit: Any,
    results: Any,
) -> Any:
    """For each listed macrostate, the terms of its diagonal, and the g of the two weights."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        listed, count, scale, *pairs = arguments
        (stays, weights), flows, of_unit, (pooled, diluted) = (
            [builder.extract_value(pair, half) for half in range(2)] for pair in pairs
        )
        stay, weight = (_single(Lanes.spread(builder, x, _WIDTH), scale) for x in of_unit)
        loop = Loop(builder, count, _WIDTH)

        def step() -> list[Lanes]:
            macrostates = loop.load(listed, I32, 0)
            out, into = (_single(loop.load(side, F64), scale) for side in flows)
            within_unit = lanes_g(out, into) + lanes_g(out + into, stay)
            joined = lanes_g(_single(macrostates.gather(stays), scale), out + into + stay)
            loop.store(pooled, within_unit + joined)
            loop.store(diluted, lanes_g(_single(macrostates.gather(weights), scale), weight))
            return []

        loop.run([], step)
        return context.get_dummy_value()

    pairs = of_macrostates, of_profile, of_unit, results
    return types.void(listed, types.int64, types.float64, *pairs), emit


@intrinsic
def _row_terms(
    typing: Any, listed: Any, count: Any, scale: Any, row: Any, outs: Any, into: Any, by_column: Any
) -> Any:
    """A count from macrostate A to B is pooled with the unit's count to B if the unit joins A, and
    with its count from A if it joins B. For A's row, return the former terms' sum, and add the
    latter to `by_column`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        listed, count, scale, row, outs, into, by_column = arguments
        into = _single(Lanes.spread(builder, into, _WIDTH), scale)
        loop = Loop(builder, count, _WIDTH)

        def step(total: Lanes) -> list[Lanes]:
            flows = _single(loop.load(listed, I32, 0).gather(row), scale)
            loop.store(by_column, loop.load(by_column, F32) + lanes_g(flows, into))
            return [total + lanes_g(flows, _single(loop.load(outs, F64, 0.0), scale))]

        return loop.run([F32(0)], step)[0].reduce(Lanes.__add__)

    numbers = types.int64, types.float64
    return types.float32(listed, *numbers, row, outs, types.float64, by_column), emit
