"""Starting CUDA while the other threads go on working.

Starting the driver and a device's context can take seconds, and CuPy holds the GIL meanwhile. Calls
through ctypes release it, so these do that work first, and CuPy finds it done. They ignore every
failure, which CuPy then meets again and reports.
"""

import ctypes
import sys
from contextlib import suppress

_LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"


def start_driver() -> None:
    with suppress(OSError, AttributeError):
        ctypes.CDLL(_LIBRARY).cuInit(0)


def start_context(index: int) -> None:
    """CuPy uses this same context, the device's primary one, until the process ends."""
    with suppress(OSError, AttributeError):
        driver, device, context = ctypes.CDLL(_LIBRARY), ctypes.c_int(), ctypes.c_void_p()
        if driver.cuDeviceGet(ctypes.byref(device), index) == 0:
            driver.cuDevicePrimaryCtxRetain(ctypes.byref(context), device)
