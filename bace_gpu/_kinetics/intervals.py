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
from .._data.counts import Floats, as_counts, row_sums
from .._data.lumping import restrict
from .._data.pattern import pattern_of
from . import chains, replicate_sums
from .hummer_szabo import solve_together
from .level import Kinetics
from .microstates import Microstates
from .replicate_sums import Basis, Project, Sums
from .replicated import basis_of, central, replicate_models
from .spectrum import N_TIMESCALES

_BATCH = 1 << 18  # numbers in one array of a batch of replicates
_MATRICES_A_BATCH, _FEW_REPLICATES = 8, 10
_HELD = 1 << 23  # numbers held for the interval of a matrix; later replicates then add nothing
_MANY_LEFT_OUT = 0.05
ENOUGH_REPLICATES = 20

Replicas = Draws | Sequence[sparse.csr_array]


@dataclass(frozen=True, eq=False)
class Intervals:
    """The 16th and 84th percentiles, along the first axis. NaN where no replicate has a value."""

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
    replicates: Replicas,
    threads: int | None = None,
    project: Project | None = None,
) -> list[Intervals | None]:
    """For each level; None for one without a model.

    `microstates` are those of the data, or of the batch's sum. `project` forms the projections of
    a count bootstrap in the host's place, from vectors over the states of the sampler's pattern.
    """
    modelled = [level for level in levels if level.model is not None and level.model.active.any()]
    gathered: dict[Kinetics, list[_Figures]] = {level: [] for level in modelled}

    def work(job: _Job) -> tuple[_Job, list[_Figures]]:
        sums = job.sums(job.part)
        return job, [_figures(*pair) for pair in zip(job.levels, sums, strict=True)]

    jobs = _jobs(microstates, modelled, replicates, project) if modelled else ()
    results = map_ahead(work, jobs, threads or usable_cores())
    with closing(results), progress_bar("error bars", len(replicates)) as advance:
        for job, of_levels in results:
            for level, figures in zip(job.levels, of_levels, strict=True):
                room = max(0, _HELD // len(level.populations) ** 2 - job.part.start)
                held = (some if len(some) <= room else some[:room].copy() for some in figures[2:])
                gathered[level].append(_Figures(*figures[:2], *held))
            advance((job.part.stop - job.part.start) * len(job.levels) / len(modelled))
    return [
        _summary(level, gathered[level], len(replicates)) if level in gathered else None
        for level in levels
    ]


class _Job(NamedTuple):
    levels: list[Kinetics]
    part: slice  # of the replicates
    sums: Callable[[slice], list[Sums]]  # for each of the levels


def _jobs(
    microstates: Microstates, levels: list[Kinetics], replicates: Replicas, project: Project | None
) -> Iterator[_Job]:
    if isinstance(replicates, Draws):
        pattern = replicates.sampler.pattern
    else:
        pattern = pattern_of(microstates.counts)
    solve_together((level.projection for level in levels if level.projection), transposed=True)
    bases = [basis_of(level, pattern.states) for level in levels]
    widest = max(len(pattern.states), *(basis.k**2 for basis in bases))

    def in_parts(
        some: list[Kinetics], sums: Callable[[slice], list[Sums]], size: int
    ) -> Iterator[_Job]:
        size, total = max(1, min(size, _BATCH // widest)), len(replicates)
        return (_Job(some, slice(at, min(at + size, total)), sums) for at in range(0, total, size))

    if isinstance(replicates, Draws) and isinstance(sampler := replicates.sampler, BlockSampler):
        # The sums of each block repay their making if they fit in memory and replicates are many.
        fit = sampler.n_blocks * sum(basis.k**2 for basis in bases) <= _HELD
        if fit and len(replicates) >= _FEW_REPLICATES:
            size = max(_MATRICES_A_BATCH, _BATCH // sampler.n_blocks)
            yield from in_parts(levels, _by_blocks(replicates, sampler, bases), size)
            return
    elif isinstance(replicates, Draws) and project is not None:
        data = pattern.matrix(np.ones(len(pattern.targets)))
        totals = row_sums(pattern.matrix(replicates.values(0)))
        for level, basis in zip(levels, bases, strict=True):
            summing = replicate_sums.summing_projections(project, data, totals, basis)
            yield from in_parts([level], _alone(summing), _BATCH)
        return

    occurs = np.zeros(pattern.n_input_states, np.bool_)
    occurs[pattern.states] = True

    def matrix(index: int) -> sparse.csr_array:
        if isinstance(replicates, Draws):
            return pattern.matrix(replicates.values(index))
        return restrict(as_counts(replicates[index]), occurs)

    def by_matrices(part: slice) -> list[Sums]:
        return replicate_sums.sums_of_matrices(map(matrix, range(part.start, part.stop)), bases)

    yield from in_parts(levels, by_matrices, max(_MATRICES_A_BATCH, _BATCH // len(pattern.targets)))


def _alone(summing: Callable[[slice], Sums]) -> Callable[[slice], list[Sums]]:
    return lambda part: [summing(part)]


def _by_blocks(
    draws: Draws, sampler: BlockSampler, bases: list[Basis]
) -> Callable[[slice], list[Sums]]:
    of_blocks = replicate_sums.sums_of_blocks(sampler.pattern, sampler.by_block, bases)

    def sums(part: slice) -> list[Sums]:
        times = Draws(sampler, draws.seed, draws.numbers[part]).multiplicities()
        return [sums.resampled(times) for sums in of_blocks]

    return sums


def _figures(level: Kinetics, sums: Sums) -> _Figures:
    assert level.model is not None
    models, lag = replicate_models(level, sums)[0], level.model.lag
    timescales = models.timescales(lag)[:, :N_TIMESCALES]
    matrices = chains.normalised(models.matrices)
    return _Figures(models.populations, timescales, matrices, models.passage_times(lag))


def _summary(level: Kinetics, parts: list[_Figures], n_replicates: int) -> Intervals:
    assert level.model is not None
    samples = _Figures(*map(np.concatenate, zip(*parts, strict=True)))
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
