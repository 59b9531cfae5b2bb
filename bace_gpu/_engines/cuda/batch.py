"""Models that are on one device together, from their rows to the last merge."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import Advance, Merges
from .program import WARP, Instance, Kernels, blocks_for
from .rows import Cupy, Rows, send
from .tuning import CANDIDATES, THREADS_PER_PROCESSOR, Kind, Pace, Race, candidates_for, likely_best

# These repeat constants and structures of the kernels.
F_TABLE_SIZE = 1 << 16
_WORKSPACE_BYTES, _MARKS_BYTES = 640, 8
_N_STATES, _MAX_MERGES, _FIRST_STATE, _FIRST_SLOT, _N_MERGES, _STATUS, _WORK, _N_SCORED = range(8)
_RUNNING, _AT_THRESHOLD = 0, 2

FIRST_BUDGET = 1024  # spans of 32 slots that a block may read in its first launch
BLOCKS_PER_PROCESSOR = THREADS_PER_PROCESSOR // min(CANDIDATES)  # the most that run at once

Cancelled = Callable[[], bool]


def stop_if(cancelled: Cancelled) -> None:
    if cancelled():
        raise CancelledError


class Tuning(NamedTuple):
    """Choices that affect speed and never the tree."""

    block_threads: int | None = None  # a multiple of 32, up to 512; None: by timing
    dense: bool | None = None  # None: by size, fill and free memory
    shared_bytes: int = 48 * 1024  # what every device gives a block without being asked
    launch_seconds: float = 0.2  # far below a display watchdog's two seconds


class DeviceBatch:
    """Allocates everything when it is made, so that running cannot run out of memory."""

    def __init__(
        self, cupy: Cupy, rows: Rows, instance: Instance, tuning: Tuning, processors: int
    ) -> None:
        self._cupy, self._instance, self._tuning = cupy, instance, tuning
        self._processors = processors
        self._table, slots = _model_table(rows, instance.dense)
        n_models, states, count = len(self._table), rows.padded_states, instance.count_type
        self._largest, self._spans = int(rows.n_states.max()), slots // WARP // n_models

        fixed = tuning.block_threads
        self._candidates = (fixed,) if fixed else candidates_for(self._largest)
        self._row_bytes = (self._largest + 1) * count.itemsize  # in shared memory
        self._slices = min(self._largest, -(-BLOCKS_PER_PROCESSOR * processors // n_models))
        if self._shared_bytes(max(self._candidates)) > tuning.shared_bytes:
            self._row_bytes = 0  # the blocks then have spare rows, which must stay small
            self._slices = max(1, min(self._slices, slots // (8 * states)))

        unused = instance.dense  # the dense layout has no chains and no column numbers
        self._progress, self._evidence = send(cupy, self._table), cupy.empty(states, np.float64)
        self._f_table = cupy.empty(F_TABLE_SIZE if instance.whole else 1, np.uint64)
        self._batch = (  # BATCH_PARAMETERS
            self._progress,
            cupy.empty(states, count),  # weights
            cupy.empty(states, np.uint64),  # best
            cupy.empty((states // WARP, 2), np.uint64),  # leaders
            cupy.empty(1 if unused else (states, 3), np.int32),  # chains
            cupy.empty(slots, count),  # counts
            cupy.empty(slots, np.uint32),  # scores
            cupy.empty(1 if unused else slots, np.int32),  # columns
            cupy.empty(1 if unused else slots // WARP, np.uint32),  # next_blocks
            self._evidence,
            self._f_table,
        )
        self._starts, self._links = rows.starts, (rows.targets, rows.amounts)
        self._spare_rows = cupy.empty(1 if self._row_bytes else self._slices * states, count)
        self._bookmarks = cupy.zeros((n_models, self._slices, 2), np.int32)
        self.pairs = cupy.empty((states, 2), np.int32)
        self._scores = cupy.empty(states, np.float32)
        self._joined = (
            cupy.empty(states, np.int32),  # neighbours
            cupy.empty(states, np.uint32),  # new_scores
            cupy.empty(states, np.float64),  # changes
        )

    def run(
        self,
        kernels: Kernels,
        winners: dict[Kind, int],
        max_score: float,
        cancelled: Cancelled,
        advance: Advance,
    ) -> list[Merges]:
        """`winners` are the block sizes that this device has found best for these kernels."""
        self._score_all(kernels, cancelled)
        n_models = len(self._table)
        blocks = min(-(-n_models // self._processors), BLOCKS_PER_PROCESSOR)
        kind = self._largest.bit_length(), blocks.bit_length()
        may_choose = len(self._candidates) > 1
        race = Race(winners if may_choose else {}, kind, self._candidates, self._guess(blocks))

        pace, done = Pace(self._cupy, FIRST_BUDGET, self._tuning.launch_seconds), 0.0
        buffers = *self._batch, self._spare_rows, *self._joined, self.pairs, self._scores
        while (self._table[:, _STATUS] == _RUNNING).any():
            threads, work = race.threads(), self._table[:, _WORK].sum()
            budget = self._budget(pace.start(race.longest_launch(self._spans)), threads)
            limits = np.int32(self._row_bytes > 0), np.float64(max_score), *budget
            kernels["merge_states"](
                (n_models,), (threads,), (*buffers, *limits), shared_mem=self._shared_bytes(threads)
            )
            seconds = pace.stop()
            self._table = self._progress.get()
            stop_if(cancelled)
            shares = self._table[:, _N_MERGES] / np.maximum(self._table[:, _MAX_MERGES], 1)
            now = float(np.where(self._table[:, _STATUS] == _RUNNING, shares, 1).sum())
            race.record(int(self._table[:, _WORK].sum() - work), seconds, now / n_models)
            advance(now - done)
            done = now
        return self._results()

    def _score_all(self, kernels: Kernels, cancelled: Cancelled) -> None:
        n_models, threads = len(self._table), self._guess(BLOCKS_PER_PROCESSOR)
        grid, block = (self._slices, n_models), (threads,)
        with_rows = *self._batch, self._starts, *self._links
        if self._instance.whole:
            kernels["fill_table"]((self._processors,), block, (self._f_table,))
        if not self._instance.dense:
            kernels["allot_rows"]((n_models,), (WARP,), (*self._batch, self._starts))
        kernels["place_rows"](grid, block, with_rows)
        kernels["first_evidence"]((n_models,), (WARP,), self._batch)

        pace = Pace(self._cupy, FIRST_BUDGET, self._tuning.launch_seconds)
        next_rows = np.zeros((n_models, self._slices), np.int64)  # of each block
        while (next_rows < self._table[:, [_N_STATES]]).any():
            limits = np.int32(self._row_bytes > 0), *self._budget(pace.start(), threads)
            arguments = *with_rows, self._spare_rows, self._bookmarks, *limits
            kernels["first_scores"](grid, block, arguments, shared_mem=self._shared_bytes(threads))
            pace.stop()
            stop_if(cancelled)
            next_rows = np.arange(self._slices) + self._bookmarks.get()[..., 0] * self._slices

    def _budget(self, spans: int, threads: int) -> tuple[np.int32, np.int32]:
        """And the pairs of one step: a pair a thread, or as many as fit even if rows are full."""
        return np.int32(spans), np.int32(max(threads, spans // blocks_for(self._largest)))

    def _shared_bytes(self, threads: int) -> int:
        return _WORKSPACE_BYTES + _MARKS_BYTES * threads + self._row_bytes

    def _guess(self, blocks: int) -> int:
        return likely_best(self._candidates, blocks, self._shared_bytes(min(self._candidates)))

    def _results(self) -> list[Merges]:
        """Views of three arrays, which hold little else."""
        pairs, scores, evidence = self.pairs.get(), self._scores.get(), self._evidence.get()
        return [
            Merges(
                pairs[first : first + m],
                scores[first : first + m],
                evidence[first : first + m + 1],
                status == _AT_THRESHOLD,
            )
            for first, m, status in self._table[:, [_FIRST_STATE, _N_MERGES, _STATUS]].tolist()
        ]


def device_bytes(padded_states: int, slots: int, instance: Instance) -> int:
    """What a model takes in a `DeviceBatch`, besides its `Rows`; docs/gpu.md lists the parts."""
    count = instance.count_type.itemsize
    chains = 0 if instance.dense else slots // WARP * (4 * WARP + 4)
    return slots * (count + 4) + chains + padded_states * (57 + 2 * count)


def _model_table(rows: Rows, dense: bool) -> tuple[NDArray[np.int64], int]:
    """And the number of slots in all."""
    slots = WARP * (rows.n_states * blocks_for(rows.n_states) if dense else rows.n_blocks)
    table = np.zeros((len(slots), _N_SCORED + 1), np.int64)
    table[:, _N_STATES], table[:, _MAX_MERGES] = rows.n_states, rows.max_merges
    table[:, _FIRST_STATE], table[:, _FIRST_SLOT] = rows.first_states, np.cumsum(slots) - slots
    return table, int(slots.sum())
