"""The microstates' timescales against the lag, and whether a lag is long enough."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import whole_number
from .._base.progress import progress_bar
from .._base.threads import map_ahead, one_blas_thread
from .._base.units import TimeUnit, parse_frame_time
from .._data.counts import Floats
from .._data.trajectories import as_trajectories, countable
from . import linalg, spectrum
from .convergence import SECOND_LAG, Estimate, can_extrapolate, judge_lag
from .eigensolvers import Complexes
from .lagged import REPLICATES, LaggedCounts, checked_options, rising_numbers, round_numbers
from .microstates import Microstates
from .replicated import central
from .spectrum import Eigenpairs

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

    Examples
    --------
    >>> import bace_gpu as bg
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)  # two basins of two states, left once in 100 frames
    >>> run = np.cumsum(rng.random(20_000) < 0.01) % 2 * 2 + rng.integers(2, size=20_000)
    >>> found = bg.implied_timescales(run, [1, 2, 5], n_timescales=2)
    >>> found.timescales.shape, found.interval.shape, found.unit
    ((3, 2), (2, 3, 2), 'frames')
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
    vectors: Floats | None = None  # over the states of all lags, as a start for another lag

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

    Examples
    --------
    >>> import bace_gpu as bg
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)  # two basins of two states, left once in 100 frames
    >>> run = np.cumsum(rng.random(20_000) < 0.01) % 2 * 2 + rng.integers(2, size=20_000)
    >>> found = bg.implied_timescales(run, [1, 2, 5])
    >>> found.timescales[:, 0].round(-1).tolist(), found.converged
    ([50.0, 50.0, 50.0], True)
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
    with one_blas_thread():
        return scan_lags(lagged, unit, wanted, count, choose=lag is None)


def scan_lags(
    lagged: LaggedCounts,
    unit: TimeUnit,
    lags: list[int] | None = None,
    count: int = 5,
    choose: bool = False,
    threads: int | None = None,
) -> ImpliedTimescales:
    """The verdict is about `lagged.lag`, unless it is to `choose` one."""
    base = lagged.lag
    first = _at_lag(lagged, base, count)
    if lags is None:
        longer = (base * step for step in lagged.multiples(first.timescales[0] / base))
        lags = sorted({max(1, base // 5), max(1, base // 2), *longer})
    found = {base: first}

    def add(wanted: list[int]) -> None:
        """All start from the first lag's vectors, so the result is the same on any threads."""
        missing = sorted(set(wanted) - set(found))
        work = partial(_at_lag, lagged, count=count, start=first.vectors)
        results = map_ahead(work, missing, lagged.threads_for(threads))
        bar = progress_bar("lags", len(missing), None if missing and lagged.is_large else False)
        with closing(results), bar as advance:
            for lag, result in zip(missing, results, strict=True):
                found[lag] = result._replace(vectors=None)
                advance(1)

    def second_lag(lag: int) -> list[int]:
        return [SECOND_LAG * lag] if can_extrapolate(lag, found[lag].slowest.value) else []

    add(lags if choose else [*lags, *second_lag(base)])
    shown, verdicts = [found[lag] for lag in lags], {}
    for lag in lags if choose else [base]:
        add(second_lag(lag))
        slowest = {other: found[other].slowest for other in [*lags, *second_lag(lag)]}
        verdicts[lag] = judge_lag(slowest, lag, unit)
        if verdicts[lag].converged:
            break
    preference = [True, False, None]
    judged = min(verdicts, key=lambda lag: preference.index(verdicts[lag].converged))
    converged, words, two_lag = verdicts[judged]

    count = max(1, min(count, len(lagged.states) - 1))
    timescales = np.array([at.timescales[:count] for at in shown]) * unit.per_frame
    interval = None
    if lagged.multiplicities is not None:
        samples = np.stack([at.replicates[:, :count] for at in shown], axis=1)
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


