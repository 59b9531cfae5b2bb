"""A bootstrap's data on one device, which makes the replicates there and keeps their counts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._data.bootstrap import Sampler
from ..._data.trim import Kept
from .drawing import Chance, drawer_for, drawing_bytes
from .launcher import Launcher
from .plan import WHOLE_BELOW, Footprint, count_blocks, links_of
from .rows import DeviceArray, Rows, fetch, send

_SURVEY_WORDS = 5  # `Survey` in pieces.cu
_TRIMMING_BYTES_PER_STATE = 40


class Born(NamedTuple):
    """Some replicates, ready to be merged."""

    rows: Rows
    kept: list[Kept]
    whole: bool


class _Source:
    """The data, from which the current device draws."""

    def __init__(self, launcher: Launcher, sampler: Sampler, whole_below: int) -> None:
        cupy, pattern = launcher.cupy, sampler.pattern
        self.n, self.n_entries = len(pattern.states), len(pattern.targets)
        self.pattern = np.int32(self.n), send(cupy, pattern.starts), send(cupy, pattern.targets)
        self._launcher, self._whole_below = launcher, whole_below
        self._drawer = drawer_for(cupy, sampler, self.pattern[1])
        self.usually_whole = bool(sampler.counts.data.sum() < whole_below)
        values = self.n_entries * (4 if self.usually_whole else 8)
        self.replicate_bytes = drawing_bytes(sampler) + values

    def draw(self, chance: Chance) -> tuple[Launcher, tuple[np.int64, DeviceArray]]:
        """And the replicates' values, as the kernels take them."""
        launcher = self._launcher._replace(n_replicates=len(chance))
        launcher, values = self._drawer.draw(launcher, chance, self._whole_below)
        return launcher, (np.int64(self.n_entries), values)


class Resampler:
    """Makes trimmed replicates. `footprint` is the data's, which none of them exceeds."""

    def __init__(
        self, launcher: Launcher, sampler: Sampler, whole_below: int = WHOLE_BELOW
    ) -> None:
        cupy, pattern = launcher.cupy, sampler.pattern
        self._source = source = _Source(launcher, sampler, whole_below)
        links = links_of(pattern.starts, pattern.targets)
        sizes = source.n, len(links.targets), count_blocks(links.starts)
        self.footprint = Footprint(*sizes, source.usually_whole)
        entries = links.outward.astype(np.int32), links.inward.astype(np.int32)
        arrays = links.starts, links.targets, *entries
        self._links = np.int32(source.n), *(send(cupy, array) for array in arrays)
        self._input_states = send(cupy, pattern.states)

    def replicate_bytes(self, dense: bool, levels: Sequence[int] = ()) -> int:
        """What making a replicate takes is free again before it is merged."""
        scratch = self._source.replicate_bytes + _TRIMMING_BYTES_PER_STATE * self._source.n
        return max(self.footprint.device_bytes(dense, levels), self.footprint.rows_bytes + scratch)

    def make(self, chance: Chance, keep_all: bool, min_states: int) -> Born:
        launcher, values = self._source.draw(chance)
        n, n_links, padded = self._source.n, self.footprint.n_links, self.footprint.padded_states
        lengths, parents, pieces, numbers, states = (launcher.empty(n, np.int32) for _ in range(5))
        weights, piece_weights = launcher.empty(n, np.uint64), launcher.zeros(n, np.uint64)
        kept_weights = launcher.empty(n, np.float32)
        surveys, starts = launcher.empty(_SURVEY_WORDS, np.int64), launcher.empty(padded, np.int64)
        targets = launcher.empty(n_links, np.int32)
        amounts = launcher.empty(n_links, np.uint32 if launcher.whole else np.float64)

        launcher.warps("survey_rows", n, *self._links, *values, lengths, weights, parents)
        launcher.warps("join_pieces", n, *self._source.pattern, *values, parents)
        launcher.threads("weigh_pieces", n, np.int32(n), parents, weights, pieces, piece_weights)
        launcher.warps(
            "keep_states",
            1,
            *(np.int32(n), self._input_states, lengths, weights, pieces, piece_weights),
            *(np.int32(keep_all), np.int32(padded), np.int64(n_links)),
            *(numbers, starts, states, kept_weights, surveys),
        )
        layout = numbers, np.int32(padded), starts, targets, amounts
        launcher.warps("write_rows", n, *self._links, *values, *layout)

        found = fetch(launcher.cupy, surveys)
        n_kept, n_blocks = found[:, 0], found[:, -1]
        first_states, max_merges = (
            padded * np.arange(len(found)),
            np.maximum(n_kept - min_states, 0),
        )
        rows = Rows(
            n_kept,
            max_merges,
            first_states,
            n_blocks,
            padded * len(found),
            n_links * len(found),
            starts,
            targets,
            amounts,
        )
        kept = list(map(_kept, found.tolist(), states.get(), kept_weights.get()))
        return Born(rows, kept, launcher.whole)


