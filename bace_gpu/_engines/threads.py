"""Running one model per thread."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from . import Advance, Engine, Loader, Merges, Model, Stop

Item = TypeVar("Item")
Result = TypeVar("Result")

Flag = NDArray[np.bool_]  # one element, which compiled code can poll
Solver = Callable[[Model, Stop, Flag], Merges]


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = 0
) -> Generator[Result, None, None]:
    """`map` on threads, which holds back at most `ahead` items (by default, three a thread).

    The caller's thread only waits, so it answers Ctrl-C at once.
    """
    pool = ThreadPoolExecutor(threads, thread_name_prefix="bace_gpu")
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > (ahead or 3 * threads):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def threaded(solve: Solver, threads: int) -> Engine:
    """An engine from a function for one model, which returns early once its flag is set."""

    def run(
        loaders: Iterable[Loader], stop: Stop, advance: Advance
    ) -> Generator[Merges, None, None]:
        cancelled = np.zeros(1, np.bool_)
        with closing(
            map_ahead(lambda load: solve(load(), stop, cancelled), loaders, threads)
        ) as results:
            try:
                for merges in results:
                    advance(1)
                    yield merges
            finally:
                cancelled[0] = True

    return run
