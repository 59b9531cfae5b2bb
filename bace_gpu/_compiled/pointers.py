"""Arrays as bare pointers inside compiled code.

A Numba array is seven words, and every access tests for a negative index. In loops of a few
instructions over dozens of arrays, that doubles both the running time and the time to compile.
A pointer can be indexed and offset (`pointer + k`), and nothing else.
"""

import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from .intrinsics import AS_GIVEN, Emitter, emitted
from .lanes import emit_prefetch

Values = Sequence[ir.Value]


class PointerType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Pointer({dtype})")


@register_model(PointerType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: PointerType) -> None:
        super().__init__(manager, kind, manager.lookup(kind.dtype).get_data_type().as_pointer())


def _converted(kind: types.Type) -> types.Type:
    if isinstance(kind, types.BaseTuple):
        members = [_converted(member) for member in kind]
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    return PointerType(kind.dtype) if isinstance(kind, types.Array) and kind.layout == "C" else kind


def _convert(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, item: ir.Value
) -> ir.Value:
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, item), strict=True)
        items = [_convert(context, builder, *member) for member in members]
        return context.make_tuple(builder, _converted(kind), items)
    if isinstance(kind, types.Array) and kind.layout == "C":
        return context.make_array(kind)(context, builder, item).data
    return item


@intrinsic
def as_pointers(typing: Context, value: types.Type) -> tuple[Signature, Emitter]:
    """The same array or tuple, with every contiguous array in it as a pointer to its start."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
        return _convert(context, builder, value, values[0])

    return _converted(value)(value), emit


prefetch = emitted(types.void, AS_GIVEN)(emit_prefetch)


@intrinsic
def move(
    typing: Context, target: PointerType, source: PointerType, count: types.Integer
) -> tuple[Signature, Emitter]:
    """Copy `count` elements, which may overlap."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
        size = context.get_abi_sizeof(context.get_data_type(target.dtype))
        cgutils.raw_memmove(builder, *values, size)
        return context.get_dummy_value()

    return types.void(target, target, types.int64), emit


def _declare(
    operation: object, result: Callable[[PointerType], types.Type], n_values: int = 0
) -> None:
    @infer_global(operation)
    class Template(AbstractTemplate):
        def generic(self, arguments: Sequence[types.Type], _: object) -> Signature | None:
            pointer, index = arguments[:2]
            if isinstance(pointer, PointerType) and isinstance(index, types.Integer):
                return signature(result(pointer), pointer, types.int64, *[pointer.dtype] * n_values)
            return None


_declare(operator.add, lambda pointer: pointer)
_declare(operator.getitem, lambda pointer: pointer.dtype)
_declare(operator.setitem, lambda pointer: types.none, n_values=1)


@lower_builtin(operator.add, PointerType, types.Integer)
def _offset(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> ir.Value:
    return builder.gep(values[0], [values[1]], inbounds=False)


@lower_builtin(operator.getitem, PointerType, types.Integer)
def _load(context: BaseContext, builder: ir.IRBuilder, use: Signature, values: Values) -> ir.Value:
    return context.unpack_value(builder, use.return_type, _offset(context, builder, use, values))


@lower_builtin(operator.setitem, PointerType, types.Integer, types.Any)
def _store(context: BaseContext, builder: ir.IRBuilder, use: Signature, values: Values) -> ir.Value:
    context.pack_value(builder, use.args[2], values[2], _offset(context, builder, use, values))
    return context.get_dummy_value()
