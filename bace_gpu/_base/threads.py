"""Spreading work over threads."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import LibController, ThreadpoolController

from .errors import Heard, listening, record

Item = TypeVar("Item")
Result = TypeVar("Result")
Limits = list[tuple[LibController, int]]

_blas_lock, _blas_users = threading.Lock(), 0
_shared_limits: Limits = []  # as they were before the first of the running jobs


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's own threads would spin beside ours, and the last digits depend on their number.

    Some libraries have one limit for the process, which is restored when the last of several jobs
    ends. Others have one for each thread. A new thread can only change the former kind, so the
    limits that it leaves above 1 are the caller's own.
    """
    global _blas_users, _shared_limits
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    with _blas_lock:
        if not _blas_users:
            _shared_limits = _on_new_thread(lambda: _limit_to_one(libraries))
        own_limits = _limit_to_one(libraries)
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            _set_limits(own_limits)
            if not _blas_users:
                _on_new_thread(lambda: _set_limits(_shared_limits))


def _limit_to_one(libraries: list[LibController]) -> Limits:
    """Returns the limits that were higher."""
    higher = [(one, one.num_threads) for one in libraries if (one.num_threads or 1) > 1]
    _set_limits([(library, 1) for library, _ in higher])
    return higher


def _set_limits(limits: Limits) -> None:
    for library, limit in limits:
        # From version 3.8, threadpoolctl obeys only the thread that set OpenBLAS's limit first.
        let_any_thread = getattr(library, "clear_controlling_thread", lambda force: None)
        let_any_thread(force=True)
        library.set_num_threads(limit)
        let_any_thread(force=True)


def _on_new_thread(function: Callable[[], Result]) -> Result:
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """`map` on threads, which works at most three items a thread ahead of the caller.

    The caller's thread only waits, so it answers Ctrl-C at once.
    """
    pool = ThreadPoolExecutor(threads, thread_name_prefix="bace_gpu")
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 3 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_background(function: Callable[[], Result]) -> Callable[[], Result]:
    """Start `function` on a thread, and return the function that waits for its result.

    Its warnings are recorded when it is waited for, so that their order is the same in every run.
    """

    def run() -> tuple[Result, Heard]:
        with listening(is_private=True) as heard:
            return function(), heard

    pool = ThreadPoolExecutor(1, thread_name_prefix="bace_gpu")
    future = pool.submit(run)
    pool.shutdown(wait=False)

    def wait() -> Result:
        result, heard = future.result()
        record(heard)
        return result

    return wait
