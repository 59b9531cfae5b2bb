"""Arrays as bare pointers inside compiled code.

A Numba array is seven words, and every access tests for a negative index. In loops of a few
instructions over dozens of arrays, that doubles both the running time and the time to compile.
A pointer can be indexed and offset (`pointer + k`), and nothing else.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from .lanes import I32


class Pointer(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Pointer({dtype})")


@register_model(Pointer)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Pointer) -> None:
        super().__init__(manager, kind, manager.lookup(kind.dtype).get_data_type().as_pointer())


@intrinsic
def as_pointers(typing: Any, value: Any) -> Any:
    """The same array or tuple, with every contiguous array in it as a pointer to its start."""

    def converted(kind: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            members = [converted(member) for member in kind]
            return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
        return Pointer(kind.dtype) if isinstance(kind, types.Array) and kind.layout == "C" else kind

    def convert(context: Any, builder: Any, kind: Any, item: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            members = zip(kind, cgutils.unpack_tuple(builder, item), strict=True)
            items = [convert(context, builder, *member) for member in members]
            return context.make_tuple(builder, converted(kind), items)
        if isinstance(converted(kind), Pointer):
            return context.make_array(kind)(context, builder, item).data
        return item

    return converted(value)(value), lambda context, builder, _, items: convert(
        context, builder, value, items[0]
    )


@intrinsic
def prefetch(typing: Any, pointer: Any) -> Any:
    """Ask for a cache line; harmless out of bounds."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        line = builder.bitcast(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [line.type, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [line, I32(0), I32(3), I32(1)])  # read, keep close, data
        return context.get_dummy_value()

    return types.void(pointer), emit


@intrinsic
def move(typing: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy `count` elements, which may overlap."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        size = context.get_abi_sizeof(context.get_data_type(target.dtype))
        cgutils.raw_memmove(builder, *arguments, size)
        return context.get_dummy_value()

    return types.void(target, target, types.int64), emit


def _declare(operation: Any, result: Any, n_values: int = 0) -> None:
    @infer_global(operation)
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, _: Any) -> Any:
            pointer, index = arguments[:2]
            if isinstance(pointer, Pointer) and isinstance(index, types.Integer):
                return signature(result(pointer), pointer, types.int64, *[pointer.dtype] * n_values)
            return None


_declare(operator.add, lambda pointer: pointer)
_declare(operator.getitem, lambda pointer: pointer.dtype)
_declare(operator.setitem, lambda pointer: types.none, n_values=1)


@lower_builtin(operator.add, Pointer, types.Integer)
def _offset(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]], inbounds=False)


@lower_builtin(operator.getitem, Pointer, types.Integer)
def _load(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    return context.unpack_value(
        builder, call.return_type, _offset(context, builder, call, arguments)
    )


@lower_builtin(operator.setitem, Pointer, types.Integer, types.Any)
def _store(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    context.pack_value(
        builder, call.args[2], arguments[2], _offset(context, builder, call, arguments)
    )
    return context.get_dummy_value()
