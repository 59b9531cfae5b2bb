"""Spreading a batch over the workers of a Dask cluster."""

import itertools
import json
import os
import queue
import secrets
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path

import numpy as np

from .._base.errors import BackendError, InputError, plural, warn
from .._base.files import as_path
from .._base.settings import Hardware, Rules
from .._base.version import __version__
from .._data.bootstrap import Draws
from .._engines import Advance
from .._trees.origin import grew_from
from .._trees.tree import Member, Tree
from .sources import CountSource
from .task_sizes import Piece, TaskSplitter
from .tasks import Order, Parcel, Reply, Value, grow, survey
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
        return (
            _connect_by_file(as_path(scheduler)) if _is_file_name(scheduler) else _reach(scheduler)
        )
    if scheduler_file and scheduler is None:
        return _connect_by_file(as_path(scheduler_file))
    raise InputError("give either --scheduler or --scheduler-file")


def _is_file_name(value: str) -> bool:
    if "://" in value:
        return False
    return os.path.isfile(value) or os.sep in value or value.endswith(".json")


def _reach(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(f"cannot reach the Dask scheduler at {address}: {error}") from None


def _connect_by_file(path: Path) -> distributed.Client:
    """Dask's own way waits for ever, and believes a file that a killed scheduler left behind."""
    start, told = time.monotonic(), False
    while True:
        try:
            return _named_in(path)
        except BackendError as error:
            waited = time.monotonic() - start
            if waited >= _SECONDS_FOR_FILE:
                raise BackendError(f"{error}; gave up after {_SECONDS_FOR_FILE:g} s") from None
            if waited >= SECONDS_TO_NOTICE and not told:
                told = True
                warn(f"{error}; waiting up to {_SECONDS_FOR_FILE:g} s for a scheduler to write it")
        time.sleep(_SECONDS_PER_TRY)


def _named_in(path: Path) -> distributed.Client:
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
    n_sources: int | None,
    draws: Draws | None,
    rules: Rules,
    hardware: Hardware,
    advance: Advance,
    refine_at: Sequence[int],
) -> Generator[tuple[CountSource, Member], None, None]:
    """Each source with its tree and its refined levels, in the order they finish."""
    if not isinstance(client, distributed.Client):
        raise InputError(f"client must be a distributed.Client, not a {type(client).__name__}")
    if client.status != "running":
        raise BackendError(f"the Dask client is {client.status}")
    if (first_source := next(sources, None)) is None:  # the checkpoint has all, so await no worker
        return
    sources = itertools.chain([first_source], sources)
    # Dask runs one task per worker thread, so a task of one thread fills a worker's share.
    hardware = Hardware(hardware.backend, hardware.threads or 1, hardware.devices)
    order = Order(f"bace-gpu-{secrets.token_hex(8)}", rules, hardware, tuple(refine_at))
    run = _Run(client, order, draws)
    try:
        if draws is not None:
            client.register_plugin(_Source(draws), name=order.plugin)
        first = run.survey()
        splitter = TaskSplitter(sources, n_sources, draws, len(refine_at), gpu=first.value)
        splitter.note_room(first.worker, first.room)
        for result in run.results(splitter):
            advance(1)
            yield result
    except _CLUSTER_FAULTS as error:
        raise BackendError(f"the Dask cluster gave up on this batch: {error}") from error
    finally:
        if client.status == "running":
            with suppress(OSError, ValueError):  # the scheduler may be what failed
                client.cancel(list(run.running))
                if draws is not None:
                    client.unregister_worker_plugin(order.plugin)


