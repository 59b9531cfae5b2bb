"""A subtree's affinity for a macrostate: what the approximate evidence gains when it joins.

With f(x) = x ln x and g(a, b) = f(a + b) - f(a) - f(b), that is the sum of g over all pairs of
counts that the join adds up, less twice the g of the two weights. An estimate in single precision,
with a known error, rules out most macrostates. The others, the contenders, get the exact sum.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core.cgutils import unpack_tuple
from numba.types import float32, float64, int64, void

from .._compiled import inner
from .._compiled.aliases import Pointer, Record
from .._compiled.exact import PADDING, g, sum_g
from .._compiled.intrinsics import AS_GIVEN, emitted
from .._compiled.lanes import F32, F64, I32, Lanes, Loop
from .._compiled.rough import RELATIVE_ERROR, lanes_g
from .lumped import Lumped
from .subtrees import Profile

_WIDTH = 8
_NOTHING = 1e-30  # of all counts; it stands in for 0, as g(0, 0) would divide by that


class Affinities(NamedTuple):
    total: float  # of all counts; single-precision numbers are shares of it, to stay in range
    contenders: Pointer  # places in a profile
    by_row: Pointer  # the rest is scratch
    by_column: Pointer
    diluted: Pointer
    theirs: Pointer
    own: Pointer


def empty_affinities(width: int, total: float) -> Affinities:
    kinds = np.int64, np.float32, np.float32, np.float32, np.float64, np.float64
    return Affinities(total, *(np.zeros(2 * width + 1 + PADDING, kind) for kind in kinds))


@inner
def exact_affinity(
    lumped: Lumped, profile: Profile, count: int, subtree: Record, place: int, scratch: Affinities
) -> float:
    """For a subtree that is in no macrostate."""
    theirs, own, width = scratch.theirs, scratch.own, lumped.width
    home = profile.macrostates[place]
    for t in range(count):
        other = profile.macrostates[t]
        theirs[t], own[t] = lumped.flows[home * width + other], profile.outs[t]
        theirs[count + t], own[count + t] = lumped.flows[other * width + home], profile.ins[t]
    # Four counts meet on the diagonal: to and from that macrostate, and within each of the two.
    out, into = profile.outs[place], profile.ins[place]
    theirs[count + place], own[count + place] = out, into
    theirs[2 * count], own[2 * count] = out + into, subtree.stay
    theirs[place], own[place] = lumped.stays[home], out + into + subtree.stay
    return sum_g(theirs, own, 2 * count + 1) - 2.0 * g(lumped.weights[home], subtree.weight)


@inner
def list_contenders(
    lumped: Lumped, profile: Profile, count: int, subtree: Record, margin: float, found: Affinities
) -> int:
    """List the places whose affinity may trail the first's by less than `margin`, or lead it."""
    listed, outs, scale = profile.macrostates, profile.outs, 1.0 / found.total
    by_row, by_column = found.by_row, found.by_column
    of_macrostates, of_subtree = (lumped.stays, lumped.weights), (subtree.stay, subtree.weight)
    results = by_column, found.diluted
    _own_terms(listed, count, scale, of_macrostates, (outs, profile.ins), of_subtree, results)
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


def diagonal_terms(their_stays: Lanes, out: Lanes, into: Lanes, stay: Lanes) -> Lanes:
    """The estimate for the four counts that meet on the diagonal. None may be 0."""
    within_subtree = lanes_g(out, into) + lanes_g(out + into, stay)
    return within_subtree + lanes_g(their_stays, out + into + stay)


def _single(counts: Lanes, scale: ir.Value) -> Lanes:
    return (counts * scale).maximum(_NOTHING).cast("fptrunc", F32)


@emitted(void, AS_GIVEN, int64, float64, AS_GIVEN, AS_GIVEN, AS_GIVEN, AS_GIVEN)
def _own_terms(
    builder: ir.IRBuilder,
    listed: ir.Value,
    count: ir.Value,
    scale: ir.Value,
    of_macrostates: ir.Value,
    of_profile: ir.Value,
    of_subtree: ir.Value,
    results: ir.Value,
) -> None:
    """For each listed macrostate, the terms of its diagonal, and the g of the two weights."""
    stays, weights = unpack_tuple(builder, of_macrostates)
    outs, ins = unpack_tuple(builder, of_profile)
    pooled, diluted = unpack_tuple(builder, results)
    stay, weight = (
        _single(Lanes.spread(builder, value, _WIDTH), scale)
        for value in unpack_tuple(builder, of_subtree)
    )
    loop = Loop(builder, count, _WIDTH)

    def step() -> list[Lanes]:
        macrostates = loop.load(listed, I32, 0)
        out, into = _single(loop.load(outs, F64), scale), _single(loop.load(ins, F64), scale)
        their_stays = _single(macrostates.gather(stays), scale)
        loop.store(pooled, diagonal_terms(their_stays, out, into, stay))
        loop.store(diluted, lanes_g(_single(macrostates.gather(weights), scale), weight))
        return []

    loop.run([], step)


@emitted(float32, AS_GIVEN, int64, float64, AS_GIVEN, AS_GIVEN, float64, AS_GIVEN)
def _row_terms(
    builder: ir.IRBuilder,
    listed: ir.Value,
    count: ir.Value,
    scale: ir.Value,
    row: ir.Value,
    outs: ir.Value,
    count_in: ir.Value,
    by_column: ir.Value,
) -> ir.Value:
    """A count from macrostate A to B is pooled with the subtree's count to B if that joins A,
    and with its count from A if it joins B. For A's row, return the former terms' sum, and add the
    latter to `by_column`."""
    into = _single(Lanes.spread(builder, count_in, _WIDTH), scale)
    loop = Loop(builder, count, _WIDTH)

    def step(total: Lanes) -> list[Lanes]:
        flows = _single(loop.load(listed, I32, 0).gather(row), scale)
        loop.store(by_column, loop.load(by_column, F32) + lanes_g(flows, into))
        return [total + lanes_g(flows, _single(loop.load(outs, F64, 0.0), scale))]

    return loop.run([F32(0)], step)[0].reduce(Lanes.__add__)
