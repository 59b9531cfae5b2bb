"""Merging a sub-batch of models on a device, from their rows to the last merge."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import Advance, Merges, Stop
from . import timing
from .program import KERNELS, WARP, Instance, Kernels, chunks_for
from .rows import Cupy, DeviceArray, Rows, send

# These repeat constants and structures of the kernels.
F_TABLE_SIZE = 1 << 16
_WORKSPACE_BYTES, _MARKS_BYTES = 640, 8
_N_STATES, _MAX_MERGES, _FIRST_STATE, _FIRST_SLOT, _N_MERGES, _STATUS, _WORK, _N_SCORED = range(8)
_RUNNING, _AT_THRESHOLD = 0, 2

BLOCKS_PER_PROCESSOR = timing.THREADS_PER_PROCESSOR // min(timing.CANDIDATES)  # the most at once

Cancelled = Callable[[], bool]


def never() -> bool:
    return False


def stop_if(cancelled: Cancelled) -> None:
    if cancelled():
        raise CancelledError


class Tuning(NamedTuple):
    """Choices that affect speed and never the tree."""

    block_threads: int | None = None  # a multiple of 32, up to 512; None: by timing
    dense: bool | None = None  # None: by size, fill and free memory
    shared_bytes: int = 48 * 1024  # what every device gives a thread block unasked
    launch_seconds: float = 0.2  # far below a display watchdog's two seconds


class Options(NamedTuple):
    """How models are to be merged and refined."""

    stop: Stop
    tuning: Tuning
    cancelled: Cancelled = never
    advance: Advance = lambda _: None
    levels: Sequence[int] = ()  # to refine


class Merger:
    """Allocates everything when it is made, so that merging cannot run out of memory."""

    def __init__(
        self, cupy: Cupy, processors: int, rows: Rows, instance: Instance, options: Options
    ) -> None:
        self._cupy, self._instance, self._options = cupy, instance, options
        self._processors, tuning = processors, options.tuning
        self._table, slots = _model_table(rows, instance.dense)
        n_models, states, count = len(self._table), rows.padded_states, instance.count_type
        self._largest, self._chunks = int(rows.n_states.max()), slots // WARP // n_models

        fixed = tuning.block_threads
        self._candidates = (fixed,) if fixed else timing.candidates_for(self._largest)
        self._row_bytes = (self._largest + 1) * count.itemsize  # in shared memory
        # `first_scores` shares out each model's rows among so many thread blocks.
        self._slices = min(self._largest, -(-BLOCKS_PER_PROCESSOR * processors // n_models))
        if self._shared_bytes(max(self._candidates)) > tuning.shared_bytes:
            self._row_bytes = 0  # each thread block then has a spare row; all must stay small
            self._slices = max(1, min(self._slices, slots // (8 * states)))

        unused = instance.dense  # the dense layout has no chains and no column numbers
        self._progress, self._evidence = send(cupy, self._table), cupy.empty(states, np.float64)
        self._f_table = cupy.empty(F_TABLE_SIZE if instance.whole else 1, np.uint64)
        self._batch = (  # BATCH_PARAMETERS
            self._progress,
            cupy.empty(states, count),  # weights
            cupy.empty(states, np.uint64),  # best
            cupy.empty((states // WARP, 2), np.uint64),  # group_bests
            cupy.empty(1 if unused else (states, 3), np.int32),  # chains
            cupy.empty(slots, count),  # counts
            cupy.empty(slots, np.uint32),  # scores
            cupy.empty(1 if unused else slots, np.int32),  # columns
            cupy.empty(1 if unused else slots // WARP, np.uint32),  # next_chunks
            self._evidence,
            self._f_table,
        )
        self._starts, self._links = rows.starts, (rows.targets, rows.amounts)
        self._spare_rows = cupy.empty(1 if self._row_bytes else self._slices * states, count)
        self._bookmarks = cupy.zeros((n_models, self._slices, 2), np.int32)
        self._pairs = cupy.empty((states, 2), np.int32)
        self._scores = cupy.empty(states, np.float32)
        self._joined = (
            cupy.empty(states, np.int32),  # neighbours
            cupy.empty(states, np.uint32),  # new_scores
            cupy.empty(states, np.float64),  # changes
        )

    def run(
        self, compiled: Kernels, best_sizes: timing.BestSizes
    ) -> tuple[list[Merges], DeviceArray]:
        """Each model's merges, and the array on the device that holds the merged pairs."""
        stop, tuning, cancelled, advance, _ = self._options
        kernels = dict(zip(KERNELS, compiled.values(), strict=True))
        self._score_all(kernels)
        n_models = len(self._table)
        blocks = min(-(-n_models // self._processors), BLOCKS_PER_PROCESSOR)
        kind = self._largest.bit_length(), blocks.bit_length()
        known = best_sizes if len(self._candidates) > 1 else {}
        trials = timing.BlockSizeTrials(known, kind, self._candidates, self._guess(blocks))

        budget, done = timing.LaunchBudget(self._cupy, tuning.launch_seconds), 0.0
        buffers = *self._batch, self._spare_rows, *self._joined, self._pairs, self._scores
        while (self._table[:, _STATUS] == _RUNNING).any():
            threads, work = trials.threads(), self._table[:, _WORK].sum()
            allowed = self._allowed(budget.start(trials.longest_launch(self._chunks)), threads)
            limits = np.int32(self._row_bytes > 0), np.float64(stop.max_score), *allowed
            kernels["merge_states"](
                (n_models,), (threads,), (*buffers, *limits), shared_mem=self._shared_bytes(threads)
            )
            seconds = budget.stop()
            self._table = self._progress.get()
            stop_if(cancelled)
            shares = self._table[:, _N_MERGES] / np.maximum(self._table[:, _MAX_MERGES], 1)
            now = float(np.where(self._table[:, _STATUS] == _RUNNING, shares, 1).sum())
            trials.record(int(self._table[:, _WORK].sum() - work), seconds, now / n_models)
            advance(now - done)
            done = now
        return self._results(), self._pairs

    def _score_all(self, kernels: Kernels) -> None:
        """Lay out the rows, and score every connected pair of microstates."""
        n_models, threads = len(self._table), self._guess(BLOCKS_PER_PROCESSOR)
        grid, block = (self._slices, n_models), (threads,)
        with_rows = *self._batch, self._starts, *self._links
        if self._instance.whole:
            kernels["fill_table"]((self._processors,), block, (self._f_table,))
        if not self._instance.dense:
            kernels["allot_rows"]((n_models,), (WARP,), (*self._batch, self._starts))
        kernels["place_rows"](grid, block, with_rows)
        kernels["first_evidence"]((n_models,), (WARP,), self._batch)

        budget = timing.LaunchBudget(self._cupy, self._options.tuning.launch_seconds)
        next_rows = np.zeros((n_models, self._slices), np.int64)  # of each thread block
        while (next_rows < self._table[:, [_N_STATES]]).any():
            limits = np.int32(self._row_bytes > 0), *self._allowed(budget.start(), threads)
            arguments = *with_rows, self._spare_rows, self._bookmarks, *limits
            kernels["first_scores"](grid, block, arguments, shared_mem=self._shared_bytes(threads))
            budget.stop()
            stop_if(self._options.cancelled)
            next_rows = np.arange(self._slices) + self._bookmarks.get()[..., 0] * self._slices

    def _allowed(self, chunks: int, threads: int) -> tuple[np.int32, np.int32]:
        """A launch's chunks, and the pairs of one step: one a thread, or as many as surely fit."""
        return np.int32(chunks), np.int32(max(threads, chunks // chunks_for(self._largest)))

    def _shared_bytes(self, threads: int) -> int:
        return _WORKSPACE_BYTES + _MARKS_BYTES * threads + self._row_bytes

    def _guess(self, blocks: int) -> int:
        least_shared = self._shared_bytes(min(self._candidates))
        return timing.likely_best(self._candidates, blocks, least_shared)

    def _results(self) -> list[Merges]:
        """They are views of three arrays, which hold little else."""
        pairs, scores, evidence = self._pairs.get(), self._scores.get(), self._evidence.get()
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
    """What a model takes in a `Merger`, besides its `Rows`; docs/gpu.md has the details."""
    count = instance.count_type.itemsize
    chains = 0 if instance.dense else slots // WARP * (4 * WARP + 4)
    return slots * (count + 4) + chains + padded_states * (57 + 2 * count)


def _model_table(rows: Rows, dense: bool) -> tuple[NDArray[np.int64], int]:
    """A `ModelRow` of layouts.cuh for each model, and the number of slots in all."""
    slots = WARP * (rows.n_states * chunks_for(rows.n_states) if dense else rows.n_chunks)
    table = np.zeros((len(slots), _N_SCORED + 1), np.int64)
    table[:, _N_STATES], table[:, _MAX_MERGES] = rows.n_states, rows.max_merges
    table[:, _FIRST_STATE], table[:, _FIRST_SLOT] = rows.first_states, np.cumsum(slots) - slots
    return table, int(slots.sum())
