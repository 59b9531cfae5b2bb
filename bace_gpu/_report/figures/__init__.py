"""Every figure, drawn on Matplotlib axes, for `bace_gpu.plot` and the report alike."""

from . import kinetics, lumpings, network, trees

__all__ = ["kinetics", "lumpings", "network", "trees"]
