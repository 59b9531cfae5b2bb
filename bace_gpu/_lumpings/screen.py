"""A quick test that a subtree stays in its macrostate, which nearly all subtrees pass.

It bounds what the evidence would gain from a move (the affinity) for all macrostates at once, and
without taking the subtree out. That pays where macrostates are few. It never changes the result.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.types import float32, int64, void

from .._compiled import inner
from .._compiled.aliases import Pointer, Record
from .._compiled.exact import PADDING
from .._compiled.intrinsics import AS_GIVEN, emitted
from .._compiled.lanes import F32, F64, I32, I64, Lanes, Loop
from .._compiled.rough import RELATIVE_ERROR, lanes_g
from .affinity import diagonal_terms
from .lumped import Lumped
from .subtrees import Microstates

_WIDTH = 8
_MOST_MACROSTATES = 32
_NOTHING = 1e-20  # it stands in for a count of 0, as g(0, 0) would divide by that
_ERROR = RELATIVE_ERROR + (2 * _MOST_MACROSTATES + 16) * 1e-7  # each addition rounds too
_ROUNDING = 4e-7  # of a difference in single precision, as a share of the larger count


class Screen(NamedTuple):
    width: int  # 0 if the test is not used
    flows: Pointer  # (width, 2, width) in single precision: into each macrostate, then out of it
    outs: Pointer  # the rest is scratch
    ins: Pointer
    connected: Pointer


def empty_screen(micro: Microstates) -> Screen:
    # Where sums round, taking a subtree out and putting it back changes the last digits of a gain.
    width = micro.width if micro.is_exact and micro.width <= _MOST_MACROSTATES else 0
    flows = np.zeros(2 * width * width + PADDING, np.float32)
    outs, ins = np.zeros((2, width + PADDING))
    return Screen(width, flows, outs, ins, np.zeros(width + 1, np.int64))


@inner
def copy_flows(screen: Screen, lumped: Lumped) -> None:
    width = screen.width
    for i in range(width):
        for j in range(width):
            flow = lumped.flows[i * width + j] + _NOTHING
            screen.flows[2 * j * width + i] = screen.flows[(2 * i + 1) * width + j] = flow


@inner
def stays_put(
    screen: Screen, micro: Microstates, lumped: Lumped, subtree: Record, margin: float
) -> bool:
    """True only if the subtree's affinity for its own macrostate leads all others by `margin`."""
    width, home = screen.width, micro.labels[subtree.first]
    outs = micro.table + 2 * width * subtree.first
    ins, state = outs + width, micro.next_state[subtree.first]
    while state >= 0:
        row = micro.table + 2 * width * state
        _add(screen.outs, outs, row, width)
        _add(screen.ins, ins, row + width, width)
        outs, ins, state = screen.outs, screen.ins, micro.next_state[state]
    count = 0
    for other in range(width):
        screen.connected[count] = other
        count += (other != home) & (outs[other] + ins[other] > 0.0)
    if count == 0:
        return True
    of_subtree = outs, ins, subtree.stay, subtree.weight
    of_macrostates = screen.flows, lumped.stays, lumped.weights
    return _least_lead(width, home, screen.connected, count, of_subtree, of_macrostates) > margin


@emitted(void, AS_GIVEN, AS_GIVEN, AS_GIVEN, int64)
def _add(
    builder: ir.IRBuilder, total: ir.Value, first: ir.Value, second: ir.Value, length: ir.Value
) -> None:
    loop = Loop(builder, length, _WIDTH)

    def step() -> list[Lanes]:
        loop.store(total, loop.load(first, F64) + loop.load(second, F64))
        return []

    loop.run([], step)


def _single(counts: Lanes) -> Lanes:
    return counts.cast("fptrunc", F32).maximum(_NOTHING)


@emitted(float32, int64, int64, AS_GIVEN, int64, AS_GIVEN, AS_GIVEN)
def _least_lead(
    builder: ir.IRBuilder,
    width: ir.Value,
    home: ir.Value,
    connected: ir.Value,
    count: ir.Value,
    of_subtree: ir.Value,
    of_macrostates: ir.Value,
) -> ir.Value:
    """A lower bound on the affinity for `home`, less an upper bound on any connected other's.

    A lane is a macrostate.
    """
    *profile, own_stay, own_weight = cgutils.unpack_tuple(builder, of_subtree)
    flows, stays, weights = cgutils.unpack_tuple(builder, of_macrostates)
    stay, weight = (Lanes.spread(builder, value, _WIDTH) for value in (own_stay, own_weight))
    loop, up, down = Loop(builder, width, _WIDTH), 1 + _ERROR, 1 - _ERROR

    def flows_with(macrostate: ir.Value) -> list[Lanes]:
        """The counts from each lane to that macrostate, and those back."""
        start = builder.gep(flows, [builder.mul(builder.mul(macrostate, I64(2)), width)])
        return [loop.load(start, F32), loop.load(builder.gep(start, [width]), F32)]

    def counts_with(macrostate: ir.Value, less: ir.Value) -> list[Lanes]:
        """The subtree's counts to that macrostate, and those back, in all lanes."""
        counts = (builder.load(builder.gep(side, [macrostate])) for side in profile)
        singles = (builder.fptrunc(builder.fsub(value, less), F32) for value in counts)
        return [Lanes.spread(builder, value, _WIDTH) for value in singles]

    def step(at_home: Lanes, elsewhere: Lanes) -> list[Lanes]:
        is_home = loop.index.compare("==", builder.trunc(home, I32))
        out, into = (loop.load(side, F64, 0.0) - stay.where(is_home, 0.0) for side in profile)
        is_rival = out.like(0.0).where(is_home, out + into).compare(">", 0.0)
        their_stays = loop.load(stays, F64) - (out + into + stay).where(is_home, 0.0)
        their_weights = loop.load(weights, F64) - weight.where(is_home, 0.0)
        out, into = _single(out), _single(into)
        diagonal = diagonal_terms(_single(their_stays), out, into, _single(stay))
        diluted = lanes_g(_single(their_weights), _single(weight)) * 2.0
        at_home += (diagonal * down - diluted * up).where(is_home, 0.0)

        # The flows of `home` hold the subtree's own counts. As g rises with a count, what is left
        # is rounded down for `home`, and up for the others.
        pooled = diagonal
        sides = flows_with(home), (into, out), counts_with(home, own_stay)
        for flow, own, with_home in zip(*sides, strict=True):
            at_home += lanes_g((flow * (1 - _ROUNDING) - own).maximum(0.0), own) * down
            pooled += lanes_g((flow * (1 + _ROUNDING) - own).maximum(_NOTHING), with_home)

        total = cgutils.alloca_once_value(builder, pooled.value)
        with cgutils.for_range(builder, count) as turn:
            other = builder.load(builder.gep(connected, [turn.index]))
            first, second = map(lanes_g, flows_with(other), counts_with(other, F64(0)))
            builder.store((first + second + Lanes(builder, builder.load(total))).value, total)
        upper = Lanes(builder, builder.load(total)) * up - diluted * down
        return [at_home, elsewhere.maximum(upper).where(is_rival, elsewhere)]

    at_home, elsewhere = loop.run([F32(0), F32(-3e38)], step)
    return builder.fsub(at_home.reduce(Lanes.__add__), elsewhere.reduce(Lanes.maximum))