def _kept(survey: list[int], states: NDArray[np.int32], weights: NDArray[np.float32]) -> Kept:
    n_kept, n_seen, kept_counts, all_counts, _ = survey
    dropped = n_seen - n_kept, 1 - kept_counts / all_counts
    return Kept(states[:n_kept].copy(), weights[:n_kept].copy(), *dropped)


class Projector:
    """Forms `left.T @ counts @ right` for replicates, over the states that occur in the data."""

    def __init__(
        self,
        launcher: Launcher,
        sampler: Sampler,
        left: NDArray[np.float64],
        right: NDArray[np.float64],
        whole_below: int = WHOLE_BELOW,
    ) -> None:
        self._source = _Source(launcher, sampler, whole_below)
        self._shape = left.shape[1], right.shape[1]
        self._left, self._right = (
            (np.int32(side.shape[1]), send(launcher.cupy, np.ascontiguousarray(side)))
            for side in (left, right)
        )
        products = 8 * right.shape[1] * (self._source.n + left.shape[1])
        self.replicate_bytes = self._source.replicate_bytes + products
        self.multiplications = right.shape[1] * (self._source.n_entries + left.size)

    def project(self, chance: Chance) -> NDArray[np.float64]:
        (launcher, values), (a, b), n = self._source.draw(chance), self._shape, self._source.n
        products, results = launcher.empty(n * b, np.float64), launcher.empty(a * b, np.float64)
        launcher.threads(
            "multiply_right", n * b, *self._source.pattern, *values, *self._right, products
        )
        launcher.threads(
            "multiply_left", a * b, np.int32(n), *self._left, np.int32(b), products, results
        )
        return fetch(launcher.cupy, results).reshape(len(chance), a, b)


class Lumper:
    """Sums replicates' counts over groups of the states that occur in the data."""

    def __init__(self, launcher: Launcher, sampler: Sampler, whole_below: int = WHOLE_BELOW):
        self._source = _Source(launcher, sampler, whole_below)
        self._cupy, self._atomics = launcher.cupy, sampler.pattern.starts

    def replicate_bytes(self, n_groups: int) -> int:
        return self._source.replicate_bytes + self._source.n + 8 * n_groups**2

    def lump(self, chance: Chance, groups: NDArray[np.uint8], n_groups: int) -> NDArray[np.float64]:
        """`groups` has a row for each replicate, with NO_GROUP for states that are left out."""
        on_device = send(self._cupy, groups)  # after a launch, this would spin until its end
        launcher, values = self._source.draw(chance)
        lumped = launcher.zeros(n_groups**2, launcher.tally_type)
        by_group = on_device, np.int32(n_groups), lumped
        arguments = *self._source.pattern, *values, *by_group
        for first, end in launcher.spans(self._atomics):
            launcher.warps("lump_rows", end - first, *arguments, np.int32(first), np.int32(end))
        return fetch(launcher.cupy, lumped).reshape(-1, n_groups, n_groups).astype(np.float64)
