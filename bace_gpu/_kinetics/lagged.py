"""The trajectories' transitions at any lag, cut into the same blocks at each."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, whole_number
from .._base.machine import free_memory, usable_cores
from .._data.bootstrap import FEW_BLOCKS, default_block_length, has_dominant_run
from .._data.counts import Floats
from .._data.trajectories import Trajectory, Transitions, count_matrix

REPLICATES = 200  # for a band
_MOST_BLOCKS, _FEWEST_BLOCKS = 100, 8
_LAGS_PER_BLOCK = 5  # at the longest lag, so that neighbouring blocks share few transitions
_LONGER = 1.25  # a factor in the length of blocks that is worth another run
_MOST_MULTIPLES = 7
_MEMORY, _BYTES_PER_ENTRY = 2e9, 50  # for all the lags at work, and for each of their counts


class LaggedCounts:
    """A bootstrap that draws the same stretches of data at every lag, so that lags compare well.

    The blocks are those of `bootstrap_trajectories`, with neighbours joined until there are at most
    a hundred. Counts are over `states`, the labels that occur, and are made anew at each call.

    Attributes
    ----------
    window : float
        How often one crossing is counted at `lag`: that many times, or fewer in short runs.
    block_length : int or None
        None if whole trajectories are drawn.
    longest_lag : int
        The longest that leaves most of the data, and blocks that are nearly independent.
    multiplicities : array, shape (replicates, blocks), or None
        How often each replicate draws each block. None without replicates or with too few blocks.
    """

    def __init__(
        self,
        trajectories: Sequence[Trajectory],
        lag: int,
        block_length: int | None = None,
        seed: int = 0,
        replicates: int = REPLICATES,
        reach: int = 0,
    ) -> None:
        """`reach` is a lag that will be asked for, so that default blocks are long enough."""
        self.lag = lag
        runs = [frames for frames in trajectories if len(frames) > 1]
        lengths = np.array([len(frames) for frames in runs])
        self._join(runs, lengths)

        transitions = np.maximum(lengths - lag, 0)
        self.window = float(np.average(np.minimum(transitions, lag), weights=transitions))
        by_length = np.sort(lengths)
        typical = by_length[np.searchsorted(np.cumsum(by_length), lengths.sum() / 2)]
        self.longest_lag = int(typical) // 2
        default = default_block_length(lengths, lag)
        if block_length is None and default is not None:
            block_length = max(default, _LAGS_PER_BLOCK * reach)
        self.block_length, self._lengths = block_length, lengths
        edges = _block_edges(lengths, block_length)
        self._edges = _joined(edges, by_frames=has_dominant_run(lengths, lag))
        self.n_blocks = n_blocks = len(self._edges) - 1
        if len(edges) - 1 > len(runs):
            block = int(np.median(np.diff(self._edges)))
            self.longest_lag = min(self.longest_lag, block // _LAGS_PER_BLOCK)

        self.multiplicities: Floats | None = None
        if replicates and n_blocks >= _FEWEST_BLOCKS:
            evenly = np.full(n_blocks, 1 / n_blocks)
            drawn = np.random.default_rng(seed).multinomial(n_blocks, evenly, replicates)
            self.multiplicities = drawn.astype(np.float64)

    @property
    def is_large(self) -> bool:
        """Whether work on all the lags takes seconds."""
        return len(self.states) > 2000 or len(self._frames) > 5_000_000

    def multiples(self, slowest: float) -> list[int]:
        """Round multiples of the lag, from 1 until a process of `slowest` lags has decayed."""
        end = min(self.longest_lag / self.lag, max(5.0, 2 * np.nan_to_num(slowest, posinf=1e9)))
        steps = round_numbers(max(end, 1))
        picks = np.linspace(0, len(steps) - 1, min(len(steps), _MOST_MULTIPLES))
        return [steps[round(pick)] for pick in picks]

    def longer_blocks(self, wanted: float) -> int | None:
        """A round block length near the `wanted` one that leaves enough blocks for a bootstrap.

        None if the present blocks are nearly as long, or if they are whole trajectories.
        """
        if self.block_length is None:
            return None

        def n_blocks(length: int) -> int:
            return int(np.maximum(1, self._lengths[self._lengths > self.lag] // length).sum())

        length = _two_digits(min(wanted, self._lengths.max()))
        while length > self.block_length and n_blocks(length) < FEW_BLOCKS:
            length = _two_digits(length - 1)
        longer = length >= _LONGER * self.block_length
        return length if longer and n_blocks(length) < n_blocks(self.block_length) else None

    def transitions(self, lag: int) -> Iterator[Transitions]:
        """Those of each block in turn. A transition belongs to the block of its first frame."""
        for start, stop in itertools.pairwise(np.minimum(self._edges, len(self._frames) - lag)):
            now, later = slice(start, stop), slice(start + lag, stop + lag)
            in_one_run = (self._runs[now] == self._runs[later]) & (self._runs[now] > 0)
            counted = slice(None) if in_one_run.all() else in_one_run
            yield self._frames[now][counted], self._frames[later][counted]

    def counts(self, lag: int) -> sparse.csr_array:
        return self._matrix(self.transitions(lag))

    def counts_by_block(self, lag: int) -> Iterator[sparse.csr_array]:
        return (self._matrix([block]) for block in self.transitions(lag))

    def threads_for(self, threads: int | None) -> int:
        """How many lags to work on at once, so that their counts fit in memory."""
        entries = min(len(self._frames), len(self.states) ** 2)
        room = min(free_memory() / 4, _MEMORY) // (_BYTES_PER_ENTRY * entries)
        return max(1, int(min(threads or usable_cores(), room)))

    def _matrix(self, transitions: Iterable[Transitions]) -> sparse.csr_array:
        counts = count_matrix(transitions, len(self.states))
        counts.data = counts.data.astype(np.float64)
        return counts

    def _join(self, runs: list[Trajectory], lengths: NDArray[np.int64]) -> None:
        labels = np.concatenate(runs, dtype=np.int32, casting="unsafe")
        if labels.max() < 0:
            raise InputError("there are no transitions to count: every frame is a gap")
        occurs = np.zeros(labels.max() + 2, np.bool_)  # the last is for the gaps
        occurs[labels] = True
        self.states = np.flatnonzero(occurs[:-1])
        places = np.maximum(np.cumsum(occurs) - 1, 0)
        self._frames = places.astype(np.min_scalar_type(-len(self.states) - 1))[labels]
        # Each frame's run, from 1, and 0 for a gap.
        numbers = np.arange(1, len(runs) + 1, dtype=np.min_scalar_type(len(runs)))
        self._runs = np.repeat(numbers, lengths) * (labels >= 0)


def checked_options(
    block_length: int | None, seed: int, bootstrap: int
) -> tuple[int | None, int, int]:
    """The options that the public tests share, in the order that `LaggedCounts` takes them."""
    if block_length is not None:
        block_length = whole_number("block_length", block_length)
    return block_length, whole_number("seed", seed, 0), whole_number("bootstrap", bootstrap, 0)


def round_numbers(end: float) -> list[int]:
    """1, 2, 5, 10, 20 and so on, up to `end`."""
    series = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
    return list(itertools.takewhile(lambda number: number <= end, series))


def _two_digits(number: float) -> int:
    """Rounded down to two leading digits."""
    step = 10 ** max(0, len(str(int(number))) - 2)
    return int(number // step * step)


def rising_numbers(name: str, values: Any) -> list[int]:
    given = values if np.iterable(values) and not isinstance(values, str) else [values]
    numbers = sorted({whole_number(f"each of {name}", value) for value in given})
    if not numbers:
        raise InputError(f"{name} is empty")
    return numbers


def _joined(edges: NDArray[np.int64], by_frames: bool) -> NDArray[np.int64]:
    """Join neighbouring blocks, so that each new one has equally many old ones, or else frames.

    The second keeps the blocks of a long run apart where thousands of short runs lie beside it.
    """
    if (n_blocks := len(edges) - 1) <= _MOST_BLOCKS:
        return edges
    steps = np.arange(_MOST_BLOCKS + 1)
    if by_frames:
        return np.unique(edges[np.searchsorted(edges, steps * edges[-1] // _MOST_BLOCKS)])
    return edges[steps * n_blocks // _MOST_BLOCKS]


def _block_edges(lengths: NDArray[np.int64], block_length: int | None) -> NDArray[np.int64]:
    """Where each block starts among the joined frames, and their end."""
    blocks = np.maximum(1, lengths // (block_length or lengths))
    run = np.repeat(np.arange(len(lengths)), blocks)
    within = np.arange(len(run)) - (np.cumsum(blocks) - blocks)[run]
    starts = (np.cumsum(lengths) - lengths)[run] + lengths[run] * within // blocks[run]
    return np.append(starts, lengths.sum())
