"""A GPU at work on one batch."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from ..._base.machine import free_memory
from ..._data.bootstrap import Draws, Sampler
from ..._data.counts import Floats
from ..._data.trim import Kept
from .. import Advance, Stop
from .batch import BLOCKS_PER_PROCESSOR, Cancelled, Tuning, stop_if
from .device import USABLE_SHARE, Device, Merging, Portion, Solved, never
from .devices import open_devices
from .drawing import Chance, chance_of, chance_words
from .plan import Upload, choose_instance
from .program import Instance
from .resampling import Lumper, Projector, Resampler

_MULTIPLICATIONS_PER_LAUNCH = 1 << 33  # a tenth of a second in a small card's double precision

Projecting = Callable[[Floats, Floats, Cancelled], list[Floats]]


class Gpu:
    """Several threads may call it at once: one works on the host while another has the device."""

    def __init__(self, device: Device, tuning: Tuning, host_room: float) -> None:
        self.index = device.index
        self.capacity = BLOCKS_PER_PROCESSOR * device.processors  # models that fill it
        self.host_room = host_room  # bytes, for what one call holds ready
        self._device, self._tuning = device, tuning
        self._resident: tuple[Sampler, Resampler] | None = None

    def solve(
        self,
        uploads: Iterable[Upload],
        stop: Stop,
        cancelled: Cancelled,
        advance: Advance,
        levels: Sequence[int] = (),
    ) -> list[Solved]:
        """For models that the host has prepared. `levels` are to be refined."""
        merging, results = Merging(stop, self._tuning, cancelled, advance, levels), []
        for group in self._groups(uploads, cancelled):
            results += self._device.solve(group, merging)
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
        """For a sampler that `can_draw`. Each keeps its heaviest connected piece, or all."""
        merging, results = Merging(stop, self._tuning, cancelled, advance, levels), []
        for chance in self._chances(draws, indices):
            with self._device.turn(more_to_come=True):
                stop_if(cancelled)
                if self._resident is None or self._resident[0] is not draws.sampler:
                    self._resident = draws.sampler, Resampler(self._device.launcher, draws.sampler)
                plan = partial(self._replicates, chance, keep_all, merging)
                results += self._device.in_portions(len(chance), plan, cancelled)
        return results

    def projecting(self, draws: Draws, indices: Sequence[int]) -> Projecting:
        """`left.T @ counts @ right` for each replicate, over the states that occur in the data."""
        chances: Callable[[], Iterable[Chance]] = partial(self._chances, draws, indices)
        if 8 * chance_words(draws.sampler) * len(indices) <= self.host_room:
            chances = cache(lambda: list(self._chances(draws, indices)))  # for next time

        def run(left: Floats, right: Floats, cancelled: Cancelled) -> list[Floats]:
            projector, results = Projector(self._device.launcher, draws.sampler, left, right), []
            for chance in chances():
                plan = partial(_projections, projector, len(left), chance)
                results += self._device.in_portions(len(chance), plan, cancelled)
            return results

        def project(left: Floats, right: Floats, cancelled: Cancelled) -> list[Floats]:
            with self._device.turn():
                return run(left, right, cancelled)

        return project

    def lumping(self, draws: Draws) -> Callable[[Sequence[int], NDArray[np.uint8], int], Floats]:
        """The function from replicates, their groups and the number of groups to lumped counts."""
        lumper = cache(lambda: Lumper(self._device.launcher, draws.sampler))

        def lump(indices: Sequence[int], groups: NDArray[np.uint8], n_groups: int) -> Floats:
            results: list[Floats] = []
            for chance in self._chances(draws, indices):
                with self._device.turn(more_to_come=True):
                    plan = partial(_lumped, lumper(), chance, groups[len(results) :], n_groups)
                    results += self._device.in_portions(len(chance), plan, never)
            return np.array(results)

        return lump

    def release(self) -> None:
        """Take the data off the device."""
        with self._device.turn():
            self._resident = None

    def _chances(self, draws: Draws, indices: Sequence[int]) -> Iterator[Chance]:
        most = int(max(1, min(self.capacity, self.host_room / (16 * chance_words(draws.sampler)))))
        for first in range(0, len(indices), most):
            yield chance_of(draws, indices[first : first + most])

    def _replicates(
        self, all_chance: Chance, keep_all: bool, merging: Merging, offered: slice, usable: float
    ) -> Portion[tuple[Kept, Solved]]:
        assert self._resident is not None
        resampler, chance = self._resident[1], all_chance[offered]
        footprint = resampler.footprint
        dense = choose_instance([footprint], usable / len(chance), self._tuning.dense).dense
        size = resampler.replicate_bytes(dense, merging.levels)
        chance = chance[: max(1, int(usable // size))]

        def run() -> list[tuple[Kept, Solved]]:
            born = resampler.make(chance, keep_all, merging.stop.min_states)
            solved = self._device.merge(born.rows, Instance(dense, born.whole), merging)
            return list(zip(born.kept, solved, strict=True))

        return Portion(len(chance), run, footprint.n_states, size)

    def _groups(self, uploads: Iterable[Upload], cancelled: Cancelled) -> Iterator[list[Upload]]:
        """Within the device's memory, which it cuts further to what is free, and the host's."""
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


def _projections(
    projector: Projector, n_states: int, all_chance: Chance, offered: slice, usable: float
) -> Portion[Floats]:
    size = projector.replicate_bytes
    most = min(usable // size, _MULTIPLICATIONS_PER_LAUNCH // projector.multiplications)
    chance = all_chance[offered][: max(1, int(most))]
    return Portion(len(chance), lambda: list(projector.project(chance)), n_states, size)


def _lumped(
    lumper: Lumper,
    all_chance: Chance,
    all_groups: NDArray[np.uint8],
    n_groups: int,
    offered: slice,
    usable: float,
) -> Portion[Floats]:
    size = lumper.replicate_bytes(n_groups)
    chance = all_chance[offered][: max(1, int(usable // size))]
    groups = all_groups[offered][: len(chance)]
    return Portion(
        len(chance), lambda: list(lumper.lump(chance, groups, n_groups)), groups.shape[1], size
    )


def open_engine(
    wanted: Sequence[int] | None, cancelled: Cancelled = never, tuning: Tuning | None = None
) -> list[Gpu]:
    """Tested devices: those asked for, all of which must work; or else all that do."""
    devices = open_devices(wanted, cancelled)
    # Half in all, for two parts' matrices, their uploads, and two parts that await refinement.
    host_room = free_memory() / (12 * len(devices))
    return [Gpu(device, tuning or Tuning(), host_room) for device in devices]
