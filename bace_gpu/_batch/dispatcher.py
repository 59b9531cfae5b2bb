"""Cores and devices that take the sources of a batch from one queue.

The caller's thread hands out all work and takes in all results, so nothing here needs a lock. It
does no other work, and so answers Ctrl-C at once.
"""

import itertools
import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from functools import partial
from typing import Any

from .._base.errors import BackendError, warn
from .._base.settings import Hardware, Rules
from .._engines import Advance, backends
from .._engines.cuda import Gpu, devices_are_open
from .._trees.tree import Member
from .device_check import DeviceCheck
from .solver import Solver
from .sources import CountSource, ReplicateSource
from .used_devices import record_use

# One more of each is handed out than can run, so that none waits for this thread.
_TASKS_PER_CORE = _PARTS_PER_DEVICE = 2
_SECONDS_PER_TASK, _MEMBERS_PER_TASK = 0.25, 16
# Opening a GPU takes a second or more, so `auto` first lets the cores show that more is left.
_SECONDS_TO_JUDGE, _SECONDS_WORTH_OPENING = 0.25, 1.0

# What to do with each task's result, in the order in which the tasks were handed out.
Tasks = dict[Future[Any], Callable[[Any], None]]


def grow_trees(
    sources: Iterable[CountSource],
    n_sources: int | None,
    rules: Rules,
    hardware: Hardware,
    advance: Advance = lambda _: None,
    refine_at: Sequence[int] = (),
) -> Generator[tuple[CountSource, Member], None, None]:
    """Each source with its finished member, in any order. Closing this stops the work."""
    with closing(
        Dispatcher(sources, n_sources, Solver(rules, hardware, refine_at), advance)
    ) as dispatcher:
        yield from dispatcher.results()


class _Post:
    """A device's place in the dispatcher."""

    def __init__(self, gpu: Gpu, trusted: bool) -> None:
        self.gpu, self.trusted, self.n_parts = gpu, trusted, 0  # parts not yet taken in
        self.check: DeviceCheck | None = None
        self.left = threading.Event()
        self.threads = ThreadPoolExecutor(_PARTS_PER_DEVICE, thread_name_prefix="bace_gpu")

    def leave(self, busy: bool) -> None:
        """Waits for the device's memory only if no launch stands in the way."""
        self.left.set()
        released = self.threads.submit(self.gpu.release)
        self.threads.shutdown(wait=False)
        if not busy:
            wait([released])


class _Queue:
    """Jobs are fetched one ahead, to know whether any are left."""

    def __init__(self, sources: Iterable[CountSource], n_sources: int | None) -> None:
        self._sources, self.left = iter(sources), math.inf if n_sources is None else n_sources
        self.next = next(self._sources, None)

    def __bool__(self) -> bool:
        return self.next is not None

    def take(self, most: int = 1, room: float = math.inf) -> list[CountSource]:
        """`room` is for the bytes that the sources hold."""
        sources: list[CountSource] = []
        while self.next is not None and len(sources) < most and (room >= 0 or not sources):
            sources.append(self.next)
            room -= self.next.held_bytes
            self.next = next(self._sources, None)
        self.left -= len(sources)
        return sources


