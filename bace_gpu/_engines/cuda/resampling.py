"""What a device makes of the replicates that it draws: trimmed rows, projections and lumpings."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..._data.bootstrap import Sampler
from ..._data.counts import Floats
from ..._data.trim import Kept
from .device import Plan
from .drawing import Drawer, Inputs
from .replicate_kernels import ReplicateKernels
from .rows import Rows, fetch, send
from .uploads import ModelSize, count_chunks, links_of

_SURVEY_WORDS = 5  # `Survey` in components.cu
_TRIMMING_BYTES_PER_STATE = 40
_MULTIPLICATIONS_PER_LAUNCH = 1 << 33  # a tenth of a second in a small card's double precision


class Resampler(Drawer):
    """Makes trimmed replicates. `size` is the data's, which none of them exceeds."""

    def __init__(self, kernels: ReplicateKernels, sampler: Sampler) -> None:
        super().__init__(kernels, sampler)
        starts, targets, outward, inward = links_of(sampler.pattern.starts, sampler.pattern.targets)
        self.size = ModelSize(self.n, len(targets), count_chunks(starts), self._usually_whole)
        arrays = starts, targets, outward.astype(np.int32), inward.astype(np.int32)
        self._links = np.int32(self.n), *(send(kernels.cupy, array) for array in arrays)
        self._input_states = send(kernels.cupy, sampler.pattern.states)

    def bytes_for(self, dense: bool, levels: Sequence[int] = ()) -> int:
        """A replicate's peak. The memory for drawing it is free again before it is merged."""
        scratch = self._drawing_bytes + _TRIMMING_BYTES_PER_STATE * self.n
        return max(self.size.device_bytes(dense, levels), self.size.rows_bytes + scratch)

    def make(self, inputs: Inputs, keep_all: bool, min_states: int) -> tuple[Rows, list[Kept]]:
        kernels, values = self._draw(inputs)
        n, n_links, padded = self.n, self.size.n_links, self.size.padded_states
        lengths, parents, roots, numbers, states = (kernels.empty(n, np.int32) for _ in range(5))
        weights, root_weights = kernels.empty(n, np.uint64), kernels.zeros(n, np.uint64)
        kept_weights = kernels.empty(n, np.float32)
        surveys, starts = kernels.empty(_SURVEY_WORDS, np.int64), kernels.empty(padded, np.int64)
        targets = kernels.empty(n_links, np.int32)
        amounts = kernels.empty(n_links, np.uint32 if kernels.whole else np.float64)

        kernels.warps("survey_rows", n, *self._links, *values, lengths, weights, parents)
        kernels.warps("join_components", n, *self._pattern, *values, parents)
        kernels.threads("weigh_components", n, np.int32(n), parents, weights, roots, root_weights)
        kernels.warps(
            "keep_states",
            1,
            *(np.int32(n), self._input_states, lengths, weights, roots, root_weights),
            *(np.int32(keep_all), np.int32(padded), np.int64(n_links)),
            *(numbers, starts, states, kept_weights, surveys),
        )
        csr = starts, targets, amounts
        kernels.warps("write_rows", n, *self._links, *values, numbers, np.int32(padded), *csr)

        found, count = fetch(kernels.cupy, surveys), len(inputs)
        n_kept, n_chunks = found[:, 0], found[:, -1]
        by_model = n_kept, np.maximum(n_kept - min_states, 0), padded * np.arange(count), n_chunks
        rows = Rows(*by_model, padded * count, n_links * count, kernels.whole, *csr)
        return rows, list(map(_kept, found.tolist(), states.get(), kept_weights.get()))


def _kept(survey: list[int], states: NDArray[np.int32], weights: NDArray[np.float32]) -> Kept:
    n_kept, n_seen, kept_counts, all_counts, _ = survey
    dropped = n_seen - n_kept, 1 - kept_counts / all_counts
    return Kept(states[:n_kept].copy(), weights[:n_kept].copy(), *dropped)


class Projector(Drawer):
    """Forms `left.T @ counts @ right` for replicates, over the states that occur in the data."""

    def __init__(
        self, kernels: ReplicateKernels, sampler: Sampler, left: Floats, right: Floats
    ) -> None:
        super().__init__(kernels, sampler)
        self._shape = left.shape[1], right.shape[1]
        self._left, self._right = (
            (np.int32(side.shape[1]), send(kernels.cupy, np.ascontiguousarray(side)))
            for side in (left, right)
        )

    def plan(self, inputs: Inputs, *_: object) -> Plan[Floats]:
        a, b = self._shape
        size = self._drawing_bytes + 8 * b * (self.n + a)
        most = _MULTIPLICATIONS_PER_LAUNCH // (b * (self._n_entries + self.n * a))
        return Plan(self.n, size, lambda chosen: self.project(inputs[chosen][: max(1, most)]))

    def project(self, inputs: Inputs) -> Floats:
        (kernels, values), (a, b), n = self._draw(inputs), self._shape, self.n
        products, results = kernels.empty(n * b, np.float64), kernels.empty(a * b, np.float64)
        kernels.threads("multiply_right", n * b, *self._pattern, *values, *self._right, products)
        kernels.threads(
            "multiply_left", a * b, np.int32(n), *self._left, np.int32(b), products, results
        )
        return fetch(kernels.cupy, results).reshape(len(inputs), a, b)


class Lumper(Drawer):
    """Sums replicates' counts over groups of the states that occur in the data."""

    def plan(self, inputs: Inputs, groups: NDArray[np.uint8], k: int, *_: object) -> Plan[Floats]:
        size = self._drawing_bytes + self.n + 8 * k**2
        return Plan(self.n, size, lambda chosen: self.lump(inputs[chosen], groups[chosen], k))

    def lump(self, inputs: Inputs, groups: NDArray[np.uint8], k: int) -> Floats:
        """`groups` has a row for each replicate, in which NO_GROUP leaves a state out."""
        on_device = send(self._kernels.cupy, groups)  # after a launch, this would keep a core busy
        kernels, values = self._draw(inputs)
        lumped = kernels.zeros(k**2, kernels.value_type)
        arguments = *self._pattern, *values, on_device, np.int32(k), lumped
        for first, end in kernels.launch_ranges(self._sampler.pattern.starts):
            kernels.warps("lump_rows", end - first, *arguments, np.int32(first), np.int32(end))
        return fetch(kernels.cupy, lumped).reshape(-1, k, k).astype(np.float64)
