"""Names for values that only Numba's own types can describe."""

from typing import Any, TypeAlias

Pointer: TypeAlias = Any  # an array in Python; in compiled code, its start (see `pointers.py`)
Record: TypeAlias = Any  # an element of a structured array, by reference: `state.weight = 0`
Compiled: TypeAlias = Any  # a function whose arguments Numba converts at each call
