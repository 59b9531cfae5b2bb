"""The `cuda` engine: CuPy drives the sources in `kernels/`. CuPy is imported only when needed."""

from .devices import cupy_installed, describe_devices
from .engine import open_engine

__all__ = ["cupy_installed", "describe_devices", "open_engine"]
