"""Numba code that several parts share. Importing this imports Numba."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .aliases import Compiled
from .cache import cached

# Compiled code borrows arrays that Python allocated. Without reference counting (`_nrt`) it is
# faster to run and to compile.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@functools.cache
def _fingerprint(folder: Path) -> str:
    """Of all that compiled code in a folder may call: this folder, and its compiled neighbours."""
    here = Path(__file__).parent
    shared = [*sorted(here.glob("*.py")), here.parent / "_engines/__init__.py"]
    beside = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    texts = [*map(Path.read_bytes, shared), *(text for text in beside if b"._compiled" in text)]
    return hashlib.sha256(b"".join(texts)).hexdigest()[:12]


def compiled(function: Callable[..., object], *, allocates: bool = False) -> Compiled:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # Numba's cache watches only a function's own file. Its name makes it watch what it calls too.
    function.__qualname__ += f"_{_fingerprint(Path(inspect.getfile(function)).parent)}"
    return cached(numba.njit(**(_OPTIONS | {"_nrt": allocates}))(function), allocates)


def inner(function: Callable[..., object]) -> Compiled:
    """Compile a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., object]) -> Compiled:
    """Like `inner`, for one that mostly calls others: those are then not compiled twice."""
    return numba.njit(no_cpython_wrapper=True, inline="always", **_OPTIONS)(function)


def compressed(
    matrix: sparse.csr_array,
) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.float64]]:
    """A CSR or CSC matrix in fixed types, so that it never causes a second compilation."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data


def aligned(size: int, dtype: type[np.generic]) -> NDArray[Any]:
    """An empty array that starts on a cache line, so that no vector lies across two."""
    line, item = 64, np.dtype(dtype).itemsize
    array = np.empty(size + line // item, dtype)
    skipped = -array.ctypes.data % line // item
    return array[skipped : skipped + size]