def _at_lag(lagged: LaggedCounts, lag: int, count: int, start: Floats | None = None) -> _AtLag:
    n_replicates = 0 if lagged.multiplicities is None else len(lagged.multiplicities)
    timescales, replicates = np.full(count, np.nan), np.full((n_replicates, count), np.nan)
    microstates = Microstates(lagged.counts(lag), None, lag)
    if microstates.disconnection is not None or len(microstates.states) < 2:
        return _AtLag(timescales, replicates)
    states = microstates.states
    start = None if start is None else start[states]
    right = spectrum.slow_eigenpairs(microstates.eigenproblem(), count + 1, start, _SPARE)
    count = min(count, max(0, right.n_reliable() - 1))
    timescales[:count] = spectrum.timescales_of(right.values[1 : count + 1], lag)

    left, vectors = np.zeros((2, len(lagged.states), len(right.values)))
    right.vectors[:, 0] = microstates.weights.sum() ** -0.5  # the stationary one, exactly
    vectors[states] = right.vectors
    if n_replicates and count:
        left[states] = _left_partners(microstates, right, count) / microstates.weights[:, None]
        values = _replicate_eigenvalues(lagged, lag, left, vectors)
        values[np.abs(values - 1) < _ROUNDING] = 1
        replicates[:, :count] = spectrum.timescales_of(values[:, :count], lag)
    return _AtLag(timescales, replicates, vectors)


def _left_partners(microstates: Microstates, right: Eigenpairs, count: int) -> Floats:
    """Y with Yᵀ X = I for the right vectors X, of which `count` processes matter.

    Y consists of left eigenvectors, however ties are ordered. Those of unresolved processes are
    noise and slow to find, so there the right vectors stand in for them.
    """
    resolved = int(np.count_nonzero(np.abs(right.values[: count + 1]) >= spectrum.RESOLVED))
    spare = len(right.values) + 1 - resolved
    guesses = right.vectors * microstates.weights[:, None]  # which are right for symmetric counts
    problem = microstates.eigenproblem(left=True)
    left = spectrum.slow_eigenpairs(problem, max(resolved, 2), guesses, spare, spectrum.ROUGHLY)
    known = left.errors <= np.where(np.abs(left.values) >= spectrum.RESOLVED, 0.1, 3e-4)
    # The solution of least norm takes little of the guesses, because they are scaled down.
    choices = np.hstack([left.vectors[:, known], 1e-5 * guesses])
    return choices @ np.linalg.pinv(choices.T @ right.vectors).T


def _replicate_eigenvalues(
    lagged: LaggedCounts, lag: int, left: Floats, right: Floats
) -> Complexes:
    """Of Yᵀ C X = λ Yᵀ diag(v) X for each replicate's counts C and their row sums v.

    The columns of Y (`left`) and X (`right`) span the data's slow processes, the stationary one
    first. A replicate that lacks a process gives NaN for it, and never the next one in its place.
    """
    assert lagged.multiplicities is not None
    n, constant, row_sums, projected = len(right), right[:, 0].max(), [], []
    for origins, targets in lagged.transitions(lag):
        # An entry for each transition is quicker than counting them first.
        onward = sparse.coo_array((np.ones(len(origins)), (origins, targets)), (n, n)) @ right
        projected.append(left.T @ onward)
        row_sums.append(onward[:, 0] / constant)  # as the stationary vector is constant
    weights = np.array(row_sums)
    masses = np.stack([weights @ (column[:, None] * right) for column in left.T], axis=1)
    by_block = np.concatenate([masses, masses - projected], axis=2)
    sums = np.tensordot(lagged.multiplicities, by_block, axes=1)
    with np.errstate(divide="ignore", invalid="ignore"):  # takes the stationary process out
        sums = sums[:, 1:] - sums[:, 1:, :1] / sums[:, :1, :1] * sums[:, :1]
    masses, flows = (half[..., 1:] for half in np.split(sums, 2, axis=2))

    present, inverses = _present_processes(masses)
    among, identity = present[:, :, None] & present[:, None], np.eye(present.shape[1])
    rates = inverses @ np.where(among, flows, identity)
    sound = np.isfinite(np.einsum("rpq->r", rates))
    decays = np.linalg.eigvals(np.where(sound[:, None, None], rates, identity))
    values = 1 - decays.astype(np.complex128)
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
