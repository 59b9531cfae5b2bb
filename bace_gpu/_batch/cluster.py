"""Connecting to a Dask cluster, and spreading a batch over its workers."""

import functools
import itertools
import json
import os
import queue
import secrets
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._base.errors import BackendError, InputError, plural, warn
from .._base.files import as_path
from .._base.settings import Hardware, Rules
from .._base.version import __version__
from .._data.bootstrap import Draws
from .._engines import Advance
from .sources import CountSource, Finished, ReplicateSource
from .task_sizes import TaskSplitter
from .tasks import Reply, Task, run_task
from .worker_watch import SECONDS_TO_NOTICE, WorkerWatch

try:
    import distributed
except ImportError as error:
    raise BackendError("a Dask cluster needs the dask extra: install bace-gpu[dask]") from error

_SECONDS_TO_CONNECT = 10.0
_SECONDS_FOR_FILE = 120.0  # a job script starts the scheduler and the command together
_SECONDS_PER_TRY = 0.2
_CLUSTER_FAULTS = (
    CancelledError,
    distributed.KilledWorker,
    distributed.comm.CommClosedError,
    getattr(distributed.scheduler, "NoWorkerError", CancelledError),  # older Dask has none
)


def connect(
    scheduler: str | None = None, scheduler_file: str | os.PathLike[str] | None = None
) -> distributed.Client:
    """`scheduler` is an address, or like `scheduler_file` the file that a scheduler writes."""
    if scheduler and scheduler_file is None:
        return _await_file(as_path(scheduler)) if _is_file_name(scheduler) else _reach(scheduler)
    if scheduler_file and scheduler is None:
        return _await_file(as_path(scheduler_file))
    raise InputError("give either --scheduler or --scheduler-file")


def _is_file_name(value: str) -> bool:
    looks_like_path = os.path.isfile(value) or os.sep in value or value.endswith(".json")
    return looks_like_path and "://" not in value


