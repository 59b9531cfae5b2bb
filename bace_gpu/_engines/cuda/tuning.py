"""The length of each launch and the size of its blocks, from how long earlier launches took."""

from .rows import Cupy

CANDIDATES = (128, 256, 384)  # threads a block
THREADS_PER_PROCESSOR = 768  # that its registers allow
_USUAL_SHARED_BYTES = 96 * 1024  # of a multiprocessor; cards have from 64 to 228 kB
_HEAT_PASSES, _SHORTEST_HEAT = 4, 4096  # a heat reads each model so many times, or so many spans

# What a batch's best block size depends on, besides the card: the bit lengths of its largest
# model's states and of its models a multiprocessor.
Kind = tuple[int, int]


class Pace:
    """Sizes each launch from the time that the last one took, by the device's own clock."""

    def __init__(self, cupy: Cupy, size: int, seconds: float) -> None:
        self.size, self._seconds, self._cuda = size, seconds, cupy.cuda
        self._started, self._ended = cupy.cuda.Event(), cupy.cuda.Event(block=True)

    def start(self, most: int | None = None) -> int:
        """The size of the launch that follows."""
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
    """The smallest blocks that fill a multiprocessor, if it has `blocks` of them to run."""
    at_once = min(blocks, _USUAL_SHARED_BYTES // shared_bytes)
    filling = (size for size in candidates if size * at_once >= THREADS_PER_PROCESSOR)
    return next(filling, candidates[-1])


class Race:
    """Finds the fastest block size for a kind of batch, the first time that a device meets it.

    A merge launch may have any block size, so the heats are real work. They start halfway, where
    rows have grown to their usual length, and run A B C C B A, so that a trend favours none.
    """

    def __init__(
        self, winners: dict[Kind, int], kind: Kind, candidates: tuple[int, ...], guess: int
    ) -> None:
        self._winners, self._kind = winners, kind
        self._leader = winners.get(kind, guess)
        is_open = kind not in winners and len(candidates) > 1
        self._heats = [*candidates, *reversed(candidates)] if is_open else []
        self._work, self._seconds = dict.fromkeys(candidates, 0), dict.fromkeys(candidates, 0.0)
        self._has_begun = False

    def threads(self) -> int:
        return self._heats[0] if self._has_begun and self._heats else self._leader

    def longest_launch(self, spans: int) -> int | None:
        """For models of so many spans. Short launches leave enough of the batch for all heats."""
        return max(_SHORTEST_HEAT, _HEAT_PASSES * spans) if self._heats else None

    def record(self, work: int, seconds: float, share_done: float) -> None:
        """After each launch. A batch that ends before the last heat settles for the guess."""
        if not self._heats:
            return
        if self._has_begun:
            size = self._heats.pop(0)
            self._work[size] += work
            self._seconds[size] += seconds
        self._has_begun |= share_done >= 0.5
        if share_done < 1 and not self._heats:
            self._leader = max(self._work, key=lambda size: self._work[size] / self._seconds[size])
        if share_done == 1 or not self._heats:
            self._winners[self._kind] = self._leader
