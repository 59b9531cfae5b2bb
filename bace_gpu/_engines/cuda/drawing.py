"""Drawing bootstrap replicates on a device: a value for each non-zero entry of the data."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..._data.bootstrap import BlockSampler, Draws, Sampler
from ..._data.multinomial import RowSampler
from .replicate_kernels import ReplicateKernels
from .rows import Cupy, DeviceArray, fetch, send

# A row of random numbers for each replicate. Nothing else is uploaded for it.
Inputs = NDArray[np.uint64]

_EXACT_BELOW = 2**53  # beyond this the host's sums are rounded, and the device's would not be
_NUMPY_DRAWS = [850, 636, 511, 269, 307]


def can_draw(sampler: Sampler) -> bool:
    """Whether a device gives exactly the host's replicates."""
    if len(sampler.pattern.targets) >= 2**31:
        return False
    if isinstance(sampler, BlockSampler):
        heaviest = sampler.by_block.sum(axis=0).max()
        return bool(heaviest * sampler.n_blocks < _EXACT_BELOW) and _numpy_draws_as_known()
    return isinstance(sampler, RowSampler) and bool(
        sampler.row_sums.sum(dtype=float) < _EXACT_BELOW
    )


@functools.cache
def _numpy_draws_as_known() -> bool:
    """`draw_blocks` follows `Generator.integers`, which a later NumPy is free to change."""
    generator = np.random.Generator(np.random.PCG64(0))
    return bool(generator.integers(1000, size=len(_NUMPY_DRAWS)).tolist() == _NUMPY_DRAWS)


def input_words(sampler: Sampler) -> int:
    """The length of a row of `Inputs`."""
    if isinstance(sampler, RowSampler):
        return 1 + len(sampler.large_entries) + len(sampler.split_rows)
    return 4


def random_inputs(draws: Draws, indices: Sequence[int]) -> Inputs:
    """For blocks, a seed. For rows, a seed and the large counts, which NumPy draws."""
    sampler = draws.sampler
    if not isinstance(sampler, RowSampler):
        return draws.seed_words(indices)
    inputs = np.empty((len(indices), input_words(sampler)), np.uint64)
    for row, index in zip(inputs, indices, strict=True):
        large, small_totals, row[0] = sampler.draw_large(draws.generator(index))
        row[1 : 1 + len(large)], row[1 + len(large) :] = large, small_totals
    return inputs


class Drawer:
    """A bootstrap's data on the current device. Its subclasses use the replicates that it draws."""

    def __init__(self, kernels: ReplicateKernels, sampler: Sampler) -> None:
        cupy, pattern = kernels.cupy, sampler.pattern
        self.n, self._n_entries = len(pattern.states), len(pattern.targets)
        self._pattern = np.int32(self.n), send(cupy, pattern.starts), send(cupy, pattern.targets)
        self._kernels, self._sampler = kernels, sampler
        self._method: _BlockDrawer | _RowDrawer
        if isinstance(sampler, RowSampler):
            self._method, scratch = _RowDrawer(cupy, sampler, self._pattern[1]), 16 * self.n
        else:
            assert isinstance(sampler, BlockSampler)
            self._method, scratch = _BlockDrawer(cupy, sampler), 8 + 4 * sampler.n_blocks
        self._usually_whole = bool(sampler.counts.data.sum() < kernels.whole_below)
        values = self._n_entries * (4 if self._usually_whole else 8)
        self._drawing_bytes = 8 * input_words(sampler) + scratch + values  # for each replicate

    def _draw(self, inputs: Inputs) -> tuple[ReplicateKernels, tuple[np.int64, DeviceArray]]:
        """The kernels for these replicates, and the two arguments that give them the values."""
        kernels = self._kernels._replace(n_replicates=len(inputs))
        kernels, values = self._method.draw(kernels, inputs)
        return kernels, (np.int64(self._n_entries), values)


class _BlockDrawer:
    def __init__(self, cupy: Cupy, sampler: BlockSampler) -> None:
        by_block, self._n_blocks = sampler.by_block, sampler.n_blocks
        self._n_entries, self._atomics = by_block.shape[0], by_block.indptr.astype(np.int64)
        self._block_totals = send(cupy, by_block.sum(axis=0).astype(np.uint64))
        self._by_block = (
            send(cupy, self._atomics),
            send(cupy, by_block.indices.astype(np.int32, copy=False)),
            send(cupy, by_block.data.astype(np.uint64)),
        )

    def draw(
        self, kernels: ReplicateKernels, inputs: Inputs
    ) -> tuple[ReplicateKernels, DeviceArray]:
        n_blocks, seeds = np.int32(self._n_blocks), send(kernels.cupy, inputs)
        times, totals = kernels.zeros(self._n_blocks, np.uint32), kernels.empty(1, np.uint64)
        given = np.int32(len(inputs)), seeds, n_blocks, self._block_totals
        kernels.thread_to_a_replicate("draw_blocks", *given, times, totals)
        heaviest = int(fetch(kernels.cupy, totals).max())
        kernels = kernels._replace(whole=heaviest < kernels.whole_below)
        values = kernels.zeros(self._n_entries, kernels.value_type)
        arguments = n_blocks, times, *self._by_block, np.int64(self._n_entries), values
        for first, end in kernels.launch_ranges(self._atomics):
            kernels.warps("add_blocks", end - first, *arguments, np.int32(first), np.int32(end))
        return kernels, values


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
            send(cupy, sampler.large_entries.astype(np.int32)),
            np.int32(len(sampler.split_rows)),
            send(cupy, split_numbers),
        )
        self._aliases = (
            send(cupy, sampler.slot_starts.astype(np.int64)),
            send(cupy, sampler.slots.view(np.uint32)),
        )
        self._scales = send(cupy, sampler.scales) if sampler.window > 1 else None

    def draw(
        self, kernels: ReplicateKernels, inputs: Inputs
    ) -> tuple[ReplicateKernels, DeviceArray]:
        kernels, n = kernels._replace(whole=self._total < kernels.whole_below), np.int32(self._n)
        seeds = send(kernels.cupy, inputs[:, 0].copy())
        drawn = send(kernels.cupy, inputs[:, 1:].astype(kernels.value_type))
        values = kernels.zeros(self._n_entries, kernels.value_type)
        entries = np.int64(self._n_entries), values
        words = kernels.empty(self._n, np.uint64), kernels.empty(self._n, np.uint64)
        kernels.warps("place_large", 1, n, *self._shares, drawn, *entries, *words)
        arguments = n, self._starts, *self._aliases, seeds, *words, *entries
        for first, end in kernels.launch_ranges(self._atomics):
            kernels.warps("draw_small", end - first, *arguments, np.int32(first), np.int32(end))
        if self._scales is not None:
            kernels.warps("scale_rows", self._n, n, self._starts, self._scales, *entries)
        return kernels, values
