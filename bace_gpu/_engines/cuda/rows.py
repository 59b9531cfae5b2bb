"""The counts of several models on a device, and copying arrays there and back."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Cupy = Any  # the module, which is imported only when a GPU is wanted
DeviceArray = Any  # a cupy.ndarray
WHOLE_BELOW = 2**32  # whole counts with a smaller sum take 32 bits


class Rows(NamedTuple):
    """CSR with an entry for each connected pair, 0 where the counts run only inward.

    The models' states are numbered through, with gaps. If a model's first is `first`, its row i
    runs from `starts[first + i]` to `starts[first + i + 1]`. `targets` may have gaps too.
    """

    n_states: NDArray[np.int64]  # per model
    max_merges: NDArray[np.int64]  # per model
    first_states: NDArray[np.int64]  # per model; multiples of 32, with a spare place before each
    n_chunks: NDArray[np.int64]  # per model, in the chunked layout
    padded_states: int  # of all models, with the gaps
    n_links: int  # the length of `targets` and of `amounts`
    whole: bool  # `amounts` are uint32, or else float64
    starts: DeviceArray  # int64, per state
    targets: DeviceArray  # int32
    amounts: DeviceArray


def send(cupy: Cupy, array: NDArray[np.generic]) -> DeviceArray:
    if not array.size:  # a kernel still needs an address
        return cupy.empty(1, array.dtype)
    on_device = cupy.empty(array.shape, array.dtype)
    on_device.set(array)
    return on_device


def fetch(cupy: Cupy, array: DeviceArray) -> NDArray[Any]:
    """The array once all launches have ended. `get` alone would keep a core busy until then."""
    ended = cupy.cuda.Event(block=True, disable_timing=True)
    ended.record()
    ended.synchronize()
    return array.get()
