"""Bootstrap replicates, each made when it is asked for, and the bootstrap of trajectories.

That resamples blocks. A block is a whole run, or a stretch of one where the runs are few.
"""

import copy
import itertools
import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, overload

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, plural, warn, whole_number
from .._old_names import keep_old_names
from .counts import Floats, as_counts, is_whole
from .lumping import restrict
from .multinomial import RowSampler
from .pattern import Pattern, pattern_of, without_zeros
from .trajectories import Trajectory, cells_of, countable, matrix_of_cells, transitions_of

_ENOUGH_TRAJECTORIES = 20
_BLOCKS_WANTED = 100
_LAGS_PER_BLOCK = 10
_DOMINANT = 10  # a run dominates if it holds more than one in this many frames
FEW_BLOCKS = 10


class Sampler(Protocol):
    """Draws replicates of one data set."""

    counts: sparse.csr_array  # of the data itself; every replicate's entries are among these
    pattern: Pattern  # of `counts`, with the entries in the same order
    description: str
    source: tuple[NDArray[np.number], ...]  # all that the draws depend on, besides the seed

    def draw(self, generator: np.random.Generator) -> Floats:
        """A new whole value for each entry of `counts`."""


@dataclass(frozen=True)
class Draws:
    """`Replicates` as the other folders see it. Member i is replicate `numbers[i]` of the seed."""

    sampler: Sampler
    seed: int
    numbers: range

    def __len__(self) -> int:
        return len(self.numbers)

    def generator(self, index: int) -> np.random.Generator:
        return np.random.default_rng(self._seed_sequence(index))

    def seed_words(self, indices: Iterable[int]) -> NDArray[np.uint64]:
        """What the generators of these members start from, shape (members, 4)."""
        return np.array([self._seed_sequence(i).generate_state(4, np.uint64) for i in indices])

    def _seed_sequence(self, index: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(self.numbers[index],))

    def values(self, index: int) -> Floats:
        """A replicate's count at each entry of the sampler's pattern, 0 included."""
        return self.sampler.draw(self.generator(index))

    def counts(self, index: int) -> sparse.csr_array:
        """A replicate in the form that `as_counts` gives."""
        data = self.sampler.counts
        return without_zeros(self.values(index), data.indices, data.indptr)

    def counts_among(self, index: int, states: NDArray[np.int32]) -> sparse.csr_array:
        """A replicate's counts among some of the data's states, such as those of its tree."""
        pattern = self.sampler.pattern
        kept = np.zeros(len(pattern.states), np.bool_)
        kept[np.searchsorted(pattern.states, states)] = True
        return restrict(pattern.matrix(self.values(index)), kept)

    def multiplicities(self) -> Floats:
        """For a trajectory bootstrap: how often each block is drawn, shape (replicates, blocks)."""
        sampler = self.sampler
        assert isinstance(sampler, BlockSampler)
        return np.array([sampler.times_drawn(self.generator(i)) for i in range(len(self))], float)


class Replicates(Sequence[sparse.csr_array]):
    """A lazy sequence of count matrices. Replicate r depends on `seed` and r alone.

    Attributes
    ----------
    seed : int
        The seed given, or the one that was drawn.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> replicates = bg.bootstrap_counts([[90, 10], [10, 90]], 1000, seed=7)
    >>> replicates[500:]
    <500 replicates of rows redrawn as multinomials, seed 7>
    >>> replicates[3].shape
    (2, 2)
    """

    def __init__(self, sampler: Sampler, numbers: range, seed: int) -> None:
        self.seed, self._sampler, self._numbers = seed, sampler, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> sparse.csr_array: ...
    @overload
    def __getitem__(self, index: slice) -> "Replicates": ...
    def __getitem__(self, index: int | slice) -> "sparse.csr_array | Replicates":
        if isinstance(index, slice):
            return Replicates(self._sampler, self._numbers[index], self.seed)
        counts = draws_of(self).counts(index)
        return counts.astype(np.int64) if counts.data.max() < 2.0**62 else counts

    def __repr__(self) -> str:
        return (
            f"<{plural(len(self), 'replicate')} of {self._sampler.description}, seed {self.seed}>"
        )


def draws_of(replicates: Replicates) -> Draws:
    return Draws(replicates._sampler, replicates.seed, replicates._numbers)  # noqa: SLF001


