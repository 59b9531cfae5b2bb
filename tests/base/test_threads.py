import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import permutations
from types import SimpleNamespace

import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS and NumPy's)
from threadpoolctl import threadpool_info, threadpool_limits

from bace_gpu._base import threads


def overlap(ending, limits, while_running, prepare):
    """Three threads start a job each, and end them in the given order."""
    with ExitStack() as stack:
        pools = [stack.enter_context(ThreadPoolExecutor(1)) for _ in ending]
        jobs = {index: threads.one_blas_thread() for index in sorted(ending)}
        for index, job in jobs.items():
            pools[index].submit(prepare).result()
            pools[index].submit(job.__enter__).result()
        for index in ending:
            assert [pools[i].submit(limits).result() for i in jobs] == [while_running] * len(jobs)
            pools[index].submit(jobs.pop(index).__exit__, None, None, None).result()
        return [pool.submit(limits).result() for pool in pools]


@pytest.mark.parametrize("ending", list(permutations(range(3))))
def test_overlapping_jobs_restore_the_limit_of_the_process(ending):
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before = limits()
    with threadpool_limits(2):
        assert overlap(ending, limits, {1}, lambda: None) == [{2}] * 3
        with threadpool_limits(3):  # the caller can still set it
            assert limits() == {3}
    assert limits() == before


class PerThread(threading.local):
    """As MKL, or OpenBLAS on OpenMP."""

    num_threads = 8

    def set_num_threads(self, limit):
        self.num_threads = limit


@pytest.mark.parametrize("ending", [(0, 1, 2), (2, 1, 0)])
def test_overlapping_jobs_restore_the_limit_of_each_thread(ending, monkeypatch):
    library, own_limits = PerThread(), iter([2, 3, 4])
    found = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=[library]))
    monkeypatch.setattr(threads, "ThreadpoolController", lambda: found)

    def choose_own():
        library.set_num_threads(next(own_limits))

    assert overlap(ending, lambda: library.num_threads, 1, choose_own) == [2, 3, 4]
    assert library.num_threads == 8
