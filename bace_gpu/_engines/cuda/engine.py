"""What a batch can ask of a GPU: its members' trees, and sums over its replicates' counts."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from ..._base.machine import free_memory
from ..._data.bootstrap import Draws, Sampler
from ..._data.counts import Floats
from ..._data.trim import Kept
from .. import Advance, Stop
from .device import USABLE_SHARE, Device, Plan, Solved
from .devices import open_devices
from .drawing import Inputs, input_words, random_inputs
from .merging import BLOCKS_PER_PROCESSOR, Cancelled, Options, Tuning, never, stop_if
from .resampling import Lumper, Projector, Resampler
from .uploads import Upload, prefers_dense


class Gpu:
    """Several threads may call it at once: one works on the host while another has the device."""

    def __init__(self, device: Device, tuning: Tuning, host_room: float) -> None:
        self.index = device.index
        self.capacity = BLOCKS_PER_PROCESSOR * device.processors  # models that fill it
        self.host_room = host_room  # bytes, for what one call holds ready
        self._device, self._tuning = device, tuning
        self._resident: dict[Sampler, Resampler] = {}  # the one bootstrap that is on the device

    def solve(
        self,
        uploads: Iterable[Upload],
        stop: Stop,
        cancelled: Cancelled,
        advance: Advance,
        levels: Sequence[int] = (),
    ) -> list[Solved]:
        """Merge models that the host has prepared, and refine `levels`."""
        options, results = Options(stop, self._tuning, cancelled, advance, levels), []
        for group in self._groups(uploads, cancelled):
            results += self._device.solve(group, options)
        return results

    def solve_replicates(
        self,
        draws: Draws,
        indices: Sequence[int],
        keep_all: bool,
        stop: Stop,
        cancelled: Cancelled,
        advance: Advance,
        levels: Sequence[int] = (),
    ) -> list[tuple[Kept, Solved]]:
        """The same if the device `can_draw`. Each keeps its heaviest component, or all of them."""
        options, results = Options(stop, self._tuning, cancelled, advance, levels), []
        for inputs in self._inputs(draws, indices):
            with self._device.exclusively(more_to_come=True):
                stop_if(cancelled)
                if draws.sampler not in self._resident:
                    self._resident = {draws.sampler: Resampler(self._device.kernels, draws.sampler)}
                plan = partial(self._plan, inputs, keep_all, options)
                results += self._device.in_sub_batches(len(inputs), plan, cancelled)
        return results

    def projecting(
        self, draws: Draws, indices: Sequence[int]
    ) -> Callable[[Floats, Floats, Cancelled], list[Floats]]:
        """A function for each replicate's `left.T @ counts @ right`, over the states that occur."""
        all_inputs: Callable[[], Iterable[Inputs]] = partial(self._inputs, draws, indices)
        if 8 * input_words(draws.sampler) * len(indices) <= self.host_room:
            all_inputs = cache(lambda: list(self._inputs(draws, indices)))  # for the next call

        def run(left: Floats, right: Floats, cancelled: Cancelled) -> list[Floats]:
            projector, results = Projector(self._device.kernels, draws.sampler, left, right), []
            for inputs in all_inputs():
                plan = partial(projector.plan, inputs)
                results += self._device.in_sub_batches(len(inputs), plan, cancelled)
            return results

        def project(left: Floats, right: Floats, cancelled: Cancelled) -> list[Floats]:
            with self._device.exclusively():
                return run(left, right, cancelled)  # whose arrays are freed as it returns

        return project

    def lumping(self, draws: Draws) -> Callable[[Sequence[int], NDArray[np.uint8], int], Floats]:
        """A function from replicates, their states' groups and how many, to lumped counts."""
        lumper = cache(lambda: Lumper(self._device.kernels, draws.sampler))

        def lump(indices: Sequence[int], groups: NDArray[np.uint8], n_groups: int) -> Floats:
            results: list[Floats] = []
            for inputs in self._inputs(draws, indices):
                with self._device.exclusively(more_to_come=True):
                    plan = partial(lumper().plan, inputs, groups[len(results) :], n_groups)
                    results += self._device.in_sub_batches(len(inputs), plan, never)
            return np.array(results)

        return lump

    def release(self) -> None:
        """Take the bootstrap's data off the device."""
        with self._device.exclusively():
            self._resident = {}

    def _inputs(self, draws: Draws, indices: Sequence[int]) -> Iterator[Inputs]:
        """Of as many replicates at a time as fill the device and fit the host's room."""
        most = int(max(1, min(self.capacity, self.host_room / (16 * input_words(draws.sampler)))))
        for first in range(0, len(indices), most):
            yield random_inputs(draws, indices[first : first + most])

    def _plan(
        self, inputs: Inputs, keep_all: bool, options: Options, offered: slice, usable: float
    ) -> Plan[tuple[Kept, Solved]]:
        (resampler,) = self._resident.values()
        dense = prefers_dense([resampler.size], usable / len(inputs[offered]), self._tuning.dense)

        def run(chosen: slice) -> Iterable[tuple[Kept, Solved]]:
            rows, kept = resampler.make(inputs[chosen], keep_all, options.stop.min_states)
            return zip(kept, self._device.merge(rows, dense, options), strict=True)

        return Plan(resampler.n, resampler.bytes_for(dense, options.levels), run)

    def _groups(self, uploads: Iterable[Upload], cancelled: Cancelled) -> Iterator[list[Upload]]:
        """Lists of models that fit the host's room, and would fit the device if it were empty."""
        group: list[Upload] = []
        on_device = on_host = 0
        for upload in uploads:
            stop_if(cancelled)
            size = min(upload.device_bytes(dense) for dense in (True, False))
            too_large = on_device + size > USABLE_SHARE * self._device.memory
            if group and (too_large or on_host > self.host_room):
                yield group
                group, on_device, on_host = [], 0, 0
            group.append(upload)
            on_device, on_host = on_device + size, on_host + upload.rows_bytes
        yield group


def open_engine(
    wanted: Sequence[int] | None, cancelled: Cancelled = never, tuning: Tuning | None = None
) -> list[Gpu]:
    """Tested devices: those asked for, all of which must work; or else all that do."""
    devices = open_devices(wanted, cancelled)
    # Half of the free memory, for six shares: each device has two sub-batches as matrices, the
    # same two as uploads, and two that await refinement.
    host_room = free_memory() / (12 * len(devices))
    return [Gpu(device, tuning or Tuning(), host_room) for device in devices]
