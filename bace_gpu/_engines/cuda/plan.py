"""The host's side of a model: its upload, its size on the device and the choice of layout."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._counts import is_whole
from .. import Model, Stop
from .program import Instance

WARP = 32
# A dense row has no column numbers to read and no chain to follow, but all its slots are read.
_DENSE_SLOTS_PER_BLOCKED = 1.5


class Upload(NamedTuple):
    """CSR rows with an entry for each connected pair, 0 where the counts run only inward."""

    lengths: NDArray[Any]
    targets: NDArray[np.int32]
    amounts: NDArray[Any]  # uint32 if they are whole and their sum fits, else float64
    n_blocks: int
    max_merges: int

    @property
    def whole(self) -> bool:
        return bool(self.amounts.dtype == np.uint32)

    @property
    def padded_states(self) -> int:
        """With room for the end of the last row, and rounded up to whole groups."""
        return len(self.lengths) // WARP * WARP + WARP

    def slots(self, dense: bool) -> int:
        n = len(self.lengths)
        return WARP * (n * blocks_for(n) if dense else self.n_blocks)

    def device_bytes(self, dense: bool) -> int:
        """At the peak, which is during the first scores; docs/gpu.md lists the parts."""
        count = self.amounts.itemsize
        matrix = self.slots(dense) * (count + 4) + (0 if dense else self.n_blocks * (4 * WARP + 4))
        return matrix + len(self.targets) * (count + 4) + self.padded_states * (66 + count)


def blocks_for(length: Any) -> Any:
    return -(-length // WARP)


def prepare(model: Model, stop: Stop) -> Upload:
    counts = model.counts
    both_ways = counts + 1j * counts.T.tocsr()  # the imaginary part keeps the inward links
    whole = is_whole(counts.data) and counts.data.sum() < 2**32
    amounts = both_ways.data.real.astype(np.uint32 if whole else np.float64)
    lengths = np.diff(both_ways.indptr)
    targets = np.array(both_ways.indices, np.int32)
    return Upload(lengths, targets, amounts, int(blocks_for(lengths).sum()), stop.max_merges(model))


def choose_instance(uploads: Sequence[Upload], free_bytes: float, dense: bool | None) -> Instance:
    """Dense for small or full models, unless that would cut a part that fits when blocked."""
    if dense is None:
        slots, size = (
            [sum(measure(upload, layout) for upload in uploads) for layout in (False, True)]
            for measure in (Upload.slots, Upload.device_bytes)
        )
        full = slots[True] <= _DENSE_SLOTS_PER_BLOCKED * slots[False]
        dense = full and size[True] <= max(free_bytes, size[False])
    return Instance(dense, uploads[0].whole)
