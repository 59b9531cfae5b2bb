"""Cutting a batch into parts, which the devices take from one queue."""

import math
import queue
import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing

from ..._base.machine import free_memory
from ..._base.threads import map_ahead
from .. import Advance, Engine, Loader, Merges, Stop
from .batch import BLOCKS_PER_PROCESSOR, Tuning
from .devices import USABLE_SHARE, Device, open_devices
from .plan import Upload, prepare


def open_engine(
    wanted: Sequence[int] | None, threads: int, n_models: int | None, tuning: Tuning | None = None
) -> Engine:
    """An engine on tested devices; `threads` prepare the models on the host."""
    devices = open_devices(wanted)

    def run(
        loaders: Iterable[Loader], stop: Stop, advance: Advance
    ) -> Generator[Merges, None, None]:
        cancelled = threading.Event()
        idle: queue.SimpleQueue[Device] = queue.SimpleQueue()
        for device in devices:
            idle.put(device)

        def solve(part: list[Upload]) -> list[Merges]:
            device = idle.get()
            try:
                return device.solve(part, stop, tuning or Tuning(), cancelled.is_set, advance)
            finally:
                idle.put(device)

        uploads = map_ahead(lambda load: prepare(load(), stop), loaders, threads)
        # One part more than there are devices is under way, so the host works while they do.
        parts = map_ahead(solve, _parts(uploads, devices, n_models), len(devices), len(devices))
        with closing(uploads), closing(parts):
            try:
                for part in parts:
                    yield from part
            finally:
                cancelled.set()

    return run


def _parts(
    uploads: Iterable[Upload], devices: list[Device], n_models: int | None
) -> Iterator[list[Upload]]:
    """Enough models to fill a device's processors, within its memory and the host's."""
    most = BLOCKS_PER_PROCESSOR * max(device.processors for device in devices)
    if n_models:  # parts of equal size, and as many for each device
        rounds = math.ceil(n_models / (most * len(devices)))
        most = math.ceil(n_models / (rounds * len(devices)))
    device_room = USABLE_SHARE * max(
        device.memory for device in devices
    )  # each cuts to what is free
    host_room = free_memory() / (2 * (len(devices) + 2))
    part: list[Upload] = []
    on_device = on_host = 0
    for upload in uploads:
        size = min(upload.device_bytes(dense) for dense in (True, False))
        if part and (on_device + size > device_room or on_host > host_room):
            yield part
            part, on_device, on_host = [], 0, 0
        part.append(upload)
        on_device, on_host = (
            on_device + size,
            on_host + upload.targets.nbytes + upload.amounts.nbytes,
        )
        if len(part) == most:
            yield part
            part, on_device, on_host = [], 0, 0
    if part:
        yield part
