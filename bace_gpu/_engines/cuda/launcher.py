"""Compiling and launching the kernels that make and project replicates."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .program import OPTIONS, WARP, source_text
from .rows import Cupy, DeviceArray

SOURCES = (
    *("warp.cuh", "replicates.cuh", "draw_units.cu", "draw_rows.cu", "pieces.cu"),
    *("project.cu", "lump.cu"),
)
_PLAIN = ("draw_units", "weigh_pieces", "keep_states", "multiply_left")
_BY_TALLY = (
    *("add_units", "share_out", "deal_rows", "stretch_rows"),
    *("survey_rows", "join_pieces", "multiply_right", "lump_rows"),
)
_THREADS = 128
_BLOCKS_PER_PROCESSOR = 16  # as many as fit; these kernels wait for memory and nothing else
_ATOMICS_PER_LAUNCH = 1 << 28  # a tenth of a second or so


def _expressions(tally: str, count: str) -> dict[str, str]:
    return {
        **{name: name for name in _PLAIN},
        **{name: f"{name}<{tally}>" for name in _BY_TALLY},
        "write_rows": f"write_rows<{tally}, {count}>",
    }


_BY_WHOLE = {True: _expressions("unsigned", "unsigned"), False: _expressions("u64", "double")}
EXPRESSIONS = tuple(dict.fromkeys(e for names in _BY_WHOLE.values() for e in names.values()))


class Launcher(NamedTuple):
    """The kernels of the current device, for some replicates with one width of count."""

    cupy: Cupy
    kernels: dict[str, Callable[..., None]]  # by expression
    processors: int
    n_replicates: int = 1
    whole: bool = True  # 32-bit counts, or else 64

    @property
    def tally_type(self) -> type[np.unsignedinteger]:
        return np.uint32 if self.whole else np.uint64

    def empty(self, size: int, kind: type[np.generic]) -> DeviceArray:
        """`size` elements for each replicate."""
        return self.cupy.empty((self.n_replicates, size), kind)

    def zeros(self, size: int, kind: type[np.generic]) -> DeviceArray:
        return self.cupy.zeros((self.n_replicates, size), kind)

    def threads(self, name: str, n_threads: int, *arguments: object) -> None:
        """A kernel that has use for so many threads a replicate, and loops if it gets fewer."""
        enough = -(-_BLOCKS_PER_PROCESSOR * self.processors // self.n_replicates)
        grid = min(enough, -(-n_threads // _THREADS)), self.n_replicates
        self._kernel(name)(grid, (min(_THREADS, -(-n_threads // WARP) * WARP),), arguments)

    def warps(self, name: str, n_warps: int, *arguments: object) -> None:
        self.threads(name, n_warps * WARP, *arguments)

    def thread_to_a_replicate(self, name: str, *arguments: object) -> None:
        self._kernel(name)((-(-self.n_replicates // WARP),), (WARP,), arguments)

    def spans(self, atomics: NDArray[np.int64]) -> Iterator[tuple[int, int]]:
        """Runs of rows or units that are one launch's work, from their running sum of atomics."""
        step = max(1, _ATOMICS_PER_LAUNCH // self.n_replicates)
        inside = np.searchsorted(atomics, np.arange(step, atomics[-1], step))
        return itertools.pairwise(np.unique([0, *inside, len(atomics) - 1]).tolist())

    def _kernel(self, name: str) -> Callable[..., None]:
        return self.kernels[_BY_WHOLE[self.whole][name]]


def compile_launcher(cupy: Cupy, processors: int) -> Launcher:
    module = cupy.RawModule(
        code=source_text(SOURCES), options=OPTIONS, name_expressions=EXPRESSIONS
    )
    return Launcher(cupy, {name: module.get_function(name) for name in EXPRESSIONS}, processors)