class Dispatcher:
    def __init__(
        self,
        sources: Iterable[CountSource],
        n_sources: int | None,
        solver: Solver,
        advance: Advance,
    ) -> None:
        self._queue, self._solver, self._advance = _Queue(sources, n_sources), solver, advance
        self._cores = ThreadPoolExecutor(solver.threads, thread_name_prefix="bace_gpu")
        self._posts: list[_Post] = []
        self._part_size = 0
        self._may_open = backends.may_use_gpu(solver.hardware, solver.rules.variant)
        self._on_cores: Tasks = {}
        self._on_devices: Tasks = {}
        self._opening: Tasks = {}
        self._ended: queue.SimpleQueue[tuple[Tasks, Future[Any]]] = queue.SimpleQueue()

        self._treeless: set[CountSource] = set()  # taken from the queue, and still without a tree
        self._away: dict[
            CountSource, list[_Post]
        ] = {}  # those of them that only devices were given
        self._unrefined: deque[tuple[CountSource, Member]] = deque()
        self._ready: deque[tuple[CountSource, Member]] = deque()
        self._n_owed, self._n_delivered = 0, 0
        self._start = time.perf_counter()

    def results(self) -> Iterator[tuple[CountSource, Member]]:
        if not self._solver.cores_grow:
            self._may_open = False
            self._enlist(backends.open_gpus(self._solver.hardware))
        # A device that was asked for by number is not passed over in silence.
        named = self._solver.hardware.devices is not None
        while self._queue or self._n_owed or (named and self._opening):
            self._hand_out()
            with suppress(queue.Empty):
                tasks, future = self._ended.get(timeout=_SECONDS_TO_JUDGE)
                if future.exception() is not None:
                    yield from self._wind_up(tasks, future)
                tasks.pop(future)(future.result())
            yield from self._delivered()

    def close(self) -> None:
        self._solver.cancel()
        self._cores.shutdown(wait=False, cancel_futures=True)
        busy = not all(part.done() for part in self._on_devices)
        for post in self._posts:
            post.leave(busy)

    def _delivered(self) -> Iterator[tuple[CountSource, Member]]:
        if self._solver.cores_grow and self._ready:  # else the devices report as they go
            self._advance(len(self._ready))
        while self._ready:
            self._n_owed, self._n_delivered = self._n_owed - 1, self._n_delivered + 1
            yield self._ready.popleft()

    def _wind_up(self, tasks: Tasks, failed: Future[Any]) -> Iterator[tuple[CountSource, Member]]:
        """Earlier tasks go first, so that the error is about the first bad member."""
        for future in list(itertools.takewhile(lambda task: task is not failed, tasks)):
            tasks.pop(future)(future.result())
            yield from self._delivered()

    def _submit(
        self,
        tasks: Tasks,
        threads: ThreadPoolExecutor,
        task: Callable[[], object],
        then: Callable[[Any], None],
    ) -> None:
        future, ended = threads.submit(task), self._ended
        tasks[future] = then
        future.add_done_callback(lambda done: ended.put((tasks, done)))

    def _take(self, most: int = 1, room: float = math.inf) -> list[CountSource]:
        sources = self._queue.take(most, room)
        self._treeless.update(sources)
        self._n_owed += len(sources)
        return sources

    def _hand_out(self) -> None:
        for n_parts in range(_PARTS_PER_DEVICE):  # each gets one before any gets a second
            for post in self._posts:
                # Trees that wait for refinement are not yet in the checkpoint.
                if post.n_parts == n_parts and len(self._unrefined) <= self._part_size:
                    self._feed(post)
        while len(self._on_cores) < _TASKS_PER_CORE * self._solver.threads and self._employ_core():
            pass
        if self._may_open and self._worth_opening():
            self._open()

    def _employ_core(self) -> bool:
        if self._unrefined:
            source, grown = self._unrefined.popleft()
            task = partial(self._solver.refine, source, grown)
            self._submit(self._on_cores, self._cores, task, partial(self._refined, source))
        elif self._solver.cores_grow and self._queue:
            self._grow(self._take(self._task_size()))
        elif self._solver.cores_grow and self._away and len(self._on_cores) < self._solver.threads:
            self._grow([next(reversed(self._away))])  # which its device would come to last
        else:
            return False
        return True

    def _task_size(self) -> int:
        """Replicates take alike, so quick ones go several at a time, until the end is near."""
        if not isinstance(self._queue.next, ReplicateSource):
            return 1
        share = self._queue.left / (2 * _TASKS_PER_CORE * self._solver.threads)
        quick = _SECONDS_PER_TASK / max(self._solver.seconds_per_source, 1e-9)
        return max(1, int(min(_MEMBERS_PER_TASK, share, quick)))

    def _grow(self, sources: list[CountSource]) -> None:
        for source in sources:
            self._away.pop(source, None)
        task = partial(self._solver.grow, sources)
        self._submit(self._on_cores, self._cores, task, partial(self._grown, sources))

    def _grown(self, sources: list[CountSource], results: list[Member]) -> None:
        for source, grown in zip(sources, results, strict=True):
            if source in self._treeless:
                self._treeless.remove(source)
                self._ready.append((source, grown))
            for post in self._posts.copy():
                if post.check is not None and source in post.check.samples:
                    post.check.on_cores[source] = grown
                    self._judge(post, post.check)

    def _refined(self, source: CountSource, grown: Member) -> None:
        self._ready.append((source, grown))

    def _worth_opening(self) -> bool:
        if self._solver.hardware.devices is not None:
            return True
        elapsed = time.perf_counter() - self._start
        left = self._queue.left * elapsed / max(self._n_delivered, 1)
        long = elapsed >= _SECONDS_TO_JUDGE and left >= _SECONDS_WORTH_OPENING
        return bool(self._queue) and (long or devices_are_open())

    def _open(self) -> None:
        self._may_open, thread = False, ThreadPoolExecutor(1, thread_name_prefix="bace_gpu")
        task = partial(backends.open_gpus, self._solver.hardware, self._solver.cancelled)
        self._submit(self._opening, thread, partial(_outcome, task), self._enlist)
        thread.shutdown(wait=False)

    def _enlist(self, gpus: list[Gpu] | BackendError) -> None:
        if isinstance(gpus, BackendError):
            backends.report_fallback(gpus, "the CPU")
            return
        self._posts = [_Post(gpu, trusted=not self._solver.cores_grow) for gpu in gpus]
        self._part_size = max(gpu.capacity for gpu in gpus)
        if 0 < self._queue.left < math.inf:  # parts of equal size, and as many for each device
            rounds = math.ceil(self._queue.left / (self._part_size * len(gpus)))
            self._part_size = math.ceil(self._queue.left / (rounds * len(gpus)))

    def _feed(self, post: _Post) -> None:
        sources = self._take(self._part_size, post.gpu.host_room)
        if not sources and self._solver.cores_grow and post.n_parts == 0:
            others = (source for source, posts in reversed(self._away.items()) if post not in posts)
            sources = list(itertools.islice(others, self._part_size))
        if not sources:
            return
        for source in sources:
            self._away.setdefault(source, []).append(post)
        grow = partial(self._solver.grow_on, post.gpu, sources, post.left.is_set)
        task: Callable[[], object] = partial(grow, self._advance)
        if self._solver.cores_grow:
            task = partial(_outcome, partial(grow, lambda _: None))
        self._submit(self._on_devices, post.threads, task, partial(self._returned, post, sources))
        post.n_parts += 1
        if not post.trusted and post.check is None:
            post.check = DeviceCheck(sources)
            for source in post.check.samples:
                self._grow([source])

    def _returned(
        self, post: _Post, sources: list[CountSource], trees: list[Member] | BackendError
    ) -> None:
        post.n_parts -= 1
        if post not in self._posts:
            return
        if isinstance(trees, BackendError):
            backends.report_fallback(trees, self._drop(post))
        elif post.check is not None:
            post.check.on_device.update(zip(sources, trees, strict=True))
            self._judge(post, post.check)
        else:
            self._accept(post, dict(zip(sources, trees, strict=True)))

    def _judge(self, post: _Post, check: DeviceCheck) -> None:
        if (difference := check.difference()) is not None:
            warn(
                f"using {self._drop(post)}, because GPU {post.gpu.index} and the CPU give "
                f"different {difference}; all of its work is done again. Report the "
                "output of `bace-gpu doctor`"
            )
        elif check.complete():
            post.trusted, post.check = True, None
            self._accept(post, check.on_device)

    def _drop(self, post: _Post) -> str:
        """Its sources stay away, from where the others take them over. Names those others."""
        self._posts.remove(post)
        post.leave(busy=post.n_parts > 0)
        return "the CPU and the other GPUs" if self._posts else "the CPU"

    def _accept(self, post: _Post, trees: dict[CountSource, Member]) -> None:
        record_use(post.gpu, next(iter(trees)))
        for source, grown in trees.items():
            if source in self._treeless:
                self._treeless.remove(source)
                self._away.pop(source, None)
                waiting = self._unrefined if self._solver.levels_left(grown) else self._ready
                waiting.append((source, grown))


def _outcome(task: Callable[[], object]) -> object:
    """Under `auto`, a device's failure is news and not an error, as is its leaving."""
    try:
        return task()
    except (BackendError, CancelledError) as error:
        return error
