"""68% intervals of the levels' figures over a batch, each for its one fixed lumping."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.errors import plural
from .._base.machine import usable_cores
from .._base.progress import progress_bar
from .._base.threads import map_ahead
from .._data.bootstrap import BlockSampler, Draws
from .._data.counts import Floats, as_counts, occurring, row_sums
from .._data.lumping import restrict
from .._data.pattern import pattern_of
from . import chains, replicate_sums
from .hummer_szabo import solve_together
from .level import Kinetics
from .microstates import Microstates
from .replicate_sums import Project, Sums
from .replicated import basis_of, central, replicate_models
from .spectrum import N_TIMESCALES

_NUMBERS = 1 << 18  # in one array of a chunk of replicates
_FEWEST = 8  # replicates in a chunk, if its arrays allow
_FEW_REPLICATES = 10
_HELD = 1 << 23  # numbers held for the interval of a matrix; later replicates then add nothing
_MANY_LEFT_OUT = 0.05
ENOUGH_REPLICATES = 20  # the fewest for an interval, a vote or a test of a difference

Batch = Draws | Sequence[sparse.csr_array]


@dataclass(frozen=True, eq=False)
class Intervals:
    """The 68% intervals of a level's figures over the replicates, as `Level.intervals`.

    The 16th and 84th percentiles lie along the first axis. They are NaN where no replicate has a
    value.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> counts = [[90, 9, 1], [9, 90, 1], [1, 1, 98]]
    >>> level = bg.analyze(counts, window=1, states=2, bootstrap=50, seed=0).levels[0]
    >>> low, high = level.intervals.populations
    >>> bool(low[0] < level.populations[0] < high[0])
    True
    """

    populations: Floats  # (2, k)
    timescales: Floats  # (2, at most N_TIMESCALES)
    transition_matrix: Floats  # (2, k, k)
    free_energies: Floats  # (2, k), from the macrostate that is lowest in the data
    mfpt: Floats  # (2, k, k)
    n_used: int
    n_left_out: int  # replicates that lack a macrostate, or its only link
    doubts: list[str] = field(default_factory=list)
    population_samples: Floats | None = None  # (n_used, k): the value in each replicate
    timescale_samples: Floats | None = None  # (n_used, at most N_TIMESCALES)


class _Figures(NamedTuple):
    """Of some replicates, over the active macrostates."""

    populations: Floats
    timescales: Floats
    matrices: Floats
    passage_times: Floats


def intervals(
    microstates: Microstates,
    levels: Sequence[Kinetics],
    replicates: Batch,
    threads: int | None = None,
    project: Project | None = None,
) -> list[Intervals | None]:
    """For each level; None for one without a model.

    `microstates` are those of the data, or of the batch's sum. `project` forms the projections of
    a count bootstrap in the host's place, from vectors over the states of the sampler's pattern.
    """
    modelled = [level for level in levels if level.model is not None and level.model.active.any()]
    gathered: dict[Kinetics, list[_Figures]] = {level: [] for level in modelled}

    def work(chunk: _Chunk) -> tuple[_Chunk, list[_Figures]]:
        sums = chunk.sums(chunk.members)
        return chunk, [_figures(*pair) for pair in zip(chunk.levels, sums, strict=True)]

    chunks = _chunks(microstates, modelled, replicates, project) if modelled else ()
    results = map_ahead(work, chunks, threads or usable_cores())
    with closing(results), progress_bar("error bars", len(replicates)) as advance:
        for (some, members, _), of_levels in results:
            for level, figures in zip(some, of_levels, strict=True):
                room = max(0, _HELD // len(level.populations) ** 2 - members.start)
                held = (
                    array if len(array) <= room else array[:room].copy() for array in figures[2:]
                )
                gathered[level].append(_Figures(*figures[:2], *held))
            advance((members.stop - members.start) * len(some) / len(modelled))
    return [
        _summary(level, gathered[level], len(replicates)) if level in gathered else None
        for level in levels
    ]


class _Chunk(NamedTuple):
    """What one thread does at once."""

    levels: list[Kinetics]
    members: slice  # of the batch
    sums: Callable[[slice], list[Sums]]  # from the members to the sums for each of the levels


def _chunks(
    microstates: Microstates, levels: list[Kinetics], batch: Batch, project: Project | None
) -> Iterator[_Chunk]:
    """The sums come from those of the bootstrap's blocks, from a device, or from whole matrices."""
    pattern = batch.sampler.pattern if isinstance(batch, Draws) else pattern_of(microstates.counts)
    solve_together((level.projection for level in levels if level.projection), transposed=True)
    bases = [basis_of(level, pattern.states) for level in levels]
    widest = max(len(pattern.states), *(basis.k**2 for basis in bases))

    def in_chunks(
        some: list[Kinetics], sums: Callable[[slice], list[Sums]], numbers_each: int
    ) -> Iterator[_Chunk]:
        size = max(1, min(max(_FEWEST, _NUMBERS // numbers_each), _NUMBERS // widest))
        starts = range(0, len(batch), size)
        return (_Chunk(some, slice(at, min(at + size, len(batch))), sums) for at in starts)

    if isinstance(batch, Draws) and isinstance(sampler := batch.sampler, BlockSampler):
        # The sums of each block repay their making if they fit in memory and replicates are many.
        fit = sampler.n_blocks * sum(basis.k**2 for basis in bases) <= _HELD
        if fit and len(batch) >= _FEW_REPLICATES:
            of_blocks = replicate_sums.sums_of_blocks(pattern, sampler.by_block, bases)

            def by_blocks(members: slice) -> list[Sums]:
                times = Draws(sampler, batch.seed, batch.numbers[members]).multiplicities()
                return [sums.resampled(times) for sums in of_blocks]

            yield from in_chunks(levels, by_blocks, sampler.n_blocks)
            return
    elif isinstance(batch, Draws) and project is not None:
        data = pattern.matrix(np.ones(len(pattern.targets)))
        totals = row_sums(pattern.matrix(batch.values(0)))
        for level, basis in zip(levels, bases, strict=True):
            yield from in_chunks(
                [level], replicate_sums.sums_on_device(project, data, totals, basis), 1
            )
        return

    occurs = occurring(microstates.counts)

    def matrix(index: int) -> sparse.csr_array:
        if isinstance(batch, Draws):
            return pattern.matrix(batch.values(index))
        return restrict(as_counts(batch[index]), occurs)

    def by_matrices(members: slice) -> list[Sums]:
        matrices = map(matrix, range(members.start, members.stop))
        return replicate_sums.sums_of_matrices(matrices, bases)

    yield from in_chunks(levels, by_matrices, len(pattern.targets))


def _figures(level: Kinetics, sums: Sums) -> _Figures:
    assert level.model is not None
    models, lag = replicate_models(level, sums)[0], level.model.lag
    timescales = models.timescales(lag)[:, :N_TIMESCALES]
    matrices = chains.normalised(models.matrices)
    return _Figures(models.populations, timescales, matrices, models.passage_times(lag))


def _summary(level: Kinetics, chunks: list[_Figures], n_replicates: int) -> Intervals:
    assert level.model is not None
    samples = _Figures(*map(np.concatenate, zip(*chunks, strict=True)))
    active, k = np.flatnonzero(level.model.active), len(level.populations)
    populations, energies = np.zeros((2, k)), np.full((2, k), np.nan)
    populations[:, active] = central(samples.populations)
    lowest = samples.populations[:, [np.argmax(level.populations[active])]]
    energies[:, active] = central(np.log(lowest / samples.populations))
    timescales = np.full((2, min(k - 1, N_TIMESCALES)), np.nan)
    timescales[:, : len(active) - 1] = central(samples.timescales)
    matrices, passage_times = np.full((2, 2, k, k), np.nan)
    matrices[:, active[:, None], active] = central(samples.matrices)
    passage_times[:, active[:, None], active] = central(samples.passage_times)

    n_used = len(samples.populations)
    n_left_out, doubts = n_replicates - n_used, []
    if n_left_out > _MANY_LEFT_OUT * n_replicates:
        doubts.append(
            f"{n_left_out:,} of {n_replicates:,} replicates lack a macrostate or its only link and "
            "are left out, so the intervals are " + ("too narrow" if n_used else "unknown")
        )
    if 0 < n_used < ENOUGH_REPLICATES:
        doubts.append(
            f"the intervals rest on {plural(n_used, 'replicate')}, too few to cover the truth as "
            "often as they claim; use a hundred or more"
        )
    figures = populations, timescales, matrices, energies, passage_times
    each = np.zeros((n_used, k))
    each[:, active] = samples.populations
    return Intervals(*figures, n_used, n_left_out, doubts, each, samples.timescales)
