"""Every figure, drawn on Matplotlib axes, for `bace_gpu.plot` and the report alike."""

from . import kinetics, landscape, lumpings, network, trees

__all__ = ["kinetics", "landscape", "lumpings", "network", "trees"]
