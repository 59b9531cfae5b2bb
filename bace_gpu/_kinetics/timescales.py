"""The microstates' timescales against the lag, and whether a lag is long enough."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.errors import whole_number
from .._base.units import TimeUnit, parse_frame_time
from .._data.counts import Floats
from .._data.trajectories import as_trajectories, countable
from . import linalg, spectrum
from .convergence import SECOND_LAG, Estimate, Verdict, can_extrapolate, judge_lag
from .lagged import (
    REPLICATES,
    LaggedCounts,
    checked_options,
    rising_numbers,
    round_numbers,
    total_counts,
)
from .microstates import Microstates
from .replicate_sums import BlockCounts, product, weighted_sums
from .replicated import central
from .spectrum import Complexes

_ABSENT = 0.02  # a replicate with under this share of a process's weight lacks that process
_TIMESCALES_PER_BLOCK = 3  # after which hidden dynamics have forgotten the last block
_ROUNDING = 1e-12  # an eigenvalue this close to 1 is that of a replicate without any crossing
_SPARE = 3  # faster processes, which in a replicate may overtake those that are shown


@dataclass(frozen=True, eq=False)
class ImpliedTimescales:
    """What `implied_timescales` returns.

    Attributes
    ----------
    lags : int array, shape (m,)
        In frames. `lag_times` are the same in `unit`.
    timescales : array, shape (m, p)
        In `unit`, slowest first; NaN where the counts at a lag give none.
    interval : array, shape (2, m, p), or None
        The 16th and 84th percentiles of the bootstrap; None without one.
    lag : int
        The lag that the verdict is about.
    converged : bool or None
        Whether the slowest timescale stays the same at longer lags; None if the data cannot tell.
    verdict : str
        The same in words, with the figures.
    extrapolated : float
        The two-lag timescale, in `unit`: the slowest one without the bias of a short lag, from
        `lag` and four times that. NaN if the data cannot give it.
    extrapolated_interval : pair of floats
        Its 16th and 84th percentiles; NaN without a bootstrap.
    """

    lags: NDArray[np.int64]
    lag_times: NDArray[np.float64]
    timescales: NDArray[np.float64]
    interval: NDArray[np.float64] | None
    unit: str
    lag: int
    converged: bool | None
    verdict: str
    # Older pickles lack these two, and find the defaults on the class.
    extrapolated: float = np.nan
    extrapolated_interval: tuple[float, float] = (np.nan, np.nan)


class _AtLag(NamedTuple):
    timescales: Floats  # (p,), in frames
    replicates: Floats  # (r, p), NaN for a replicate that lacks a process

    @property
    def slowest(self) -> Estimate:
        return Estimate(float(self.timescales[0]), self.replicates[:, 0])


def implied_timescales(
    dtrajs: Any,
    lags: Iterable[int] | int | None = None,
    *,
    lag: int | None = None,
    n_timescales: int = 5,
    bootstrap: int = REPLICATES,
    seed: int = 0,
    block_length: int | None = None,
    frame_time: str | None = None,
) -> ImpliedTimescales:
    """The slowest timescales of the microstates' model at several lags, with 68% bands.

    Parameters
    ----------
    dtrajs
        As for `count_transitions`.
    lags : whole numbers, optional
        In frames. By default `lag` (or 1) times 1, 2, 5, 10 and so on, and two shorter ones.
        A single number stands for 1, 2, 5, 10 and so on, up to that number.
    lag : int, optional
        The lag to judge, which is added to `lags`. By default the shortest that has converged,
        or else the shortest that has not.
    bootstrap, seed, block_length
        The number of replicates (0 for no bands and no verdict), and as for
        `bootstrap_trajectories`.
    frame_time : str, optional
        The time between frames, such as "0.2 ns".
    """
    unit, options = parse_frame_time(frame_time), checked_options(block_length, seed, bootstrap)
    count = whole_number("n_timescales", n_timescales)
    judged = [] if lag is None else [whole_number("lag", lag)]
    wanted = None if lags is None else rising_numbers("lags", lags)
    if wanted is not None:
        shorter = [] if np.iterable(lags) else round_numbers(wanted[0])
        wanted = sorted({*shorter, *wanted, *judged})
    known = wanted or judged or [1]
    trajectories = as_trajectories(dtrajs)
    countable(trajectories, known[-1], None)
    lagged = LaggedCounts(trajectories, (judged or known)[0], *options, reach=known[-1])
    return scan_lags(lagged, unit, wanted, count, choose=lag is None)


def scan_lags(
    lagged: LaggedCounts,
    unit: TimeUnit,
    lags: list[int] | None = None,
    count: int = 5,
    choose: bool = False,
) -> ImpliedTimescales:
    """The verdict is about `lagged.lag`, unless it is to `choose` one."""
    base = lagged.lag
    found = {base: _at_lag(lagged, base, count)}
    if lags is None:
        longer = (base * step for step in lagged.multiples(found[base].timescales[0] / base))
        lags = sorted({max(1, base // 5), max(1, base // 2), *longer})
    shown = {lag: found.get(lag) or _at_lag(lagged, lag, count) for lag in lags}

    verdicts: dict[int, Verdict] = {}
    for lag in lags if choose else [base]:
        slowest = {other: at.slowest for other, at in shown.items()}
        if can_extrapolate(lag, slowest[lag].value) and (second := SECOND_LAG * lag) not in shown:
            slowest[second] = _at_lag(lagged, second, count).slowest
        verdicts[lag] = judge_lag(slowest, lag, unit)
        if verdicts[lag].converged:
            break
    preference = [True, False, None]
    judged = min(verdicts, key=lambda lag: preference.index(verdicts[lag].converged))
    converged, words, two_lag = verdicts[judged]

    count = max(1, min(count, len(lagged.states) - 1))
    timescales = np.array([at.timescales[:count] for at in shown.values()]) * unit.per_frame
    interval = None
    if lagged.multiplicities is not None:
        samples = np.stack([at.replicates[:, :count] for at in shown.values()], axis=1)
        interval = central(samples) * unit.per_frame
    low, high = (central(two_lag.replicates) * unit.per_frame).tolist()
    return ImpliedTimescales(
        lags=np.array(lags),
        lag_times=np.array(lags) * unit.per_frame,
        timescales=timescales,
        interval=interval,
        unit=unit.name,
        lag=judged,
        converged=converged,
        verdict=words,
        extrapolated=two_lag.value * unit.per_frame,
        extrapolated_interval=(low, high),
    )


def block_advice(scan: ImpliedTimescales, lagged: LaggedCounts, unit: TimeUnit) -> str | None:
    """A sentence with the block length to use, if hidden dynamics outlast the present blocks."""
    if scan.converged is not False or np.isnan(scan.extrapolated):
        return None
    length = lagged.longer_blocks(_TIMESCALES_PER_BLOCK * scan.extrapolated / unit.per_frame)
    if length is None:
        return None
    return (
        f"the intervals are probably too narrow, because the bootstrap's blocks of "
        f"{lagged.block_length:,} frames are short beside dynamics that the microstates hide; "
        f"use --block-length {length}"
    )


def _at_lag(lagged: LaggedCounts, lag: int, count: int) -> _AtLag:
    times = lagged.multiplicities
    found = _AtLag(
        np.full(count, np.nan), np.full((0 if times is None else len(times), count), np.nan)
    )
    units = lagged.blocks(lag)
    if not units.stacked.nnz:
        return found
    microstates = Microstates(total_counts(units), None, lag)
    if microstates.obstacle is not None or len(microstates.states) < 2:
        return found
    values, vectors = spectrum.slow_eigenpairs(microstates.transition_matrix, count + 1 + _SPARE)
    count = min(count, len(values) - 1)
    found.timescales[:count] = spectrum.timescales_of(values[1 : count + 1], lag)
    if times is not None:
        replicated = _replicate_eigenvalues(microstates, units, _real_span(values, vectors), times)
        replicated[np.abs(replicated - 1) < _ROUNDING] = 1
        found.replicates[:, :count] = spectrum.timescales_of(replicated[:, :count], lag)
    return found


def _replicate_eigenvalues(
    microstates: Microstates, units: BlockCounts, right: Floats, times: Floats
) -> Complexes:
    """Of Yᵀ C X = λ Yᵀ diag(v) X, where X and Y span the data's slow processes.

    `right` has the stationary vector first. A replicate that lacks a process gives NaN for it, and
    never the next one in its place.
    """
    backward = microstates.transition_matrix.T.tocsr()
    left = _real_span(*spectrum.slow_eigenpairs(backward, right.shape[1] + 1, tolerance=1e-4))
    left = left @ np.linalg.pinv(left.T @ right, rcond=1e-6).T  # each one's partner, despite ties
    everywhere = np.zeros((2, units.stacked.shape[1], right.shape[1]))
    everywhere[:, microstates.states] = left / microstates.weights[:, None], right
    left, right = everywhere

    # The stationary right vector is constant, so its column of C X holds the row sums too.
    onward = product(units.stacked, right)
    staying = onward[:, :1] / right[microstates.states[0], 0] * right[units.origins]
    by_block = units.outer_sums(left, np.hstack([staying, staying - onward]))
    sums = weighted_sums(times, by_block)
    with np.errstate(divide="ignore", invalid="ignore"):  # takes the stationary process out
        sums = sums[:, 1:] - sums[:, 1:, :1] / sums[:, :1, :1] * sums[:, :1]
    masses, flows = (half[..., 1:] for half in np.split(sums, 2, axis=2))

    present, inverses = _present_processes(masses)
    among, identity = present[:, :, None] & present[:, None], np.eye(present.shape[1])
    rates = inverses @ np.where(among, flows, identity)
    sound = np.isfinite(np.einsum("rpq->r", rates))
    values = 1 - linalg.eigenvalues(np.where(sound[:, None, None], rates, identity))
    # The absent ones have come out as 0, and so sort last. The others keep their places.
    values = np.take_along_axis(values, np.argsort(-np.abs(values)), axis=1)
    values = np.take_along_axis(values, np.cumsum(present, axis=1) - 1, axis=1)
    return np.where(present & sound[:, None], values, np.nan)


def _present_processes(masses: Floats) -> tuple[NDArray[np.bool_], Floats]:
    """Which processes each replicate has, and the inverse of its masses among those.

    A replicate may also lack a mixture of processes. Its masses are then nearly singular, which
    would give eigenvalues far above 1, so the process most involved counts as absent.
    """
    present = np.einsum("rpp->rp", masses) > _ABSENT  # the mass is 1 for the data
    inverses, todo = np.empty(masses.shape), np.arange(len(masses))
    while len(todo):
        among = present[todo, :, None] & present[todo, None]
        inverses[todo] = linalg.inverses(np.where(among, masses[todo], np.eye(masses.shape[1])))
        sizes = np.abs(np.einsum("rpp->rp", inverses[todo]))
        lacking = sizes.max(axis=1) > 1 / _ABSENT
        todo = todo[lacking]
        present[todo, sizes[lacking].argmax(axis=1)] = False
    return present, inverses


def _real_span(values: Complexes, vectors: Complexes) -> Floats:
    """A complex pair of vectors spans the same as its real and imaginary part."""
    return np.where(values.imag < 0, vectors.imag, vectors.real)
