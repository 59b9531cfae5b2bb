"""Refining levels of the trees that a device has just grown, while it still holds their counts.

A search refines one level of one model. The device takes those with whole counts and at most
`MOST_MACROSTATES`, and gives the cores' labels. It leaves out a search that rounding could decide.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..._trees.tree import Refined
from .merging import Options, stop_if
from .program import WARP, Kernels, Length
from .replicate_kernels import ReplicateKernels
from .rows import Cupy, DeviceArray, Rows, send
from .timing import LaunchBudget

SOURCES = ("warp.cuh", "replicates.cuh", "table.cuh", "search.cuh", "choices.cuh", "refine.cu")
EXPRESSIONS = ("reverse_links", "refine_levels")

MOST_MACROSTATES = 64  # a search keeps the counts between them in shared memory
_SPARE_MACROSTATES = 2  # a search also refines level k + 2, and merges that down to k
_LINKS_PER_LAUNCH = 1 << 25  # of `reverse_links`; each takes about eight scattered reads

# These repeat constants and structures of the kernels.
_WORKSPACE_BYTES, _WORDS_PER_STATE = 3008, 9
_MODEL, _N_STATES, _FIRST_STATE, _K, _WIDTH, _FIRST_WORD, _FIRST_LABEL, _OUTCOME = range(8)
_FOUND = 2  # lower outcomes are not final


def refine(
    cupy: Cupy,
    processors: int,
    kernels: Kernels,
    rows: Rows,
    pairs: DeviceArray,
    n_merges: NDArray[np.int64],
    options: Options,
) -> list[dict[int, Refined]]:
    """Each model's refined levels, from its rows and its merged pairs."""
    table = _search_table(rows, n_merges, options.levels)
    refined: list[dict[int, Refined]] = [{} for _ in n_merges]
    if not len(table):
        return refined
    n_states, n_words = table[:, _N_STATES], _words(table[:, _N_STATES], table[:, _WIDTH])
    table[:, _FIRST_WORD] = np.cumsum(n_words) - n_words
    table[:, _FIRST_LABEL] = np.cumsum(n_states) - n_states
    progress, totals = send(cupy, table), cupy.zeros((len(refined), 2), np.uint64)
    models = send(cupy, np.column_stack([rows.n_states, rows.first_states]))
    links = rows.starts, rows.targets, rows.amounts, cupy.empty(rows.n_links, np.uint32)
    scratch = cupy.empty(int(n_words.sum()), np.int32)
    labels, gains = cupy.empty(int(n_states.sum()), np.uint8), cupy.empty(len(table), np.float64)

    by_model = ReplicateKernels(cupy, kernels, processors, len(refined))
    n_launches, largest = np.int32(-(-rows.n_links // _LINKS_PER_LAUNCH)), int(rows.n_states.max())
    for launch in np.arange(n_launches, dtype=np.int32):
        by_model.warps("reverse_links", largest, models, *links, totals, launch, n_launches)

    arrays = progress, totals, *links, pairs, scratch, labels, gains
    shared = _WORKSPACE_BYTES + 4 * int(table[:, _WIDTH].max()) ** 2
    budget = LaunchBudget(cupy, options.tuning.launch_seconds)
    while (table[:, _OUTCOME] < _FOUND).any():
        arguments = *arrays, np.int32(budget.start())
        kernels["refine_levels"]((len(table),), (WARP,), arguments, shared_mem=shared)
        budget.stop()
        stop_if(options.cancelled)
        table = progress.get()

    is_found, all_labels = table[:, _OUTCOME] == _FOUND, labels.get()
    found = table[is_found][:, [_MODEL, _K, _FIRST_LABEL, _N_STATES]].tolist()
    for (model, k, first, n), gain in zip(found, gains.get()[is_found].tolist(), strict=True):
        refined[model][k] = Refined(all_labels[first : first + n], gain)
    return refined


def device_bytes(padded_states: int, n_links: int, levels: Sequence[int]) -> int:
    """The most that a model's searches take, besides its `Rows`; docs/gpu.md has the details."""
    widths = [k + _SPARE_MACROSTATES for k in levels if k <= min(MOST_MACROSTATES, padded_states)]
    searches = sum(4 * _words(padded_states, width) + padded_states for width in widths)
    return 4 * n_links + 8 * padded_states + searches if widths else 0


def _words(n_states: Length, width: Length) -> Length:
    """A search's scratch memory: its saved shared memory, its subtrees, and their table."""
    return _WORKSPACE_BYTES // 4 + width * width + n_states * (_WORDS_PER_STATE + 2 * width)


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
