"""Functions for compiled code that are written as LLVM instructions."""

import functools
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .aliases import Compiled

AS_GIVEN = None  # in place of an argument's type: a pointer or a tuple, which is not converted
Emitter = Callable[..., ir.Value | None]


def emitted(result: types.Type, *arguments: types.Type | None) -> Callable[[Emitter], Compiled]:
    """Make `emit(builder, *values)` a function that compiled code calls without the builder."""

    def define(emit: Emitter) -> Compiled:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
        ) -> ir.Value:
            value = emit(builder, *values)
            return context.get_dummy_value() if value is None else value

        @functools.wraps(emit)  # Numba reads the number of arguments off the function
        def declare(_: Context, *given: types.Type) -> tuple[Signature, Emitter]:
            pairs = zip(arguments, given, strict=True)
            return result(*(own if kind is AS_GIVEN else kind for kind, own in pairs)), generate

        return intrinsic(declare)

    return define


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *values: ir.Value) -> ir.Value:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)
