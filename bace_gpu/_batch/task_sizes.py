"""Cutting a batch into tasks for a cluster."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from scipy import sparse

from .._data.bootstrap import Draws
from .sources import CountSource

# A task is what a lost worker costs. On a core it is a second or so; a GPU needs many models.
_CPU_TASK_ENTRIES, _CPU_TASK_MODELS, _GPU_TASK_MODELS = 2_000_000, 32, 512
_TASKS_PER_CORE = 4  # in a short batch, so that all end at about the same time
_MOST_BYTES = 240_000_000  # of a task's matrices and trees, which pass through the scheduler
# A worker's thread holds some three tasks, in up to two copies; the rest is for the engine.
_SHARE_OF_ROOM = 1 / 12
_BYTES_PER_ENTRY, _TREE_BYTES_PER_STATE, _LEVEL_BYTES_PER_STATE = 12, 28, 4
_SECONDS_TO_RECOVER = 300.0  # workers also die of other causes, and small tasks starve a GPU


class Piece(NamedTuple):
    source: CountSource
    counts: sparse.csr_array | None  # None if the worker draws them

    @property
    def place(self) -> int:
        assert self.source.index is not None
        return self.source.index


class TaskSplitter:
    def __init__(
        self,
        sources: Iterator[CountSource],
        total: int | None,
        draws: Draws | None,
        n_levels: int,
        gpu: bool,
    ) -> None:
        self._total, self._gpu = total, gpu
        self._data = None if draws is None else draws.sampler.counts
        self._fresh = (
            Piece(source, source.held().counts() if draws is None else None) for source in sources
        )
        self._returned: deque[Piece] = deque()
        self._per_state = _TREE_BYTES_PER_STATE + _LEVEL_BYTES_PER_STATE * n_levels
        self._rooms: dict[str, float] = {}
        self._shrunk_to, self._shrunk_at = _GPU_TASK_MODELS, -math.inf

    def note_room(self, worker: str, n_bytes: float) -> None:
        self._rooms[worker] = n_bytes

    def put_back(self, pieces: Iterable[Piece]) -> None:
        self._returned.extend(pieces)

    def shrink(self, fatal: int) -> int:
        """After a task of so many models did not fit; returns the most that one may now hold."""
        self._shrunk_to = max(1, min(self._most_since_death(), fatal // 2))
        self._shrunk_at = time.monotonic()
        return self._shrunk_to

    def cut(self, threads: dict[str, int]) -> list[Piece]:
        """The next task, for workers with these threads; empty if nothing is left."""
        most = min(_GPU_TASK_MODELS if self._gpu else _CPU_TASK_MODELS, self._most_since_death())
        if self._total is not None:
            shares = len(threads) if self._gpu else _TASKS_PER_CORE * sum(threads.values())
            most = min(most, max(1, math.ceil(self._total / max(1, shares))))
        # Any worker may get it, so it must fit the one that has least.
        present = [room for worker, room in self._rooms.items() if worker in threads]
        room = min(_MOST_BYTES, _SHARE_OF_ROOM * min(present or self._rooms.values()))
        task: list[Piece] = []
        entries = n_bytes = 0
        while len(task) < most and (self._gpu or entries < _CPU_TASK_ENTRIES):
            piece = self._returned.popleft() if self._returned else next(self._fresh, None)
            if piece is None:
                break
            counts = self._data if piece.counts is None else piece.counts
            assert counts is not None
            entries += counts.nnz
            n_bytes += self._per_state * min(counts.shape[0], 2 * counts.nnz)
            if piece.counts is not None:
                n_bytes += _BYTES_PER_ENTRY * counts.nnz + counts.indptr.nbytes
            if task and n_bytes > room:
                self._returned.appendleft(piece)
                break
            task.append(piece)
        return task

    def _most_since_death(self) -> int:
        doublings = min((time.monotonic() - self._shrunk_at) / _SECONDS_TO_RECOVER, 10)
        return self._shrunk_to << int(doublings)
