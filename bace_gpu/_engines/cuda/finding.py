"""Finding CuPy and the GPUs, and saying what to do when that fails."""

import importlib.util
import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from ..._base.errors import BackendError

_REMEDY = (
    "check that nvidia-smi works (in Docker, run with --gpus all) and that the extra fits the "
    "driver (bace-gpu[cuda13] needs driver 580), or use backend='cpu'"
)


def cupy_installed() -> bool:
    if "cupy" in sys.modules:
        return sys.modules["cupy"] is not None
    return importlib.util.find_spec("cupy") is not None


def count_devices() -> tuple[Any, int]:
    """CuPy, and the number of GPUs that it sees, which is at least one."""
    if not cupy_installed():
        raise BackendError(
            "the cuda back end needs CuPy: install bace-gpu[cuda12], or bace-gpu[cuda13] with "
            "driver 580 or later, or use backend='cpu'"
        )
    advice = (
        "if it cannot write its cache, set CUPY_CACHE_DIR to a writable folder; else reinstall it"
    )
    with explained("CuPy is installed but cannot be imported", advice):
        import cupy
    with explained("CuPy is installed but finds no usable GPU"):
        if count := cupy.cuda.runtime.getDeviceCount():
            return cupy, count
        raise RuntimeError("no CUDA device is visible")


def describe_devices() -> list[str]:
    cupy, count = count_devices()
    with explained("the GPUs cannot be queried"):
        runtime = cupy.cuda.runtime
        lines = [f"CUDA driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"]
        for index in range(count):
            found = runtime.getDeviceProperties(index)
            lines.append(
                f"GPU {index}: {found['name'].decode(errors='replace')}, "
                f"sm_{found['major']}{found['minor']}, {found['multiProcessorCount']} "
                f"multiprocessors, {found['totalGlobalMem'] / 1e9:.1f} GB"
            )
    return lines


@contextmanager
def explained(what: str, remedy: str = _REMEDY) -> Iterator[None]:
    try:
        yield
    except (BackendError, CancelledError):
        raise
    except Exception as error:  # CuPy, the driver and the library loader share no base class
        cause = " ".join(str(error).split())
        raise BackendError(f"{what} ({type(error).__name__}: {cause}); {remedy}") from error
