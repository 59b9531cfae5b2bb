"""The two bootstraps on a device: from a replicate's chance to a value for each entry."""

import functools
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..._data.bootstrap import Draws, Sampler, UnitSampler
from ..._data.multinomial import RowSampler
from .launcher import Launcher
from .rows import Cupy, DeviceArray, fetch, send

# A row for each replicate, which is all of it that goes up.
Chance = NDArray[np.uint64]

_EXACT_BELOW = 2**53  # beyond this the host's sums are rounded, and the device's would not be
_NUMPY_DRAWS = [850, 636, 511, 269, 307]


class Drawer(Protocol):
    """A sampler's data on the current device."""

    def draw(
        self, launcher: Launcher, chance: Chance, whole_below: int
    ) -> tuple[Launcher, DeviceArray]:
        """The values, and the launcher for their width: 32 bits if all totals are below this."""


def can_draw(sampler: Sampler) -> bool:
    """Whether a device gives exactly the host's replicates."""
    if len(sampler.pattern.targets) >= 2**31:
        return False
    if isinstance(sampler, UnitSampler):
        heaviest = sampler.by_block.sum(axis=0).max()
        return bool(heaviest * sampler.n_blocks < _EXACT_BELOW) and _numpy_draws_as_known()
    return isinstance(sampler, RowSampler) and bool(
        sampler.row_sums.sum(dtype=float) < _EXACT_BELOW
    )


@functools.cache
def _numpy_draws_as_known() -> bool:
    """`draw_units` follows `Generator.integers`, which a later NumPy is free to change."""
    generator = np.random.Generator(np.random.PCG64(0))
    return bool(generator.integers(1000, size=len(_NUMPY_DRAWS)).tolist() == _NUMPY_DRAWS)


def chance_words(sampler: Sampler) -> int:
    """The length of a row of `Chance`."""
    if isinstance(sampler, RowSampler):
        return 1 + len(sampler.large_entries) + len(sampler.split_rows)
    return 4


def chance_of(draws: Draws, indices: Sequence[int]) -> Chance:
    """For units, the generator's seed. For rows, the seed of the dealing and NumPy's draws."""
    sampler = draws.sampler
    if not isinstance(sampler, RowSampler):
        return draws.seed_words(indices)
    chance = np.empty((len(indices), chance_words(sampler)), np.uint64)
    for row, index in zip(chance, indices, strict=True):
        large, lumps, row[0] = sampler.draw_large(draws.generator(index))
        row[1 : 1 + len(large)], row[1 + len(large) :] = large, lumps
    return chance


def drawer_for(cupy: Cupy, sampler: Sampler, starts: DeviceArray) -> Drawer:
    """`starts` is the pattern's."""
    if isinstance(sampler, UnitSampler):
        return _UnitDrawer(cupy, sampler)
    assert isinstance(sampler, RowSampler)
    return _RowDrawer(cupy, sampler, starts)


def drawing_bytes(sampler: Sampler) -> int:
    """What drawing takes for each replicate, besides its values."""
    if isinstance(sampler, UnitSampler):
        return 8 * (chance_words(sampler) + 1) + 4 * sampler.n_blocks
    return 8 * chance_words(sampler) + 16 * len(sampler.pattern.states)


class _UnitDrawer:
    def __init__(self, cupy: Cupy, sampler: UnitSampler) -> None:
        by_unit, self._n_units = sampler.by_block, sampler.n_blocks
        self._n_entries, self._atomics = by_unit.shape[0], by_unit.indptr.astype(np.int64)
        self._unit_totals = send(cupy, by_unit.sum(axis=0).astype(np.uint64))
        self._by_unit = (
            send(cupy, self._atomics),
            send(cupy, by_unit.indices.astype(np.int32, copy=False)),
            send(cupy, by_unit.data.astype(np.uint64)),
        )

    def draw(
        self, launcher: Launcher, chance: Chance, whole_below: int
    ) -> tuple[Launcher, DeviceArray]:
        n_units, seeds = np.int32(self._n_units), send(launcher.cupy, chance)
        times, totals = launcher.zeros(self._n_units, np.uint32), launcher.empty(1, np.uint64)
        launcher.thread_to_a_replicate(
            "draw_units", np.int32(len(chance)), seeds, n_units, self._unit_totals, times, totals
        )
        launcher = launcher._replace(whole=bool(fetch(launcher.cupy, totals).max() < whole_below))
        values = launcher.zeros(self._n_entries, launcher.tally_type)
        arguments = n_units, times, *self._by_unit, np.int64(self._n_entries), values
        for first, end in launcher.spans(self._atomics):
            launcher.warps("add_units", end - first, *arguments, np.int32(first), np.int32(end))
        return launcher, values


class _RowDrawer:
    def __init__(self, cupy: Cupy, sampler: RowSampler, starts: DeviceArray) -> None:
        self._n, self._n_entries = len(sampler.row_sums), len(sampler.pattern.targets)
        self._total, self._starts = int(sampler.row_sums.sum()), starts
        self._atomics = np.append(0, np.cumsum(np.ceil(sampler.small_totals))).astype(np.int64)
        split_numbers = np.full(self._n, -1, np.int32)
        split_numbers[sampler.split_rows] = np.arange(len(sampler.split_rows))
        self._shares = (
            send(cupy, sampler.transitions),
            np.int32(len(sampler.large_entries)),
            _send_some(cupy, sampler.large_entries.astype(np.int32)),
            np.int32(len(sampler.split_rows)),
            send(cupy, split_numbers),
        )
        self._aliases = (
            send(cupy, sampler.slot_starts.astype(np.int64)),
            _send_some(cupy, sampler.slots.view(np.uint32)),
        )
        self._stretches = send(cupy, sampler.scales) if sampler.window > 1 else None

    def draw(
        self, launcher: Launcher, chance: Chance, whole_below: int
    ) -> tuple[Launcher, DeviceArray]:
        launcher, n = launcher._replace(whole=self._total < whole_below), np.int32(self._n)
        seeds = send(launcher.cupy, chance[:, 0].copy())
        drawn = _send_some(launcher.cupy, chance[:, 1:].astype(launcher.tally_type))
        values = launcher.zeros(self._n_entries, launcher.tally_type)
        entries = np.int64(self._n_entries), values
        words = launcher.empty(self._n, np.uint64), launcher.empty(self._n, np.uint64)
        launcher.warps("share_out", 1, n, *self._shares, drawn, *entries, *words)
        arguments = n, self._starts, *self._aliases, seeds, *words, *entries
        for first, end in launcher.spans(self._atomics):
            launcher.warps("deal_rows", end - first, *arguments, np.int32(first), np.int32(end))
        if self._stretches is not None:
            launcher.warps("stretch_rows", self._n, n, self._starts, self._stretches, *entries)
        return launcher, values


def _send_some(cupy: Cupy, array: NDArray[np.generic]) -> DeviceArray:
    """A kernel gets an address even where there is nothing to read."""
    return send(cupy, array) if array.size else cupy.empty(1, array.dtype)
