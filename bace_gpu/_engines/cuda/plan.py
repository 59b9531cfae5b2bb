"""The host's side of a model: its upload, its size on the device and the choice of layout."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._data.counts import is_whole
from .. import Model, Stop
from . import batch
from .program import WARP, Instance, blocks_for
from .rows import Cupy, Rows, send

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
        rows = len(self.targets) * (self.amounts.itemsize + 4) + 8 * self.padded_states
        instance = Instance(dense, self.whole)
        return rows + batch.device_bytes(self.padded_states, self.slots(dense), instance)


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


def upload_rows(cupy: Cupy, uploads: Sequence[Upload]) -> Rows:
    ends = np.cumsum([0, *(upload.padded_states for upload in uploads)])
    lengths = np.zeros(ends[-1], np.int64)
    for upload, first in zip(uploads, ends, strict=False):
        lengths[first : first + len(upload.lengths)] = upload.lengths
    starts = np.cumsum(lengths) - lengths
    kinds = np.int32, uploads[0].amounts.dtype
    targets, amounts = (cupy.empty(int(lengths.sum()), kind) for kind in kinds)
    for upload, start in zip(uploads, starts[ends[:-1]].tolist(), strict=True):
        targets[start : start + len(upload.targets)].set(upload.targets)
        amounts[start : start + len(upload.targets)].set(upload.amounts)
    n_states = np.array([len(upload.lengths) for upload in uploads], np.int64)
    max_merges = np.array([upload.max_merges for upload in uploads], np.int64)
    n_blocks = np.array([upload.n_blocks for upload in uploads], np.int64)
    blocks = blocks_for(lengths)
    block_ends = np.cumsum(blocks) - np.repeat(np.cumsum(n_blocks) - n_blocks, np.diff(ends))
    chains = np.column_stack([block_ends - blocks, block_ends - 1, lengths])
    on_device = send(cupy, chains.astype(np.int32, order="C")), send(cupy, starts), targets, amounts
    return Rows(n_states, max_merges, ends[:-1], lengths, n_blocks, int(ends[-1]), *on_device)
