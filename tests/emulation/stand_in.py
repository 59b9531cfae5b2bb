"""The few parts of CuPy that the engine uses, as strict as a device and in places stricter."""

import threading
import time
import weakref
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace

import numpy as np

from .build import Program

MAX_THREADS = 512  # the kernels' launch bound
MAX_SHARED_BYTES = 48 * 1024


class OutOfMemoryError(MemoryError):
    pass


@dataclass(eq=False)
class Card:
    """An emulated GPU, with what tests want to know of its use."""

    memory: int = 2**31
    hidden: int = 0  # memory that is reported free, but that another program takes first
    processors: int = 2
    used: int = 0
    pooled: int = 0  # released by the program, but not given back to the driver
    peak: int = 0
    refusals: int = 0
    transfers: int = 0  # from the device to the host
    uploaded: int = 0  # bytes
    downloaded: int = 0
    launches: list = field(default_factory=list)  # kernel, grid, block and shared bytes
    before_launch: object = None
    clock: object = time.perf_counter  # its own, which events read
    is_busy: bool = False  # since a launch, no thread has slept until the device was done
    spins: int = 0  # waits that would keep a core busy

    def wait(self, sleeping):
        self.spins += self.is_busy and not sleeping
        self.is_busy = False

    def free(self):
        return max(0, self.memory - self.used - self.pooled)

    def release(self, size):
        self.used -= size
        self.pooled += size

    def empty_pool(self):
        self.pooled = 0


class DeviceArray:
    def __init__(self, cupy, card, memory, owner=None):
        self._cupy, self._card, self._memory, self._owner = cupy, card, memory, owner

    def __array__(self, *args, **kwargs):
        raise TypeError("a device array does not convert to NumPy implicitly; use .get()")

    def __getitem__(self, index):
        assert isinstance(index, slice)
        assert index.step is None
        assert 0 <= index.start <= index.stop <= len(self._memory)
        return DeviceArray(self._cupy, self._card, self._memory[index], self)

    def get(self):
        self._card.wait(sleeping=False)
        self._card.transfers += 1
        self._card.downloaded += self._memory.nbytes
        return self.on_current_device().copy()

    def set(self, arr):
        if type(arr) is not np.ndarray or arr.dtype != self._memory.dtype:
            raise TypeError(f"cannot set a {self._memory.dtype} array from {arr!r}")
        if arr.shape != self._memory.shape:
            raise ValueError("shape mismatch")
        self._card.wait(sleeping=False)
        self._card.uploaded += arr.nbytes
        self.on_current_device()[...] = arr

    def on_current_device(self):
        assert self._card is self._cupy.card(), "this array is on another device"
        return self._memory


class Kernel:
    def __init__(self, cupy, program, index, name):
        self._cupy, self._card = cupy, cupy.card()
        self._program, self._index, self._name = program, index, name

    def __call__(self, grid, block, args, *, shared_mem=0):
        assert self._card is self._cupy.card(), "this kernel was loaded for another device"
        assert all(type(part) is tuple for part in (grid, block, args))
        assert all(type(size) is int for size in (*grid, *block, shared_mem))
        (x, y), (threads,) = (*grid, 1)[:2], block
        assert 1 <= x < 2**31
        assert 1 <= y < 2**16
        assert threads in range(32, MAX_THREADS + 1, 32)
        assert 0 <= shared_mem <= MAX_SHARED_BYTES
        given = [self._type_name(argument) for argument in args]
        if given != self._program.signature(self._index):
            raise TypeError(
                f"{self._name} takes {self._program.signature(self._index)}, not {given}"
            )
        self._card.launches.append((self._name, grid, block, shared_mem))
        self._card.is_busy = True
        if self._card.before_launch:
            self._card.before_launch(self._name)
        values = [a.on_current_device() if isinstance(a, DeviceArray) else a for a in args]
        self._program.launch(self._index, (x, y, threads, shared_mem), values)

    @staticmethod
    def _type_name(argument):
        if isinstance(argument, DeviceArray):
            return argument._memory.dtype.str[1:] + "*"
        return (
            argument.dtype.str[1:] if isinstance(argument, np.generic) else type(argument).__name__
        )


class Module:
    def __init__(self, cupy, code, names):
        self._cupy, self._names = cupy, list(names)
        self._program = Program(cupy.edit(code), self._names, cupy.sanitizer)

    def get_function(self, name):
        return Kernel(self._cupy, self._program, self._names.index(name), name)


class Selection:
    def __init__(self, current, index):
        self._current, self._index = current, index

    def use(self):
        self._current.index = self._index


class Event:
    """Launches end before they return here, so an event happens when it is recorded."""

    def __init__(self, cupy, block=False, disable_timing=False):
        self._cupy, self._card, self._block = cupy, cupy.card(), block
        self._is_timed, self.seconds, self.waited_for = not disable_timing, None, False

    def record(self):
        assert self._card is self._cupy.card(), "this event was made for another device"
        self.seconds, self.waited_for = self._card.clock() if self._is_timed else None, False

    def synchronize(self):
        self._card.wait(sleeping=self._block)
        self.waited_for = True


def get_elapsed_time(start_event, end_event):
    assert end_event.waited_for, "cudaErrorNotReady"
    return 1000 * (end_event.seconds - start_event.seconds)


class StandIn:
    """Goes into `sys.modules` as "cupy". `edit` may damage the kernel text on purpose."""

    __version__ = "stand-in"

    def __init__(self, *cards, sanitizer=None, edit=lambda code: code):
        self.cards, self.sanitizer, self.edit = cards, sanitizer, edit
        self._current = threading.local()
        self.cuda = SimpleNamespace(
            Device=lambda device: Selection(self._current, range(len(cards))[device]),
            Event=partial(Event, self),
            get_elapsed_time=get_elapsed_time,
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
            runtime=SimpleNamespace(
                getDeviceCount=lambda: len(cards),
                getDeviceProperties=self._properties,
                memGetInfo=lambda: (self.card().free(), self.card().memory),
                driverGetVersion=lambda: 0,
                runtimeGetVersion=lambda: 0,
            ),
        )

    def card(self):
        """There is no default, so a thread that forgets to select its device fails."""
        return self.cards[self._current.index]

    def empty(self, shape, dtype):
        memory, card = np.empty(shape, dtype), self.card()
        memory.view(np.uint8)[...] = 0xA5
        size = -(-memory.nbytes // 512) * 512  # as CuPy's pool rounds
        if card.used + size > card.memory - card.hidden:
            card.refusals += 1
            raise OutOfMemoryError(f"out of memory allocating {size} bytes")
        card.used += size
        card.peak = max(card.peak, card.used)
        array = DeviceArray(self, card, memory)
        weakref.finalize(array, card.release, size)
        return array

    def zeros(self, shape, dtype):
        array = self.empty(shape, dtype)
        array._memory[...] = 0
        return array

    def get_default_memory_pool(self):
        return SimpleNamespace(free_all_blocks=lambda: self.card().empty_pool())

    def RawModule(self, *, code, options, name_expressions):
        assert type(options) is tuple
        return Module(self, code, name_expressions)

    def _properties(self, device):
        card = self.cards[device]
        return {
            "name": b"Emulated GPU",
            "major": 0,
            "minor": 0,
            "multiProcessorCount": card.processors,
            "totalGlobalMem": card.memory,
        }
