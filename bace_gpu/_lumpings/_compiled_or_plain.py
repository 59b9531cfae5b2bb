"""Numba's decorators, or stand-ins that run the vote as slow, plain Python without Numba."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

Function = TypeVar("Function")


class PlainPointer:
    """Like a compiled pointer, it can be indexed and offset, and it gives full-width integers."""

    def __init__(self, items: memoryview) -> None:
        self._items = items

    def __add__(self, offset: int) -> "PlainPointer":
        return PlainPointer(self._items[offset:])

    def __getitem__(self, index: int) -> int:
        return self._items[index]

    def __setitem__(self, index: int, value: int) -> None:
        self._items[index] = value


def as_plain_pointers(value: object) -> object:
    if isinstance(value, np.ndarray):
        return PlainPointer(value.reshape(-1).data)
    if isinstance(value, tuple):
        members = tuple(map(as_plain_pointers, value))
        return value._make(members) if hasattr(value, "_make") else members
    return value


def _as_it_is(function: Function) -> Function:
    return function


try:
    from .._compiled import compiled, inner
    from .._compiled.aliases import Pointer
    from .._compiled.pointers import as_pointers
except ImportError:
    if not TYPE_CHECKING:
        compiled, inner, as_pointers = _as_it_is, _as_it_is, as_plain_pointers
        Pointer = PlainPointer

__all__ = ["Pointer", "as_pointers", "compiled", "inner"]
