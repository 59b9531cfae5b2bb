"""Launching the kernels that work on many replicates at once, with a row of the grid for each."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .program import WARP, Kernels
from .rows import WHOLE_BELOW, Cupy, DeviceArray

SOURCES = (
    *("warp.cuh", "replicates.cuh", "draw_blocks.cu", "draw_rows.cu", "components.cu"),
    *("project.cu", "lump.cu"),
)
_PLAIN = ("draw_blocks", "weigh_components", "keep_states", "multiply_left")
_BY_VALUE = (
    *("add_blocks", "place_large", "draw_small", "scale_rows"),
    *("survey_rows", "join_components", "multiply_right", "lump_rows"),
)
_THREADS = 128
_BLOCKS_PER_PROCESSOR = 16  # as many as fit; these kernels wait for memory and nothing else
_ATOMICS_PER_LAUNCH = 1 << 28  # a tenth of a second or so


def _expressions(value: str, count: str) -> dict[str, str]:
    return {
        **{name: name for name in _PLAIN},
        **{name: f"{name}<{value}>" for name in _BY_VALUE},
        "write_rows": f"write_rows<{value}, {count}>",
    }


_BY_WHOLE = {True: _expressions("unsigned", "unsigned"), False: _expressions("u64", "double")}
EXPRESSIONS = tuple(dict.fromkeys(e for names in _BY_WHOLE.values() for e in names.values()))


class ReplicateKernels(NamedTuple):
    """The kernels of the current device, for some replicates with one width of count."""

    cupy: Cupy
    compiled: Kernels
    processors: int
    n_replicates: int = 1
    whole: bool = True  # 32-bit counts, or else 64
    whole_below: int = WHOLE_BELOW  # the self-test lowers it, to try 64 bits on small counts

    @property
    def value_type(self) -> type[np.unsignedinteger]:
        return np.uint32 if self.whole else np.uint64

    def empty(self, size: int, kind: type[np.generic]) -> DeviceArray:
        """`size` elements for each replicate."""
        return self.cupy.empty((self.n_replicates, size), kind)

    def zeros(self, size: int, kind: type[np.generic]) -> DeviceArray:
        return self.cupy.zeros((self.n_replicates, size), kind)

    def threads(self, name: str, n_threads: int, *arguments: object) -> None:
        """Launch a kernel that can use so many threads a replicate, and loops if it gets fewer."""
        enough = -(-_BLOCKS_PER_PROCESSOR * self.processors // self.n_replicates)
        grid = min(enough, -(-n_threads // _THREADS)), self.n_replicates
        self._launch(name, grid, min(_THREADS, -(-n_threads // WARP) * WARP), *arguments)

    def warps(self, name: str, n_warps: int, *arguments: object) -> None:
        self.threads(name, n_warps * WARP, *arguments)

    def thread_to_a_replicate(self, name: str, *arguments: object) -> None:
        self._launch(name, (-(-self.n_replicates // WARP),), WARP, *arguments)

    def launch_ranges(self, atomics: NDArray[np.int64]) -> Iterator[tuple[int, int]]:
        """Each launch's range of rows or blocks, given the running sum of their atomic adds."""
        step = max(1, _ATOMICS_PER_LAUNCH // self.n_replicates)
        inside = np.searchsorted(atomics, np.arange(step, atomics[-1], step))
        return itertools.pairwise(np.unique([0, *inside, len(atomics) - 1]).tolist())

    def _launch(self, name: str, grid: tuple[int, ...], threads: int, *arguments: object) -> None:
        self.compiled[_BY_WHOLE[self.whole].get(name, name)](grid, (threads,), arguments)
