"""Finding CuPy and the GPUs, starting CUDA, and saying what to do when that fails."""

import ctypes
import importlib.util
import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress

from ..._base.errors import BackendError
from .cache import import_cupy
from .rows import Cupy

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_REMEDY = (
    "check that nvidia-smi works (in Docker, run with --gpus all) and that the extra fits the "
    "driver (bace-gpu[cuda13] needs driver 580), or use backend='cpu'"
)
# By CUDA's major version: the oldest driver, and the architectures that its last NVRTC knows.
EXTRAS = {
    12: (525, (70, 72, 75, 80, 86, 87, 89, 90, 100, 101, 103, 120, 121)),
    13: (580, (75, 80, 86, 87, 88, 89, 90, 100, 103, 107, 110, 120, 121)),
}
OLDEST_NVRTC = 12, 4  # the first that knows `__maxnreg__`


def cupy_installed() -> bool:
    if "cupy" in sys.modules:
        return sys.modules["cupy"] is not None
    return importlib.util.find_spec("cupy") is not None


def count_devices() -> tuple[Cupy, int]:
    """CuPy, and the number of GPUs that it sees, which is at least one."""
    if not cupy_installed():
        raise BackendError(
            "the cuda back end needs CuPy: install bace-gpu[cuda12], or bace-gpu[cuda13] with "
            "driver 580 or later, or use backend='cpu'"
        )
    advice = "reinstall it, with only one of cupy-cuda12x and cupy-cuda13x, or use backend='cpu'"
    with as_backend_error("CuPy is installed but cannot be imported", advice):
        cupy = import_cupy()
    with suppress(OSError, AttributeError):  # see `start_context`
        ctypes.CDLL(_DRIVER).cuInit(0)
    with as_backend_error("CuPy is installed but finds no usable GPU"):
        if count := cupy.cuda.runtime.getDeviceCount():
            return cupy, count
        raise RuntimeError("no CUDA device is visible")


def start_context(index: int) -> None:
    """Start the device's primary context, which CuPy then uses until the process ends.

    Starting CUDA can take seconds, for which CuPy would hold the GIL. Calls through ctypes release
    it, so other threads go on working. A failure is ignored: CuPy meets it again and reports it.
    """
    with suppress(OSError, AttributeError):
        driver, device, context = ctypes.CDLL(_DRIVER), ctypes.c_int(), ctypes.c_void_p()
        if driver.cuDeviceGet(ctypes.byref(device), index) == 0:
            driver.cuDevicePrimaryCtxRetain(ctypes.byref(context), device)


def describe_devices() -> list[str]:
    cupy, count = count_devices()
    with as_backend_error("the GPUs cannot be queried"):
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
def as_backend_error(what: str, remedy: str | None = None) -> Iterator[None]:
    try:
        yield
    except (BackendError, CancelledError):
        raise
    except Exception as error:  # CuPy, the driver and the library loader share no base class
        cause = " ".join(str(error).split())
        remedy = remedy or _nvrtc_advice() or _REMEDY
        raise BackendError(f"{what} ({type(error).__name__}: {cause}); {remedy}") from error


def _nvrtc_advice() -> str | None:
    """What to install, if NVRTC cannot compile for this thread's GPU, whatever the driver."""
    with suppress(Exception):  # this is asked after a failure, so any of it may fail too
        cuda = sys.modules["cupy"].cuda
        found = cuda.runtime.getDeviceProperties(cuda.runtime.getDevice())
        architecture = 10 * found["major"] + found["minor"]
        major, minor = cuda.nvrtc.getVersion()
        if architecture not in cuda.nvrtc.getSupportedArchs():
            return (
                f"NVRTC {major}.{minor} cannot compile for this GPU's sm_{architecture}: "
                f"{fitting_extra(architecture, major)}"
            )
        if (major, minor) < OLDEST_NVRTC:
            return (
                f"the kernels need NVRTC {OLDEST_NVRTC[0]}.{OLDEST_NVRTC[1]} or later, and CuPy "
                f"found {major}.{minor}: upgrade cuda-toolkit, or use backend='cpu'"
            )
    return None


def fitting_extra(architecture: int, installed: int) -> str:
    """The advice for an architecture that the NVRTC of this major version does not know."""
    fitting = [major for major, (_, known) in EXTRAS.items() if architecture in known]
    if not fitting and architecture < min(EXTRAS[min(EXTRAS)][1]):
        return "it is too old for either extra, so use backend='cpu'"
    major = installed if installed in fitting else max(fitting or EXTRAS)
    if major == installed:
        return f"upgrade cuda-toolkit and cupy-cuda{major}x, or use backend='cpu'"
    return (
        f"uninstall cupy-cuda{installed}x and install bace-gpu[cuda{major}], which needs driver "
        f"{EXTRAS[major][0]} or later, or use backend='cpu'"
    )