def bootstrap_trajectories(
    dtrajs: Any,
    lag: int,
    n_replicates: int,
    seed: int | None = None,
    *,
    block_length: int | None = None,
    n_states: int | None = None,
) -> Replicates:
    """Replicates of the count matrix, from trajectories or blocks drawn with replacement.

    With 20 trajectories or more, whole ones are drawn, unless one holds over a tenth of the frames.
    Otherwise they are cut into about 100 blocks in all, none shorter than 10 lags. A transition
    belongs to the block of its first frame.

    Parameters
    ----------
    dtrajs, lag, n_states
        As for `count_transitions`.
    seed : int, optional
        Drawn if not given, and kept as `.seed`.
    block_length : int, optional
        Cut every trajectory into equal blocks of at least this many frames. Blocks shorter than
        the slowest process give error bars that are too narrow.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> bg.bootstrap_trajectories([0, 0, 1, 1, 2] * 1000, lag=2, n_replicates=50, seed=1)
    <50 replicates of 100 blocks of at least 50 frames, seed 1>
    """
    n_replicates, seed = whole_number("n_replicates", n_replicates), _seed(seed)
    if block_length is not None:
        block_length = whole_number("block_length", block_length)
    trajectories, size = countable(dtrajs, lag, n_states)
    sampler = BlockSampler(trajectories, int(lag), size, block_length)
    return Replicates(sampler, range(n_replicates), seed)


def bootstrap_counts(
    counts: Any, n_replicates: int, seed: int | None = None, *, window: int | None = None
) -> Replicates:
    """Replicates of a count matrix, with each row redrawn as a multinomial.

    This treats transitions as independent. Sliding-window counts are not, so their error bars
    come out too narrow: give `window`, or use `bootstrap_trajectories` if you have the
    trajectories.

    Parameters
    ----------
    window : int, optional
        The lag, in frames, of the sliding window that made the counts. A row is then redrawn from
        one `window`-th as many transitions (at least one), and scaled back to its own sum.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> replicates = bg.bootstrap_counts([[90, 10], [5, 45]], 20, seed=0)
    >>> replicates[0].sum(axis=1).tolist()  # each row keeps its sum
    [100, 50]
    """
    n_replicates, seed = whole_number("n_replicates", n_replicates), _seed(seed)
    window = 1 if window is None else whole_number("window", window)
    matrix = as_counts(counts)
    if not is_whole(matrix.data):
        warn(
            "these counts are fractional, and their scale matters for resampling: each row is "
            "redrawn with its rounded sum as the number of independent transitions"
        )
    return Replicates(RowSampler(matrix, window), range(n_replicates), seed)


def _seed(seed: int | None) -> int:
    # 32 bits survive any JSON reader and are short enough to type.
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, minimum=0)