class _Source(distributed.WorkerPlugin):
    """The data to resample. The scheduler hands it once to each worker, also to late ones."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws


class _Run:
    """The tasks of one batch, from their submission to their replies."""

    def __init__(self, client: distributed.Client, order: Order, draws: Draws | None) -> None:
        self._client, self._order, self._draws = client, order, draws
        self._worker_watch = WorkerWatch(client)
        self.running: dict[distributed.Future, list[Piece]] = {}
        self._ended: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
        self._said: set[str] = set()

    def survey(self) -> Reply[bool]:
        # The task comes before the wait, because an adaptive cluster starts workers for tasks.
        future = self._submit(survey, [])
        while True:
            self._worker_watch.look([])
            if self._next_ended() is not None:
                del self.running[future]
                return self._heard(future.result())

    def results(self, splitter: TaskSplitter) -> Iterator[tuple[CountSource, Member]]:
        while True:
            sizes = {future.key: len(task) for future, task in self.running.items()}
            if suspects := self._worker_watch.look(sizes):
                self._shrink(splitter, max(map(sizes.__getitem__, suspects)), "a worker died")
            while len(self.running) <= 2 * self._worker_watch.slots and (
                task := splitter.cut(self._worker_watch.threads)
            ):
                self._submit(grow, task)
            if not self.running:
                return
            if (future := self._next_ended()) is not None:
                yield from self._collect(future, splitter)

    def _submit(
        self, function: Callable[[Parcel], object], task: list[Piece]
    ) -> distributed.Future:
        parcel = Parcel(self._order, {piece.place: piece.counts for piece in task})
        future = self._client.submit(function, parcel, pure=False)
        self.running[future] = task
        future.add_done_callback(self._ended.put)
        return future

    def _next_ended(self) -> distributed.Future | None:
        with suppress(queue.Empty):
            if (future := self._ended.get(timeout=_SECONDS_PER_TRY)) in self.running:
                return future
        return None

    def _collect(
        self, future: distributed.Future, splitter: TaskSplitter
    ) -> Iterator[tuple[CountSource, Member]]:
        task = self.running.pop(future)
        try:
            reply = self._heard(future.result())
        except (distributed.KilledWorker, MemoryError) as error:
            what = "ran out of memory" if isinstance(error, MemoryError) else "died"
            if len(task) == 1:
                raise BackendError(
                    f"the Dask cluster gave up on this batch: workers {what} on "
                    f"{task[0].source.name} alone; give each more memory "
                    "(dask worker --memory-limit)"
                ) from error
            splitter.put_back(task)
            self._shrink(splitter, len(task), f"a worker {what}")
            return
        splitter.note_room(reply.worker, reply.room)
        for piece, grown in zip(task, reply.value, strict=True):
            if self._is_ours(piece, grown.tree, reply.numpy_version):
                yield piece.source, grown
            else:
                splitter.put_back([Piece(piece.source, piece.source.counts())])

    def _is_ours(self, piece: Piece, tree: Tree, numpy_version: str) -> bool:
        """Whether the worker grew this tree from the counts that this process has."""
        if self._draws is None or piece.counts is not None or numpy_version == np.__version__:
            return True
        if grew_from(tree, self._draws.counts_among(piece.place, tree.states)):
            return True
        self._say(
            f"a Dask worker's NumPy {numpy_version} draws some replicates otherwise than NumPy "
            f"{np.__version__} here; those are drawn here and grown again. Install one version "
            "everywhere to save that time"
        )
        return False

    def _shrink(self, splitter: TaskSplitter, fatal: int, cause: str) -> None:
        """Dask would hand the same task to the next worker, and those behind it are as large."""
        most = splitter.shrink(fatal)
        large = [f for f, task in self.running.items() if len(task) > most and not f.done()]
        self._client.cancel(large)
        for future in large:
            splitter.put_back(self.running.pop(future))
        if fatal > 1:
            self._say(f"{cause}; the Dask tasks now hold at most {plural(most, 'model')}")

    def _heard(self, reply: Reply[Value]) -> Reply[Value]:
        if reply.version != __version__:
            raise BackendError(
                f"the Dask worker {reply.worker} has bace-gpu {reply.version}, and this is "
                f"{__version__}; install one version everywhere"
            )
        for message in reply.warnings:
            self._say(f"on a Dask worker: {message}")
        return reply

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(message)
