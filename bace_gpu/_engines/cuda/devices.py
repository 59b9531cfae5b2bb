"""Opening the GPUs, each of which is tested once in a process."""

import functools
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..._base.errors import BackendError, warn
from ..._base.threads import map_ahead
from .device import Device
from .discovery import count_devices
from .merging import Cancelled, never
from .rows import Cupy
from .self_test import fault_of
from .timing import KernelTimer

_verdicts: dict[tuple[Cupy, int], Device | str] = {}
_testing = threading.Lock()


def open_devices(wanted: Sequence[int] | None, cancelled: Cancelled = never) -> list[Device]:
    """Those asked for, all of which must work; or else all that do."""
    cupy, count = count_devices()
    if wanted is not None and max(wanted) >= count:
        raise BackendError(
            f"there is no GPU {max(wanted)}: the visible devices are {list(range(count))}"
        )
    indices = range(count) if wanted is None else wanted
    outcomes = list(map_ahead(functools.partial(_tested, cupy, cancelled), indices, threads=1))
    working = [outcome for outcome in outcomes if isinstance(outcome, Device)]
    faults = "; ".join(outcome for outcome in outcomes if isinstance(outcome, str))
    if faults and (wanted is not None or not working):
        raise BackendError(faults)
    if faults:
        warn(f"going on with the other GPUs, because {faults}")
    return working


def devices_are_open() -> bool:
    """Whether this process has already paid for opening a GPU that works."""
    return any(
        cupy is sys.modules.get("cupy") and isinstance(verdict, Device)
        for (cupy, _), verdict in _verdicts.copy().items()
    )


@contextmanager
def timing_kernels() -> Iterator[dict[int, KernelTimer]]:
    """Time the kernels of every working GPU, by its number."""
    timers = {device.index: device.timer for device in open_devices(None)}
    for timer in timers.values():
        timer.on, timer.seconds = True, 0.0
    try:
        yield timers
    finally:
        for timer in timers.values():
            timer.on = False


def _tested(cupy: Cupy, cancelled: Cancelled, index: int) -> Device | str:
    """The device, or why it gives wrong results."""
    with _testing:
        if (cupy, index) not in _verdicts:
            try:
                device = Device(cupy, index, cancelled)
                _verdicts[cupy, index] = fault_of(device, cancelled) or device
            except BackendError as error:
                return str(error)  # not remembered: a busy or full device may recover
        return _verdicts[cupy, index]
