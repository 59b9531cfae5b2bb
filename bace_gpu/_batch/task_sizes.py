"""Splitting a batch into tasks of a size that suits the workers of a Dask cluster."""

import math
import time
from collections import deque
from collections.abc import Iterator

from .sources import CountSource, ReplicateSource

# A worker that dies loses its task. On a core that is about a second; a GPU needs many models.
_CPU_TASK_ENTRIES, _CPU_TASK_MODELS, _GPU_TASK_MODELS = 2_000_000, 32, 512
_TASKS_PER_CORE = 4  # in a short batch, so that all cores end at about the same time
_MOST_BYTES = 240_000_000  # of a task's matrices and trees, which pass through the scheduler
# A worker's thread holds some three tasks, in up to two copies; the rest is for the engine.
_SHARE_OF_ROOM = 1 / 12
_BYTES_PER_ENTRY, _TREE_BYTES_PER_STATE, _LEVEL_BYTES_PER_STATE = 12, 28, 4
_SECONDS_TO_RECOVER = 300.0  # workers also die of other causes, and small tasks leave a GPU idle


class TaskSplitter:
    def __init__(
        self, sources: Iterator[CountSource], total: int | None, n_levels: int, gpu: bool
    ) -> None:
        self._total, self._gpu = total, gpu
        self._new = (one if isinstance(one, ReplicateSource) else one.held() for one in sources)
        self.to_repeat: deque[CountSource] = deque()  # these go before the new ones
        self.rooms: dict[str, float] = {}  # by worker, the bytes last free for each of its threads
        self._per_state = _TREE_BYTES_PER_STATE + _LEVEL_BYTES_PER_STATE * n_levels
        self._shrunk_to, self._shrunk_at = _GPU_TASK_MODELS, -math.inf

    def shrink(self, fatal: int) -> int:
        """After a task of so many models did not fit; returns the most that one may now hold."""
        self._shrunk_to = max(1, min(self._most_since_death(), fatal // 2))
        self._shrunk_at = time.monotonic()
        return self._shrunk_to

    def next_task(self, threads: dict[str, int]) -> list[CountSource]:
        """Its members, for workers with these threads; none if the batch is used up."""
        most = min(_GPU_TASK_MODELS if self._gpu else _CPU_TASK_MODELS, self._most_since_death())
        if self._total is not None:
            shares = len(threads) if self._gpu else _TASKS_PER_CORE * sum(threads.values())
            most = min(most, max(1, math.ceil(self._total / max(1, shares))))
        # Any worker may get the task, so it must fit the one that has least room.
        present = [room for worker, room in self.rooms.items() if worker in threads]
        room = min(_MOST_BYTES, _SHARE_OF_ROOM * min(present or self.rooms.values()))
        task: list[CountSource] = []
        entries = n_bytes = 0
        while len(task) < most and (self._gpu or entries < _CPU_TASK_ENTRIES):
            source = self.to_repeat.popleft() if self.to_repeat else next(self._new, None)
            if source is None:
                break
            if isinstance(source, ReplicateSource):
                counts = source.draws.sampler.counts
            else:
                counts = source.counts()
                n_bytes += _BYTES_PER_ENTRY * counts.nnz + counts.indptr.nbytes
            entries += counts.nnz
            n_bytes += self._per_state * min(counts.shape[0], 2 * counts.nnz)
            if task and n_bytes > room:
                self.to_repeat.appendleft(source)
                break
            task.append(source)
        return task

    def _most_since_death(self) -> int:
        doublings = min((time.monotonic() - self._shrunk_at) / _SECONDS_TO_RECOVER, 10)
        return self._shrunk_to << int(doublings)