def default_block_length(lengths: NDArray[np.int64], lag: int) -> int | None:
    """None if trajectories of these lengths are many and even enough to draw whole ones."""
    many = np.count_nonzero(lengths > lag) >= _ENOUGH_TRAJECTORIES
    if many and not has_dominant_run(lengths, lag):
        return None
    return max(int(lengths.sum()) // _BLOCKS_WANTED, _LAGS_PER_BLOCK * lag)


def has_dominant_run(lengths: NDArray[np.int64], lag: int) -> bool:
    """Whether there are many trajectories, and yet one of them holds much of the data."""
    counted = lengths[lengths > lag]
    return len(counted) >= _ENOUGH_TRAJECTORIES and _DOMINANT * counted.max() > counted.sum()


def of_whole_runs(replicates: Replicates) -> Replicates | None:
    """The replicates that versions up to 0.2 drew instead, if a dominant run makes them differ."""
    draws = draws_of(replicates)
    if not isinstance(draws.sampler, BlockSampler) or draws.sampler.run_of_block is None:
        return None
    return Replicates(draws.sampler.whole_runs(), draws.numbers, draws.seed)


class BlockSampler:
    """Counts each block once, so that a replicate is a weighted sum.

    `by_block` has a row for each entry of `counts` and a column for each block. `run_of_block` is
    kept only where the runs were cut because one of them dominates.
    """

    def __init__(
        self, trajectories: Sequence[Trajectory], lag: int, n_states: int, block_length: int | None
    ) -> None:
        lengths = np.array([len(frames) for frames in trajectories])
        dominated = block_length is None and has_dominant_run(lengths, lag)
        block_length = block_length or default_block_length(lengths, lag)
        visited, amounts, runs = [], [], []
        for run, frames in enumerate(trajectories):
            for block in _blocks(frames, lag, block_length):
                cells = np.concatenate([*cells_of(transitions_of([block], lag), n_states)])
                if len(cells):
                    distinct, counts = np.unique(cells, return_counts=True)
                    visited.append(distinct)
                    amounts.append(counts.astype(np.min_scalar_type(len(cells))))
                    runs.append(run)
        self.run_of_block = np.unique(runs, return_inverse=True)[1] if dominated else None
        n_blocks = len(visited)
        self.description = _described(n_blocks, block_length)
        if n_blocks < 2:
            raise InputError(
                f"a bootstrap needs at least two blocks with transitions at lag {lag}, and the "
                f"data give {self.description}; choose a shorter block_length (--block-length)"
            )
        if n_blocks < FEW_BLOCKS:
            warn(f"the bootstrap draws from only {self.description}, so its error bars are rough")
        ends = _narrow(np.cumsum([0, *map(len, visited)]))
        cells, entries = np.unique(np.concatenate(visited), return_inverse=True)
        entries = entries.astype(np.int32)
        by_block = np.concatenate(amounts, dtype=np.float64), entries, ends
        self.set_source((cells.astype(np.int64), *by_block), n_states)

    def whole_runs(self) -> "BlockSampler":
        """The sampler whose blocks are this one's, joined run by run."""
        assert self.run_of_block is not None
        n = self.n_blocks
        joining = sparse.csr_array((np.ones(n), self.run_of_block, np.arange(n + 1)))
        by_run = sparse.csc_array(self.by_block @ joining).sorted_indices()
        sampler = copy.copy(self)
        sampler.description, sampler.run_of_block = _described(by_run.shape[1], None), None
        arrays = by_run.data, by_run.indices.astype(np.int32), _narrow(by_run.indptr)
        sampler.set_source((self.source[0], *arrays), self.pattern.n_input_states)
        return sampler

    def set_source(self, source: tuple[NDArray[np.number], ...], n_states: int) -> None:
        keys, amounts, entries, ends = self.source = source
        self.n_blocks = len(ends) - 1
        self.by_block = sparse.csc_array((amounts, entries, ends), shape=(len(keys), self.n_blocks))
        totals = (self.by_block @ np.ones(self.n_blocks)).astype(np.int64)
        self.counts = matrix_of_cells(keys.astype(np.int64, copy=False), totals, n_states)
        self.pattern = pattern_of(self.counts)

    def __getstate__(self) -> dict[str, object]:
        kept = {name: getattr(self, name) for name in ("description", "source", "run_of_block")}
        return kept | {"n_states": self.pattern.n_input_states}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.description, self.run_of_block = state["description"], state.get("run_of_block")
        # The first release stored the matrix and not its size.
        self.set_source(state["source"], state.get("n_states") or state["counts"].shape[0])

    def times_drawn(self, generator: np.random.Generator) -> NDArray[np.intp]:
        drawn = generator.integers(self.n_blocks, size=self.n_blocks)
        return np.bincount(drawn, minlength=self.n_blocks)

    def draw(self, generator: np.random.Generator) -> Floats:
        return self.by_block @ self.times_drawn(generator).astype(np.float64)


def _described(n_blocks: int, block_length: int | None) -> str:
    if block_length is None:
        return f"{n_blocks:,} whole trajectories"
    return f"{plural(n_blocks, 'block')} of at least {block_length:,} frames"


def _narrow(ends: NDArray[np.integer]) -> NDArray[np.integer]:
    return ends.astype(np.int32 if ends[-1] < 2**31 else np.int64)


def _blocks(frames: Trajectory, lag: int, block_length: int | None) -> Iterator[Trajectory]:
    n_blocks = 1 if block_length is None else max(1, len(frames) // block_length)
    edges = (len(frames) * block // n_blocks for block in range(n_blocks + 1))
    # A block reaches one lag into the next, where its last transitions end.
    return (frames[start : stop + lag] for start, stop in itertools.pairwise(edges))


keep_old_names(__name__)
