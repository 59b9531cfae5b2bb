"""The `cuda` engine: CuPy drives the sources in `kernels/`. CuPy is imported only when needed."""

from .device import Solved
from .devices import devices_are_open, timing_kernels
from .discovery import cupy_installed, describe_devices
from .drawing import can_draw
from .engine import Gpu, open_engine
from .uploads import Upload, prepare

__all__ = [
    "Gpu",
    "Solved",
    "Upload",
    "can_draw",
    "cupy_installed",
    "describe_devices",
    "devices_are_open",
    "open_engine",
    "prepare",
    "timing_kernels",
]