def _reach(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(f"cannot reach the Dask scheduler at {address}: {error}") from None


def _await_file(path: Path) -> distributed.Client:
    """Dask's own way waits for ever, and believes a file that a killed scheduler left behind."""
    start, told = time.monotonic(), False
    while True:
        try:
            return _reach_by_file(path)
        except BackendError as error:
            waited = time.monotonic() - start
            if waited >= _SECONDS_FOR_FILE:
                raise BackendError(f"{error}; gave up after {_SECONDS_FOR_FILE:g} s") from None
            if waited >= SECONDS_TO_NOTICE and not told:
                told = True
                warn(f"{error}; waiting up to {_SECONDS_FOR_FILE:g} s for a scheduler to write it")
        time.sleep(_SECONDS_PER_TRY)


def _reach_by_file(path: Path) -> distributed.Client:
    """Raises BackendError where waiting may help."""
    foreign = InputError(f"{path} is not a file that `dask scheduler --scheduler-file` wrote")
    try:
        text = path.read_bytes()
    except FileNotFoundError:
        raise BackendError(f"the scheduler file {path} does not exist") from None
    except OSError as error:
        raise InputError(f"cannot read the scheduler file {path}: {error.strerror}") from None
    if text.strip()[:1] not in (b"", b"{"):
        raise foreign
    try:
        content = json.loads(text)
    except ValueError:
        raise BackendError(f"the scheduler file {path} is incomplete") from None
    if not isinstance(content.get("address"), str):
        raise foreign
    try:
        client = _reach(content["address"])
    except BackendError as error:
        raise BackendError(f"the scheduler file {path} may be out of date: {error}") from None
    if content.get("id") not in (None, client.scheduler_info()["id"]):
        client.close()
        raise BackendError(
            f"the scheduler file {path} is out of date: another scheduler now listens at "
            f"{content['address']}"
        )
    return client


def grow_trees_on(
    client: object,
    sources: Iterator[CountSource],
    total: int | None,
    rules: Rules,
    hardware: Hardware,
    advance: Advance,
    refine_at: Sequence[int],
) -> Generator[Finished, None, None]:
    """Each source with its finished member, in any order. Closing this stops the work."""
    if not isinstance(client, distributed.Client):
        raise InputError(f"client must be a distributed.Client, not a {type(client).__name__}")
    if client.status != "running":
        raise BackendError(f"the Dask client is {client.status}")
    if (first := next(sources, None)) is None:  # the checkpoint has all, so await no worker
        return
    # Dask runs one task per worker thread, so a task of one thread fills a worker's share.
    hardware = Hardware(hardware.backend, hardware.threads or 1, hardware.devices)
    plugin = f"bace-gpu-{secrets.token_hex(8)}"
    batch = _RemoteBatch(client, Task(plugin, rules, hardware, tuple(refine_at), {}))
    try:
        if isinstance(first, ReplicateSource):
            client.register_plugin(_BootstrapPlugin(first.draws), name=plugin)
        for finished in batch.results(itertools.chain([first], sources), total):
            advance(1)
            yield finished
    except _CLUSTER_FAULTS as error:
        raise BackendError(f"the Dask cluster gave up on this batch: {error}") from error
    finally:
        if client.status == "running":
            with suppress(OSError, ValueError):  # the scheduler may be what failed
                client.cancel(list(batch.running))
                if isinstance(first, ReplicateSource):
                    client.unregister_worker_plugin(plugin)


class _BootstrapPlugin(distributed.WorkerPlugin):
    """The data to resample. The scheduler hands it once to each worker, also to late ones."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws


class _RemoteBatch:
    """The tasks of one batch, from their submission to their replies."""

    def __init__(self, client: distributed.Client, empty_task: Task) -> None:
        self._client, self._empty_task, self._workers = client, empty_task, WorkerWatch(client)
        self.running: dict[distributed.Future, list[CountSource]] = {}
        self._ended: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
        self._warn_once = functools.cache(warn)

    def results(self, sources: Iterator[CountSource], total: int | None) -> Iterator[Finished]:
        # The first reply decides the size of the tasks. An empty task is submitted before any
        # wait for workers, because an adaptive cluster starts them only for tasks.
        self._submit([])
        while (future := self._next_ended()) is None:
            self._workers.look([])
        del self.running[future]
        first, workers = self._reply(future), self._workers
        splitter = TaskSplitter(sources, total, len(self._empty_task.refine_at), first.has_gpu)
        splitter.rooms[first.worker] = first.room
        while True:
            sizes = {future.key: len(task) for future, task in self.running.items()}
            if suspects := workers.look(sizes):
                self._shrink(splitter, max(map(sizes.__getitem__, suspects)), "a worker died")
            while len(self.running) <= 2 * sum(workers.threads.values()) and (
                task := splitter.next_task(workers.threads)
            ):
                self._submit(task)
            if not self.running:
                return
            if (future := self._next_ended()) is not None:
                yield from self._collect(future, splitter)

    def _submit(self, task: list[CountSource]) -> None:
        counts = {s.index: None if isinstance(s, ReplicateSource) else s.counts() for s in task}
        future = self._client.submit(run_task, replace(self._empty_task, counts=counts), pure=False)
        self.running[future] = task
        future.add_done_callback(self._ended.put)

    def _next_ended(self) -> distributed.Future | None:
        with suppress(queue.Empty):
            if (future := self._ended.get(timeout=_SECONDS_PER_TRY)) in self.running:
                return future
        return None

    def _collect(self, future: distributed.Future, splitter: TaskSplitter) -> Iterator[Finished]:
        task = self.running.pop(future)
        try:
            reply = self._reply(future)
        except (distributed.KilledWorker, MemoryError) as error:
            what = "ran out of memory" if isinstance(error, MemoryError) else "died"
            if len(task) == 1:
                raise BackendError(
                    f"the Dask cluster gave up on this batch: workers {what} on {task[0].name} "
                    "alone; give each more memory (dask worker --memory-limit)"
                ) from error
            splitter.to_repeat += task
            self._shrink(splitter, len(task), f"a worker {what}")
            return
        splitter.rooms[reply.worker] = reply.room
        for source, member in zip(task, reply.members, strict=True):
            if isinstance(source, ReplicateSource) and not source.gave(member, reply.numpy_version):
                self._warn_once(
                    f"a Dask worker's NumPy {reply.numpy_version} draws some replicates otherwise "
                    f"than NumPy {np.__version__} here; those are drawn here and grown again. "
                    "Install one version everywhere to save that time"
                )
                splitter.to_repeat.append(source.held())
            else:
                yield source, member

    def _shrink(self, splitter: TaskSplitter, fatal: int, cause: str) -> None:
        """Dask would hand the same task to the next worker, and those behind it are as large."""
        most = splitter.shrink(fatal)
        large = [f for f, task in self.running.items() if len(task) > most and not f.done()]
        self._client.cancel(large)
        for future in large:
            splitter.to_repeat += self.running.pop(future)
        if fatal > 1:
            self._warn_once(f"{cause}; the Dask tasks now hold at most {plural(most, 'model')}")

    def _reply(self, future: distributed.Future) -> Reply:
        reply = future.result()
        if reply.version != __version__:
            raise BackendError(
                f"the Dask worker {reply.worker} has bace-gpu {reply.version}, and this is "
                f"{__version__}; install one version everywhere"
            )
        for message in reply.warnings:
            self._warn_once(f"on a Dask worker: {message}")
        return reply
