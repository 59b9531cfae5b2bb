"""Finding and compiling the kernels."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import BackendError
from .rows import Cupy

# Joined in this order. CuPy's cache would not notice a change in an included file.
SOURCES = (
    *("warp.cuh", "teams.cuh", "layouts.cuh", "table.cuh", "careful.cuh", "score.cuh"),
    *("workspace.cuh", "first_scores.cu", "merge.cu"),
)
_TEMPLATES = ("allot_rows", "place_rows", "first_evidence", "first_scores", "merge_states")
KERNELS = (*_TEMPLATES, "fill_table")
OPTIONS = ("--std=c++17",)
WARP = 32

Kernels = dict[str, Callable[..., None]]
Length = TypeVar("Length", int, NDArray[np.int64])


def blocks_for(length: Length) -> Length:
    return -(-length // WARP)


class Instance(NamedTuple):
    """One instance of the kernel templates."""

    dense: bool
    whole: bool  # 32-bit whole counts, or else doubles

    @property
    def count_type(self) -> np.dtype[np.uint32 | np.float64]:
        return np.dtype(np.uint32 if self.whole else np.float64)

    @property
    def expressions(self) -> tuple[str, ...]:
        layout, count = "Dense" if self.dense else "Blocked", "unsigned" if self.whole else "double"
        arguments = f"<{layout}<{count}> >"
        return tuple(kernel + arguments if kernel in _TEMPLATES else kernel for kernel in KERNELS)


INSTANCES = tuple(Instance(dense, whole) for dense in (True, False) for whole in (True, False))


def source_text(sources: tuple[str, ...] = SOURCES) -> str:
    package = Path(__file__).resolve().parents[2]
    for folder in package / "kernels", package.parent / "kernels":  # a wheel, or a checkout
        if all((folder / name).is_file() for name in sources):
            return "\n".join((folder / name).read_text(encoding="utf-8") for name in sources)
    raise BackendError(f"the CUDA sources are missing from {package}; reinstall bace-gpu")


def compile_kernels(cupy: Cupy, instance: Instance) -> Kernels:
    """The kernels by name, for the current device."""
    names = instance.expressions
    module = cupy.RawModule(code=source_text(), options=OPTIONS, name_expressions=names)
    return {kernel: module.get_function(name) for kernel, name in zip(KERNELS, names, strict=True)}
