"""Finding and compiling the kernels."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import BackendError

# Joined in this order. CuPy's cache would not notice a change in an included file.
SOURCES = ("warp.cuh", "layouts.cuh", "score.cuh", "workspace.cuh", "first_scores.cu", "merge.cu")
KERNELS = ("place_rows", "first_evidence", "first_scores", "merge_states")
OPTIONS = ("--std=c++17",)
WARP = 32


def blocks_for(length: Any) -> Any:
    return -(-length // WARP)


class Instance(NamedTuple):
    """One instance of the kernel templates."""

    dense: bool
    whole: bool  # 32-bit whole counts, or else doubles

    @property
    def count_type(self) -> np.dtype[Any]:
        return np.dtype(np.uint32 if self.whole else np.float64)

    @property
    def expressions(self) -> tuple[str, ...]:
        layout, count = "Dense" if self.dense else "Blocked", "unsigned" if self.whole else "double"
        return tuple(f"{kernel}<{layout}<{count}> >" for kernel in KERNELS)


INSTANCES = tuple(Instance(dense, whole) for dense in (True, False) for whole in (True, False))


def source_text(sources: tuple[str, ...] = SOURCES) -> str:
    package = Path(__file__).resolve().parents[2]
    for folder in package / "kernels", package.parent / "kernels":  # a wheel, or a checkout
        if all((folder / name).is_file() for name in sources):
            return "\n".join((folder / name).read_text(encoding="utf-8") for name in sources)
    raise BackendError(f"the CUDA sources are missing from {package}; reinstall bace-gpu")


def compile_kernels(cupy: Any, instance: Instance) -> dict[str, Any]:
    """The kernels by name, for the current device."""
    names = instance.expressions
    module = cupy.RawModule(code=source_text(), options=OPTIONS, name_expressions=names)
    return {kernel: module.get_function(name) for kernel, name in zip(KERNELS, names, strict=True)}
