"""Reading and compiling the CUDA sources, and the four instances of the merge kernels."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import BackendError
from .rows import Cupy

# The merge kernels' files, joined in this order. CuPy's cache would not notice a change in an
# included file.
SOURCES = (
    *("warp.cuh", "teams.cuh", "layouts.cuh", "table.cuh", "precise.cuh", "score.cuh"),
    *("workspace.cuh", "first_scores.cu", "merge.cu"),
)
_TEMPLATES = ("allot_rows", "place_rows", "first_evidence", "first_scores", "merge_states")
KERNELS = (*_TEMPLATES, "fill_table")
OPTIONS = ("--std=c++17",)
WARP = 32

Kernels = dict[str, Callable[..., None]]
Length = TypeVar("Length", int, NDArray[np.int64])


def chunks_for(length: Length) -> Length:
    """A chunk is 32 slots of a row, one for each lane of a warp."""
    return -(-length // WARP)


class Instance(NamedTuple):
    """One instance of the merge kernels' templates."""

    dense: bool  # a slot for every pair of states, or else chains of chunks
    whole: bool  # 32-bit whole counts, or else doubles

    @property
    def count_type(self) -> np.dtype[np.uint32 | np.float64]:
        return np.dtype(np.uint32 if self.whole else np.float64)

    @property
    def expressions(self) -> tuple[str, ...]:
        layout, count = "Dense" if self.dense else "Chunked", "unsigned" if self.whole else "double"
        arguments = f"<{layout}<{count}> >"
        return tuple(kernel + arguments if kernel in _TEMPLATES else kernel for kernel in KERNELS)


INSTANCES = tuple(Instance(dense, whole) for dense in (True, False) for whole in (True, False))


def source_text(sources: Sequence[str] = SOURCES) -> str:
    package = Path(__file__).resolve().parents[2]
    for folder in package / "kernels", package.parent / "kernels":  # a wheel, or a checkout
        if all((folder / name).is_file() for name in sources):
            return "\n".join((folder / name).read_text(encoding="utf-8") for name in sources)
    raise BackendError(f"the CUDA sources are missing from {package}; reinstall bace-gpu")


def compile_kernels(cupy: Cupy, sources: Sequence[str], expressions: Sequence[str]) -> Kernels:
    """The kernels for the current device, by their C++ expression."""
    code = source_text(sources)
    module = cupy.RawModule(code=code, options=OPTIONS, name_expressions=expressions)
    return {expression: module.get_function(expression) for expression in expressions}
