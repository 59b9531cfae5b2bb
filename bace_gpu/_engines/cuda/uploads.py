"""Preparing a model on the host for a device: its rows, their size there, and their layout."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._data.counts import is_whole
from .. import Model, Stop
from . import merging, refining
from .program import WARP, Instance, chunks_for
from .rows import WHOLE_BELOW, Cupy, Rows, send

# A dense row has no column numbers to read and no chain to follow, but all its slots are read.
_DENSE_SLOTS_PER_CHUNKED = 1.5


@dataclass(frozen=True, eq=False)
class ModelSize:
    """What decides a model's size on the device."""

    n_states: int
    n_links: int
    n_chunks: int
    whole: bool

    @property
    def padded_states(self) -> int:
        """With room for the end of the last row, and rounded up to a multiple of 32."""
        return self.n_states // WARP * WARP + WARP

    @property
    def rows_bytes(self) -> int:
        return self.n_links * (8 if self.whole else 12) + 8 * self.padded_states

    def slots(self, dense: bool) -> int:
        return WARP * (self.n_states * chunks_for(self.n_states) if dense else self.n_chunks)

    def device_bytes(self, dense: bool, levels: Sequence[int] = ()) -> int:
        """At the peak, which is while merging or while refining; docs/gpu.md has the details."""
        instance, states = Instance(dense, self.whole), self.padded_states
        to_merge = merging.device_bytes(states, self.slots(dense), instance)
        to_refine = refining.device_bytes(states, self.n_links, levels) if self.whole else 0
        return self.rows_bytes + max(to_merge, to_refine)


@dataclass(frozen=True, eq=False)
class Upload(ModelSize):
    """CSR rows with an entry for each connected pair, 0 where the counts run only inward."""

    starts: NDArray[np.int64]
    targets: NDArray[np.int32]
    amounts: NDArray[np.uint32 | np.float64]
    max_merges: int


class Links(NamedTuple):
    """CSR with an entry for each connected pair, which names the pair's entries; -1 for none."""

    starts: NDArray[np.int64]
    targets: NDArray[np.int32]
    outward: NDArray[np.int64]
    inward: NDArray[np.int64]


def links_of(starts: NDArray[np.integer], targets: NDArray[np.integer]) -> Links:
    numbers, n = np.arange(1.0, len(targets) + 1), len(starts) - 1
    entries = sparse.csr_array((numbers, targets, starts), shape=(n, n))
    both_ways = entries + 1j * entries.T.tocsr()
    outward, inward = (
        part.astype(np.int64) - 1 for part in (both_ways.data.real, both_ways.data.imag)
    )
    return Links(
        both_ways.indptr.astype(np.int64), both_ways.indices.astype(np.int32), outward, inward
    )


def count_chunks(starts: NDArray[np.int64]) -> int:
    return int(chunks_for(np.diff(starts)).sum())


def prepare(model: Model, stop: Stop) -> Upload:
    starts, targets, amounts, whole = _linked_rows(model.counts)
    whole = bool(whole and model.counts.data.sum() < WHOLE_BELOW)
    sizes = len(starts) - 1, len(targets), count_chunks(starts)
    narrowed = amounts.astype(np.uint32) if whole else amounts.copy()
    return Upload(*sizes, whole, starts, targets, narrowed, stop.max_merges(model))


def _linked_rows(
    counts: sparse.csr_array,
) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.float64], bool]:
    with suppress(ImportError):  # a GPU is of use without Numba too
        from .compiled_rows import linked_rows

        return linked_rows(counts)
    links = links_of(counts.indptr, counts.indices)
    amounts = np.where(links.outward < 0, 0.0, counts.data[links.outward])
    return links.starts, links.targets, amounts, is_whole(counts.data)


def prefers_dense(models: Sequence[ModelSize], free_bytes: float, forced: bool | None) -> bool:
    """Small or full models are dense, unless that would split a sub-batch that fits if chunked."""
    if forced is not None:
        return forced
    slots, size = (
        [sum(measure(model, dense) for model in models) for dense in (False, True)]
        for measure in (ModelSize.slots, ModelSize.device_bytes)
    )
    full = slots[True] <= _DENSE_SLOTS_PER_CHUNKED * slots[False]
    return full and size[True] <= max(free_bytes, size[False])


def upload_rows(cupy: Cupy, uploads: Sequence[Upload]) -> Rows:
    ends = np.cumsum([0, *(upload.padded_states for upload in uploads)])
    link_ends = np.cumsum([0, *(upload.n_links for upload in uploads)]).tolist()
    starts = np.zeros(ends[-1], np.int64)
    targets, amounts = (cupy.empty(link_ends[-1], k) for k in (np.int32, uploads[0].amounts.dtype))
    for upload, first_state, first_link in zip(uploads, ends, link_ends, strict=False):
        starts[first_state : first_state + len(upload.starts)] = first_link + upload.starts
        targets[first_link : first_link + upload.n_links].set(upload.targets)
        amounts[first_link : first_link + upload.n_links].set(upload.amounts)
    n_states, max_merges, n_chunks = np.array(
        [(upload.n_states, upload.max_merges, upload.n_chunks) for upload in uploads], np.int64
    ).T
    sizes = n_states, max_merges, ends[:-1], n_chunks, int(ends[-1]), link_ends[-1]
    return Rows(*sizes, uploads[0].whole, send(cupy, starts), targets, amounts)
