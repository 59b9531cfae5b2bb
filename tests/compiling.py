"""Parallel workers share out Numba's compilation, which each would otherwise do for itself."""

import warnings
from contextlib import suppress

from filelock import FileLock, Timeout

import bace_gpu as bg

from . import models


def paper():
    bg.coarse_grain(models.simple(), backend="cpu")


def classic():
    bg.coarse_grain(models.simple(), variant="classic")


def analysis():
    bg.analyze(models.simple(), bootstrap=2, states=3, refine=True, backend="numpy")


def share(folder):
    """Returns once all of it is in the cache."""
    locks = {job: FileLock(folder / f"{job.__name__}.lock") for job in (paper, analysis, classic)}
    for job, lock in locks.items():
        with suppress(Timeout), lock.acquire(timeout=0), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            job()
    for lock in locks.values():
        with lock:
            pass
