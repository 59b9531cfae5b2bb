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


def compiled(function: Callable[..., Any], *, allocates: bool = False) -> Any:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # Numba's cache watches only a function's own file. Its name makes it watch what it calls too.
    function.__qualname__ += f"_{_fingerprint(Path(inspect.getfile(function)).parent)}"
    options = _OPTIONS | {"_nrt": allocates}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**options)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def compressed(matrix: Any) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.float64]]:
    """A CSR or CSC matrix in fixed types, so that it never causes a second compilation."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
