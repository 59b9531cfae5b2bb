"""Sharing the members of a batch among cores and GPUs, from one queue.

A core gets a few members at a time, and a GPU a sub-batch of as many as it holds. The caller's
thread hands out all work and takes in all results, so nothing here needs a lock. It does no other
work, and so answers Ctrl-C at once.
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
from .sources import CountSource, Finished, ReplicateSource
from .tree_builder import TreeBuilder
from .used_devices import record_use

_CALLS_AHEAD = 2  # for each core or GPU: one runs and one waits, so that none is ever idle
_SECONDS_PER_CALL, _MEMBERS_PER_CALL = 0.25, 16  # on a core, at most
# Opening a GPU takes a second or more, so `auto` first lets the cores show that more is left.
_SECONDS_TO_ESTIMATE, _SECONDS_WORTH_OPENING = 0.25, 1.0

# Calls on other threads, oldest first, each with the function that takes its result.
Calls = dict[Future[Any], Callable[[Any], None]]


def grow_trees(
    sources: Iterable[CountSource],
    total: int | None,
    rules: Rules,
    hardware: Hardware,
    advance: Advance = lambda _: None,
    refine_at: Sequence[int] = (),
) -> Generator[Finished, None, None]:
    """Each source with its finished member, in any order. Closing this stops the work."""
    builder = TreeBuilder(rules, hardware, refine_at)
    with closing(Dispatcher(_Queue(sources, total), builder, advance)) as dispatcher:
        yield from dispatcher.results()


class _Device:
    """A GPU with the threads that drive it. Its `check` is None once it is trusted."""

    def __init__(self, gpu: Gpu, needs_check: bool) -> None:
        self.gpu, self.check = gpu, DeviceCheck() if needs_check else None
        self.n_running = 0  # sub-batches that have not come back
        self.stopped = threading.Event()
        self.threads = ThreadPoolExecutor(_CALLS_AHEAD, thread_name_prefix="bace_gpu")

    def stop(self, busy: bool) -> None:
        """Free the GPU's memory, and wait for that unless a kernel may still be running."""
        self.stopped.set()
        released = self.threads.submit(self.gpu.release)
        self.threads.shutdown(wait=False)
        if not busy:
            wait([released])


class _Queue:
    """The sources that nobody has taken yet. It fetches one ahead, to know if any are left."""

    def __init__(self, sources: Iterable[CountSource], total: int | None) -> None:
        self._sources, self.left = iter(sources), math.inf if total is None else total
        self.next = next(self._sources, None)

    def take(self, most: int, room: float = math.inf) -> list[CountSource]:
        """`room` is for the bytes that the sources hold."""
        sources: list[CountSource] = []
        while self.next is not None and len(sources) < most and room >= 0:
            sources.append(self.next)
            room -= self.next.held_bytes
            self.next = next(self._sources, None)
        self.left -= len(sources)
        return sources


