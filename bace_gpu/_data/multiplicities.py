"""How often many replicates draw each unit, without a call of `Generator.integers` for each."""

import numpy as np
from numpy.typing import NDArray

from .bootstrap import Draws, UnitSampler

_FEW_UNITS = 2000  # with more, the calls are no longer most of the time


def multiplicities(draws: Draws) -> NDArray[np.integer]:
    """`draws.multiplicities()`, by Lemire's multiplication on all the raw bits at once.

    NumPy promises its raw bits, but not its way to integers, so the first replicate checks that.
    """
    sampler = draws.sampler
    assert isinstance(sampler, UnitSampler)
    if (n := sampler.n_units) > _FEW_UNITS:
        return draws.multiplicities()
    sources = (draws.generator(index).bit_generator for index in range(len(draws)))
    raw = np.array([source.random_raw(-(-n // 2)) for source in sources])
    scaled = raw.astype("<u8").view("<u4")[:, :n].astype(np.int64) * n
    cells = (scaled >> 32) + n * np.arange(len(draws))[:, None]
    times = np.bincount(cells.ravel(), minlength=cells.size).reshape(cells.shape)
    for index in np.flatnonzero(((scaled & 0xFFFFFFFF) < 2**32 % n).any(axis=1)):  # a rejection
        times[index] = sampler.times_drawn(draws.generator(int(index)))
    agrees = np.array_equal(times[0], sampler.times_drawn(draws.generator(0)))
    return times if agrees else draws.multiplicities()
