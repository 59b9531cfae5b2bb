"""Refining levels of the trees that a device has just grown, while it still holds their counts.

A search refines one level of one model. The device takes those with whole counts and at most
`MOST_MACROSTATES`, and gives the cores' labels. It leaves out a search that rounding could decide.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..._trees.tree import Refined
from .batch import FIRST_BUDGET, Cancelled, Tuning, stop_if
from .program import OPTIONS, WARP, Kernels, Length, source_text
from .rows import Cupy, DeviceArray, Rows, send
from .tuning import Pace

SOURCES = ("warp.cuh", "replicates.cuh", "table.cuh", "search.cuh", "choices.cuh", "refine.cu")
KERNELS = ("reverse_links", "refine_levels")

MOST_MACROSTATES = 64  # a search keeps the counts between them in shared memory
_SPARE_MACROSTATES = 2  # of the detour, which the cores also take at all these levels
_THREADS, _BLOCKS_PER_PROCESSOR = 128, 16  # of `reverse_links`
_LINKS_PER_LAUNCH = 1 << 25  # each takes about eight scattered reads

# These repeat constants and structures of the kernels.
_DESK_BYTES, _WORDS_PER_STATE = 3008, 9
_MODEL, _N_STATES, _FIRST_STATE, _K, _WIDTH, _FIRST_WORD, _FIRST_LABEL, _OUTCOME = range(8)
_FOUND = 2  # lower outcomes are not final


def compile_refinement(cupy: Cupy) -> Kernels:
    module = cupy.RawModule(code=source_text(SOURCES), options=OPTIONS, name_expressions=KERNELS)
    return {name: module.get_function(name) for name in KERNELS}


class Searches:
    """For models with these rows, whose merges are in `pairs`. Allocates all when it is made."""

    def __init__(
        self,
        cupy: Cupy,
        rows: Rows,
        pairs: DeviceArray,
        n_merges: NDArray[np.int64],
        levels: Sequence[int],
    ) -> None:
        self._cupy, self._rows, self._pairs = cupy, rows, pairs
        self._table = table = _search_table(rows, n_merges, levels)
        if not len(table):
            return
        n_states, n_words = table[:, _N_STATES], _words(table[:, _N_STATES], table[:, _WIDTH])
        table[:, _FIRST_WORD] = np.cumsum(n_words) - n_words
        table[:, _FIRST_LABEL] = np.cumsum(n_states) - n_states
        self._progress = send(cupy, table)
        self._models = send(cupy, np.column_stack([rows.n_states, rows.first_states]))
        self._totals = cupy.zeros((len(n_merges), 2), np.uint64)
        self._inward = cupy.empty(rows.n_links, np.uint32)
        self._scratch = cupy.empty(int(n_words.sum()), np.int32)
        self._labels = cupy.empty(int(n_states.sum()), np.uint8)
        self._gains = cupy.empty(len(table), np.float64)

    def run(
        self, kernels: Kernels, processors: int, tuning: Tuning, cancelled: Cancelled
    ) -> list[dict[int, Refined]]:
        """Each model's refined levels. Their labels are views of one array."""
        rows, table = self._rows, self._table
        refined: list[dict[int, Refined]] = [{} for _ in rows.n_states]
        if not len(table):
            return refined
        links = rows.starts, rows.targets, rows.amounts, self._inward
        enough = -(-_BLOCKS_PER_PROCESSOR * processors // len(refined))
        grid = min(enough, -(-int(rows.n_states.max()) * WARP // _THREADS)), len(refined)
        n_launches = np.int32(-(-rows.n_links // _LINKS_PER_LAUNCH))
        for launch in np.arange(n_launches, dtype=np.int32):
            arguments = self._models, *links, self._totals, launch, n_launches
            kernels["reverse_links"](grid, (_THREADS,), arguments)

        inputs = self._progress, self._totals, *links, self._pairs
        shared = _DESK_BYTES + 4 * int(table[:, _WIDTH].max()) ** 2
        pace = Pace(self._cupy, FIRST_BUDGET, tuning.launch_seconds)
        while (table[:, _OUTCOME] < _FOUND).any():
            outputs = self._scratch, self._labels, self._gains, np.int32(pace.start())
            kernels["refine_levels"]((len(table),), (WARP,), inputs + outputs, shared_mem=shared)
            pace.stop()
            stop_if(cancelled)
            table = self._progress.get()

        is_found, labels = table[:, _OUTCOME] == _FOUND, self._labels.get()
        found = table[is_found][:, [_MODEL, _K, _FIRST_LABEL, _N_STATES]].tolist()
        gains = self._gains.get()[is_found].tolist()
        for (model, k, first, n_states), gain in zip(found, gains, strict=True):
            refined[model][k] = Refined(labels[first : first + n_states], gain)
        return refined


def device_bytes(padded_states: int, n_links: int, levels: Sequence[int]) -> int:
    """The most that a model's searches take, besides its `Rows`; docs/gpu.md lists the parts."""
    widths = [k + _SPARE_MACROSTATES for k in levels if k <= min(MOST_MACROSTATES, padded_states)]
    searches = sum(4 * _words(padded_states, width) + padded_states for width in widths)
    return 4 * n_links + 8 * padded_states + searches if widths else 0


def _words(n_states: Length, width: Length) -> Length:
    """A search's scratch memory: its saved shared memory, its units, and their table."""
    return _DESK_BYTES // 4 + width * width + n_states * (_WORDS_PER_STATE + 2 * width)


def _search_table(
    rows: Rows, n_merges: NDArray[np.int64], levels: Sequence[int]
) -> NDArray[np.int64]:
    """A row for each level that a model's tree has, if it is narrow enough."""
    ks = np.array([k for k in levels if k <= MOST_MACROSTATES], np.int64)
    most, fewest = rows.n_states[:, None], (rows.n_states - n_merges)[:, None]
    models, which = np.nonzero((fewest <= ks) & (ks <= most))
    table = np.zeros((len(models), _OUTCOME + 1), np.int64)
    table[:, _MODEL], table[:, _K] = models, ks[which]
    table[:, _N_STATES], table[:, _FIRST_STATE] = rows.n_states[models], rows.first_states[models]
    wider = ks[which] + _SPARE_MACROSTATES
    table[:, _WIDTH] = np.where(wider <= table[:, _N_STATES], wider, ks[which])
    return table
