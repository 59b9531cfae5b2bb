"""Models that are on one device together, from the upload to the last merge."""

import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import Merges
from .program import WARP, Instance, blocks_for
from .rows import Rows, send

# These repeat constants and structures of the kernels.
F_TABLE_SIZE = 1 << 16
WORKSPACE_BYTES = 1280
_N_STATES, _MAX_MERGES, _FIRST_STATE, _FIRST_SLOT, _N_MERGES, _STATUS = range(6)
_RUNNING, _AT_THRESHOLD = 0, 2

BLOCKS_PER_PROCESSOR = 4  # two run at once; the others fill in as those end


class Tuning(NamedTuple):
    """Choices that affect speed and never the tree."""

    block_threads: int = 256  # a multiple of 32, up to 512
    dense: bool | None = None  # None: by size, fill and free memory
    shared_bytes: int = 48 * 1024  # what every device gives a block without being asked
    launch_seconds: float = 0.2  # far below a display watchdog's two seconds


class Pace:
    """Sizes each launch from the time that the last one took."""

    def __init__(self, size: int, seconds: float) -> None:
        self.size, self._seconds, self._last = size, seconds, time.perf_counter()

    def adjust(self) -> None:
        now = time.perf_counter()
        factor = min(2.0, self._seconds / max(now - self._last, 1e-9))
        self.size, self._last = max(1, min(int(self.size * factor), 1 << 30)), now