class Dispatcher:
    def __init__(self, sources: _Queue, builder: TreeBuilder, advance: Advance) -> None:
        self._queue, self._builder, self._advance = sources, builder, advance
        self._cores = ThreadPoolExecutor(builder.threads, thread_name_prefix="bace_gpu")
        self._devices: list[_Device] = []
        self._sub_batch_size = 0
        self._may_open = backends.may_use_gpu(builder.hardware, builder.rules.variant)
        self._on_cores: Calls = {}
        self._on_devices: Calls = {}
        self._opening: Calls = {}
        self._ended: queue.SimpleQueue[tuple[Calls, Future[Any]]] = queue.SimpleQueue()

        self._treeless: set[CountSource] = set()  # taken from the queue, and still without a tree
        self._given_to: dict[CountSource, list[_Device]] = {}  # those of them that no core has
        self._unrefined: deque[Finished] = deque()
        self._ready: deque[Finished] = deque()
        self._n_taken, self._n_delivered = 0, 0
        self._start = time.perf_counter()

    def results(self) -> Iterator[Finished]:
        if not self._builder.uses_cores:
            self._may_open = False
            self._add_devices(backends.open_gpus(self._builder.hardware))
        # If a GPU that the user named cannot be opened, the batch must not end before it says so.
        named = self._builder.hardware.devices is not None
        while self._queue.next or self._n_taken > self._n_delivered or (named and self._opening):
            self._hand_out()
            with suppress(queue.Empty):
                calls, ended = self._ended.get(timeout=_SECONDS_TO_ESTIMATE)
                # After a failure the earlier calls go first, so the error is the first member's.
                while ended in calls:
                    future = next(iter(calls)) if ended.exception() else ended
                    calls.pop(future)(future.result())
                    yield from self._deliver()

    def close(self) -> None:
        self._builder.cancel()
        self._cores.shutdown(wait=False, cancel_futures=True)
        busy = not all(call.done() for call in self._on_devices)
        for device in self._devices:
            device.stop(busy)

    def _deliver(self) -> Iterator[Finished]:
        if self._builder.uses_cores and self._ready:  # or else the GPUs report as they go
            self._advance(len(self._ready))
        while self._ready:
            self._n_delivered += 1
            yield self._ready.popleft()

    def _submit(
        self,
        calls: Calls,
        threads: ThreadPoolExecutor,
        function: Callable[[], object],
        then: Callable[[Any], None],
    ) -> None:
        future, ended = threads.submit(function), self._ended
        calls[future] = then
        future.add_done_callback(lambda done: ended.put((calls, done)))

    def _take(self, most: int, room: float = math.inf) -> list[CountSource]:
        sources = self._queue.take(most, room)
        self._treeless.update(sources)
        self._n_taken += len(sources)
        return sources

    def _hand_out(self) -> None:
        for n_running in range(_CALLS_AHEAD):  # each GPU gets one before any gets a second
            for device in self._devices:
                # Trees that wait for refinement are not yet in the checkpoint, so few may wait.
                if device.n_running == n_running and len(self._unrefined) <= self._sub_batch_size:
                    self._give_to_device(device)
        while len(self._on_cores) < _CALLS_AHEAD * self._builder.threads and self._find_core_work():
            pass
        if self._may_open and self._is_worth_opening():
            self._open_devices()

    def _find_core_work(self) -> bool:
        builder = self._builder
        if self._unrefined:
            refine = partial(builder.refine, *self._unrefined.popleft())
            self._submit(self._on_cores, self._cores, refine, self._ready.append)
        elif builder.uses_cores and self._queue.next:
            self._give_to_core(self._take(self._members_per_call()))
        elif builder.uses_cores and self._given_to and len(self._on_cores) < builder.threads:
            self._give_to_core([next(reversed(self._given_to))])  # its GPU would come to it last
        else:
            return False
        return True

    def _members_per_call(self) -> int:
        """Replicates take equally long, so quick ones go several at a time until near the end."""
        if not isinstance(self._queue.next, ReplicateSource):
            return 1
        share = self._queue.left / (2 * _CALLS_AHEAD * self._builder.threads)
        quick = _SECONDS_PER_CALL / max(self._builder.seconds_per_member, 1e-9)
        return max(1, int(min(_MEMBERS_PER_CALL, share, quick)))

    def _give_to_core(self, sources: list[CountSource]) -> None:
        for source in sources:
            self._given_to.pop(source, None)
        grow = partial(self._builder.grow, sources)
        self._submit(self._on_cores, self._cores, grow, self._back_from_core)

    def _back_from_core(self, members: dict[CountSource, Member]) -> None:
        self._accept(members)
        for device in self._devices.copy():
            if device.check is not None:
                device.check.add_from_cores(members)
                self._review(device, device.check)

    def _is_worth_opening(self) -> bool:
        if self._builder.hardware.devices is not None:
            return True
        elapsed = time.perf_counter() - self._start
        left = self._queue.left * elapsed / max(self._n_delivered, 1)
        long = elapsed >= _SECONDS_TO_ESTIMATE and left >= _SECONDS_WORTH_OPENING
        return self._queue.next is not None and (long or devices_are_open())

    def _open_devices(self) -> None:
        self._may_open, thread = False, ThreadPoolExecutor(1, thread_name_prefix="bace_gpu")
        open_all = partial(backends.open_gpus, self._builder.hardware, self._builder.cancelled)
        self._submit(self._opening, thread, partial(_result_or_error, open_all), self._add_devices)
        thread.shutdown(wait=False)

    def _add_devices(self, gpus: list[Gpu] | BackendError) -> None:
        if isinstance(gpus, BackendError):
            backends.report_fallback(gpus, "the CPU")
            return
        self._devices = [_Device(gpu, needs_check=self._builder.uses_cores) for gpu in gpus]
        self._sub_batch_size = max(gpu.capacity for gpu in gpus)
        if 0 < self._queue.left < math.inf:  # sub-batches of equal size, and as many for each GPU
            rounds = math.ceil(self._queue.left / (self._sub_batch_size * len(gpus)))
            self._sub_batch_size = math.ceil(self._queue.left / (rounds * len(gpus)))

    def _give_to_device(self, device: _Device) -> None:
        sources = self._take(self._sub_batch_size, device.gpu.host_room)
        if not sources and self._builder.uses_cores and device.n_running == 0:
            of_others = (one for one, to in reversed(self._given_to.items()) if device not in to)
            sources = list(itertools.islice(of_others, self._sub_batch_size))
        if not sources:
            return
        for source in sources:
            self._given_to.setdefault(source, []).append(device)
        grow = partial(self._builder.grow_on, device.gpu, sources, device.stopped.is_set)
        call: Callable[[], object] = partial(grow, self._advance)
        if self._builder.uses_cores:
            call = partial(_result_or_error, partial(grow, lambda _: None))
        then = partial(self._back_from_device, device)
        self._submit(self._on_devices, device.threads, call, then)
        device.n_running += 1
        if device.check is not None and not device.check.samples:
            for source in device.check.choose_samples(sources):
                self._give_to_core([source])

    def _back_from_device(
        self, device: _Device, members: dict[CountSource, Member] | BackendError
    ) -> None:
        device.n_running -= 1
        if device not in self._devices:
            return
        if isinstance(members, BackendError):
            backends.report_fallback(members, self._drop(device))
        elif device.check is not None:
            device.check.on_device |= members
            self._review(device, device.check)
        else:
            record_use(device.gpu, next(iter(members)))
            self._accept(members)

    def _review(self, device: _Device, check: DeviceCheck) -> None:
        if (difference := check.difference()) is not None:
            warn(
                f"using {self._drop(device)}, because GPU {device.gpu.index} and the CPU give "
                f"different {difference}; all of its work is done again. Report the "
                "output of `bace-gpu doctor`"
            )
        elif check.is_complete():
            device.check = None
            record_use(device.gpu, check.samples[0])
            self._accept(check.on_device)

    def _drop(self, device: _Device) -> str:
        """Returns who is left. They take over the GPU's members from `_given_to`."""
        self._devices.remove(device)
        device.stop(busy=device.n_running > 0)
        return "the CPU and the other GPUs" if self._devices else "the CPU"

    def _accept(self, members: dict[CountSource, Member]) -> None:
        for source, member in members.items():
            if source in self._treeless:  # or else another core or GPU was quicker
                self._treeless.remove(source)
                self._given_to.pop(source, None)
                waiting = self._unrefined if self._builder.levels_left(member) else self._ready
                waiting.append((source, member))


def _result_or_error(function: Callable[[], object]) -> object:
    """Under `auto`, the batch goes on without a GPU that fails or has been stopped."""
    try:
        return function()
    except (BackendError, CancelledError) as error:
        return error
