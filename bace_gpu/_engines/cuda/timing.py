"""Timing launches by the device's own clock: to size them, and to tell how busy the device was."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .program import Kernels
from .rows import Cupy

CANDIDATES = (128, 256, 384)  # threads in a thread block
THREADS_PER_PROCESSOR = 768  # as many as the merge kernels' registers allow
_USUAL_SHARED_BYTES = 96 * 1024  # of a multiprocessor; cards have from 64 to 228 kB
_TRIAL_PASSES, _SHORTEST_TRIAL = 4, 4096  # a trial reads each model so often, or so many chunks
FIRST_BUDGET = 1024  # chunks that a thread block may read in its first launch

# The fastest size of thread block for each kind of sub-batch. A kind is the bit length of its
# largest model's number of states, and that of its number of models for each multiprocessor.
BestSizes = dict[tuple[int, int], int]


class KernelTimer:
    """Adds up the seconds that a device spends in kernels. It costs nothing unless it is `on`."""

    def __init__(self, cupy: Cupy) -> None:
        self.on, self.seconds, self._cuda = False, 0.0, cupy.cuda
        self._events: list[tuple[Any, Any]] = []  # the start and end of each launch

    def timed(self, kernels: Kernels) -> Kernels:
        return {name: partial(self._launch, kernel) for name, kernel in kernels.items()}

    def collect(self) -> None:
        """Add the launches so far to `seconds`. Their device must be the current one."""
        while self._events:
            start, end = self._events.pop()
            end.synchronize()
            self.seconds += self._cuda.get_elapsed_time(start, end) / 1000

    def _launch(self, kernel: Callable[..., None], *arguments: object, **options: object) -> None:
        if not self.on:
            return kernel(*arguments, **options)
        start, end = self._cuda.Event(), self._cuda.Event(block=True)
        start.record()
        kernel(*arguments, **options)
        end.record()
        return self._events.append((start, end))


class LaunchBudget:
    """The work that a resumable kernel may do in a launch, so that each takes about `seconds`."""

    def __init__(self, cupy: Cupy, seconds: float) -> None:
        self.size, self._seconds, self._cuda = FIRST_BUDGET, seconds, cupy.cuda
        self._started, self._ended = cupy.cuda.Event(), cupy.cuda.Event(block=True)

    def start(self, most: int | None = None) -> int:
        """Start the clock, and return the budget of the launch that follows."""
        self.size = min(self.size, most or self.size)
        self._started.record()
        return self.size

    def stop(self) -> float:
        """Sleep until the launch has ended, and return the seconds that it took."""
        self._ended.record()
        self._ended.synchronize()
        taken = max(self._cuda.get_elapsed_time(self._started, self._ended) / 1000, 1e-9)
        self.size = max(1, min(int(self.size * min(2.0, self._seconds / taken)), 1 << 30))
        return taken


def candidates_for(n_states: int) -> tuple[int, ...]:
    """More than two threads a state would only stand idle."""
    return tuple(size for size in CANDIDATES if size <= 2 * n_states) or CANDIDATES[:1]


def likely_best(candidates: tuple[int, ...], blocks: int, shared_bytes: int) -> int:
    """The smallest thread blocks that fill a multiprocessor, if it has `blocks` of them to run."""
    at_once = min(blocks, _USUAL_SHARED_BYTES // shared_bytes)
    filling = (size for size in candidates if size * at_once >= THREADS_PER_PROCESSOR)
    return next(filling, candidates[-1])


class BlockSizeTrials:
    """Finds the fastest size of thread block, the first time that a device meets a kind of work.

    A merge launch may have any size, so each trial is a real launch. The trials start halfway,
    where rows have grown to their usual length, and run A B C C B A, so that a trend favours none.
    """

    def __init__(
        self, best_sizes: BestSizes, kind: tuple[int, int], candidates: tuple[int, ...], guess: int
    ) -> None:
        self._best_sizes, self._kind = best_sizes, kind
        self._best = best_sizes.get(kind, guess)
        is_open = kind not in best_sizes and len(candidates) > 1
        self._untried = [*candidates, *reversed(candidates)] if is_open else []
        self._work, self._seconds = dict.fromkeys(candidates, 0), dict.fromkeys(candidates, 0.0)
        self._has_begun = False

    def threads(self) -> int:
        return self._untried[0] if self._has_begun and self._untried else self._best

    def longest_launch(self, chunks: int) -> int | None:
        """For models of so many chunks. Short launches leave enough of the batch for all trials."""
        return max(_SHORTEST_TRIAL, _TRIAL_PASSES * chunks) if self._untried else None

    def record(self, work: int, seconds: float, share_done: float) -> None:
        """After each launch. A batch that ends before the last trial settles for the guess."""
        if not self._untried:
            return
        if self._has_begun:
            size = self._untried.pop(0)
            self._work[size] += work
            self._seconds[size] += seconds
        self._has_begun |= share_done >= 0.5
        if share_done < 1 and not self._untried:
            self._best = max(self._work, key=lambda size: self._work[size] / self._seconds[size])
        if share_done == 1 or not self._untried:
            self._best_sizes[self._kind] = self._best
