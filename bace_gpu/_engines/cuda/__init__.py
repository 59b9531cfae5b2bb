"""The `cuda` engine: CuPy drives the sources in `kernels/`. CuPy is imported only when needed."""

from .engine import open_engine
from .finding import cupy_installed, describe_devices

__all__ = ["cupy_installed", "describe_devices", "open_engine"]