class DeviceBatch:
    """Allocates everything when it is made, so that running cannot run out of memory."""

    def __init__(
        self,
        cupy: Any,
        rows: Rows,
        instance: Instance,
        tuning: Tuning,
        processors: int,
    ) -> None:
        self._tuning, (self._table, slots) = tuning, _model_table(rows, instance.dense)
        lengths, states = _lengths(rows), rows.padded_states
        self._largest, count = int(self._table[:, _N_STATES].max()), instance.count_type
        row_bytes = self._largest * count.itemsize
        self._row_is_shared = WORKSPACE_BYTES + row_bytes <= tuning.shared_bytes
        self._shared_bytes = WORKSPACE_BYTES + (row_bytes if self._row_is_shared else 0)
        self._slices = min(self._largest, -(-BLOCKS_PER_PROCESSOR * processors // len(self._table)))
        if not self._row_is_shared:  # their spare rows stay small beside the matrices
            self._slices = max(1, min(self._slices, slots // (8 * states)))

        whole_numbers = np.arange(F_TABLE_SIZE if instance.whole else 1, dtype=np.float64)
        unused = instance.dense  # the dense layout has no chains and no column numbers

        self._progress, self._evidence = send(cupy, self._table), cupy.empty(states, np.float64)
        self._batch = (  # BATCH_PARAMETERS
            self._progress,
            cupy.empty(states, np.float64),  # weights
            cupy.empty(states, np.uint64),  # best
            cupy.empty(states // WARP, np.int32),  # leaders
            send(cupy, np.zeros(1, np.int32) if unused else _chains(lengths, self._table)),
            cupy.empty(slots, count),  # counts
            cupy.empty(slots, np.uint32),  # scores
            cupy.empty(1 if unused else slots, np.int32),  # columns
            cupy.empty(1 if unused else slots // WARP, np.int32),  # next_blocks
            self._evidence,
            send(cupy, whole_numbers * np.log(np.maximum(whole_numbers, 1))),
        )
        self._upload = rows.starts, rows.targets, rows.amounts
        self._spare_rows = cupy.empty(1 if self._row_is_shared else self._slices * states, count)
        self._pairs = cupy.empty((states, 2), np.int32)
        self._scores = cupy.empty(states, np.float32)
        self._joined = (
            cupy.zeros(states, np.uint8),  # listed
            cupy.empty(states, np.int32),  # neighbours
            cupy.empty(states, np.uint32),  # new_scores
        )

    def run(
        self,
        kernels: dict[str, Any],
        max_score: float,
        cancelled: Callable[[], bool],
        advance: Callable[[float], object],
    ) -> list[Merges]:
        n_models, block = len(self._table), (self._tuning.block_threads,)
        grid, is_shared = (self._slices, n_models), np.int32(self._row_is_shared)
        kernels["place_rows"](grid, block, (*self._batch, *self._upload))
        kernels["first_evidence"]((n_models,), (WARP,), self._batch)

        pace, row = Pace(1, self._tuning.launch_seconds), 0
        while row < self._largest:
            end = min(row + pace.size * self._slices, self._largest)
            arguments = *self._upload, self._spare_rows, is_shared, np.int32(row), np.int32(end)
            kernels["first_scores"](
                grid, block, (*self._batch, *arguments), shared_mem=self._shared_bytes
            )
            self._wait(pace, cancelled)
            row = end

        pace, done = Pace(1024, self._tuning.launch_seconds), 0.0
        buffers = *self._batch, self._spare_rows, *self._joined, self._pairs, self._scores
        while (self._table[:, _STATUS] == _RUNNING).any():
            limits = is_shared, np.float64(max_score), np.int64(pace.size)
            kernels["merge_states"](
                (n_models,), block, (*buffers, *limits), shared_mem=self._shared_bytes
            )
            self._wait(pace, cancelled)
            shares = self._table[:, _N_MERGES] / np.maximum(self._table[:, _MAX_MERGES], 1)
            now = float(np.where(self._table[:, _STATUS] == _RUNNING, shares, 1).sum())
            advance(now - done)
            done = now
        return self._results()

    def _wait(self, pace: Pace, cancelled: Callable[[], bool]) -> None:
        self._table = self._progress.get()  # returns once the launch has ended
        pace.adjust()
        if cancelled():
            raise CancelledError

    def _results(self) -> list[Merges]:
        pairs, scores, evidence = self._pairs.get(), self._scores.get(), self._evidence.get()
        return [
            Merges(
                pairs[first : first + m].copy(),
                scores[first : first + m].copy(),
                evidence[first : first + m + 1].copy(),
                status == _AT_THRESHOLD,
            )
            for first, m, status in self._table[:, [_FIRST_STATE, _N_MERGES, _STATUS]].tolist()
        ]


def device_bytes(padded_states: int, slots: int, instance: Instance) -> int:
    """What a model takes in a `DeviceBatch`, besides its `Rows`; docs/gpu.md lists the parts."""
    count = instance.count_type.itemsize
    chains = 0 if instance.dense else slots // WARP * (4 * WARP + 4)
    return slots * (count + 4) + chains + padded_states * (58 + count)


def _model_table(rows: Rows, dense: bool) -> tuple[NDArray[np.int64], int]:
    """And the number of slots in all."""
    slots = WARP * (rows.n_states * blocks_for(rows.n_states) if dense else rows.n_blocks)
    table = np.zeros((len(slots), 6), np.int64)
    table[:, _N_STATES], table[:, _MAX_MERGES] = rows.n_states, rows.max_merges
    table[:, _FIRST_STATE], table[:, _FIRST_SLOT] = rows.first_states, np.cumsum(slots) - slots
    return table, int(slots.sum())


def _lengths(rows: Rows) -> NDArray[np.int64]:
    starts, lengths = rows.starts.get().ravel(), np.zeros(rows.padded_states, np.int64)
    for first, n in zip(rows.first_states, rows.n_states, strict=True):
        lengths[first : first + n] = np.diff(starts[first : first + n + 1])
    return lengths


def _chains(lengths: NDArray[np.int64], table: NDArray[np.int64]) -> NDArray[np.int32]:
    """Each row's first block, last block and length; blocks count from its model's first."""
    blocks = blocks_for(lengths)
    states_per_model = np.diff(table[:, _FIRST_STATE], append=len(lengths))
    ends = np.cumsum(blocks) - np.repeat(table[:, _FIRST_SLOT] // WARP, states_per_model)
    return np.column_stack([ends - blocks, ends - 1, lengths]).astype(np.int32, order="C")
