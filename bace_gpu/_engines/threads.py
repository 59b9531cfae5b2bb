"""Running one model per thread."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from .._base.threads import map_ahead
from . import Advance, Engine, Loader, Merges, Model, Stop

Flag = NDArray[np.bool_]  # one element, which compiled code can poll
Solver = Callable[[Model, Stop, Flag], Merges]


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
