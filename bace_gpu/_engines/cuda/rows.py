"""The counts of several models on a device, as the merge kernels take them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Cupy = Any  # the module, which is imported only when a GPU is wanted
DeviceArray = Any  # a cupy.ndarray


class Rows(NamedTuple):
    """CSR with an entry for each connected pair, 0 where the counts run only inward.

    Each model takes `padded_states` places among the batch's states. Its row i runs from
    `starts[first + i]` to `starts[first + i + 1]`; models need not adjoin in `targets`.
    """

    n_states: NDArray[np.int64]  # per model
    max_merges: NDArray[np.int64]  # per model
    first_states: NDArray[np.int64]  # per model; multiples of 32, with a spare place before each
    n_blocks: NDArray[np.int64]  # per model, in the blocked layout
    padded_states: int  # of the whole batch
    n_links: int  # the length of `targets` and of `amounts`
    starts: DeviceArray  # int64, per state of the batch
    targets: DeviceArray  # int32
    amounts: DeviceArray  # uint32 or float64


def send(cupy: Cupy, array: NDArray[np.generic]) -> DeviceArray:
    on_device = cupy.empty(array.shape, array.dtype)
    on_device.set(array)
    return on_device


def fetch(cupy: Cupy, array: DeviceArray) -> NDArray[Any]:
    """The array once all launches have ended. `get` alone would keep a core busy until then."""
    ended = cupy.cuda.Event(block=True, disable_timing=True)
    ended.record()
    ended.synchronize()
    return array.get()
