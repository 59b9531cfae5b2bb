"""Importing CuPy so that a bad folder for its compiled kernels does not stop it."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..._base.caches import VARIABLES, cache_folder, has_temporary_space, in_cache
from .rows import Cupy


def import_cupy() -> Cupy:
    usual = None if "cupy" in sys.modules else _prepare_import()
    import cupy

    # CuPy calls this interface experimental. Without it, only a write that fails midway is fatal.
    with suppress(AttributeError):
        compiler = cupy.cuda.compiler
        present, on_disk = compiler._kernel_cache_backend, compiler._DiskKernelCacheBackend  # noqa: SLF001
        if type(present) is on_disk:  # not ours already, and not the program's own kind
            moving = _MovingCache(usual or Path(present._cache_dir), on_disk)  # noqa: SLF001
            compiler._set_kernel_cache_backend(moving)  # noqa: SLF001
            if not has_temporary_space():  # for the source, which it otherwise writes to a file
                os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
    return cupy


def _prepare_import() -> Path:
    """The import fails unless its cache folder exists or can be made. Returns the usual one."""
    variable = VARIABLES["CuPy"]
    usual = Path(os.environ.get(variable) or os.path.expanduser("~/.cupy/kernel_cache"))
    folder = cache_folder("CuPy", usual)
    if folder is None:
        os.environ |= {"CUPY_CACHE_IN_MEMORY": "1", variable: os.path.abspath(os.sep)}
    elif folder != usual:
        os.environ[variable] = str(folder)
    return usual


class _MovingCache:
    """CuPy's cache on disk, which moves to another folder if the usual one fails."""

    def __init__(self, usual: Path, on_disk: Callable[[str], Any]) -> None:
        self._usual, self._on_disk = usual, on_disk

    def load(self, name: str) -> bytes | None:
        return in_cache("CuPy", self._usual, lambda at: self._on_disk(str(at)).load(name))

    def save(self, name: str, cubin: bytes, source: str) -> None:
        in_cache("CuPy", self._usual, lambda at: self._on_disk(str(at)).save(name, cubin, source))
