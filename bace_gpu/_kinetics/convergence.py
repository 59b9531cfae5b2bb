"""Whether a lag is long enough, judged by the slowest timescale at longer lags.

Where microstates hide some of the dynamics, the slowest eigenvalue at lag τ is about a exp(-τ/t)
with a < 1. The implied timescale then creeps up to t too slowly to be noticed. The eigenvalues at
τ and at 4τ together give t without a, which is the two-lag timescale.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._base.units import TimeUnit
from .._data.counts import Floats
from .doubts import in_words
from .replicated import PERCENTILES, are_enough, central, deviation

SECOND_LAG = 4  # times the first
_CHANGE = 1.2  # a factor in the slowest timescale that matters
_CLEAR, _SUSPECT = 3, 2  # deviations by which a change stands out, or leaves a doubt
_LEAST = 2.5  # the percentile of the two-lag ratio that must exceed 1


class Estimate(NamedTuple):
    """A timescale in frames. It is NaN where the counts give none."""

    value: float
    replicates: Floats


class Verdict(NamedTuple):
    converged: bool | None
    words: str
    extrapolated: Estimate


def two_lag_timescale(lag: int, first: Estimate, second: Estimate) -> Estimate:
    """From the timescales at `lag` and at `SECOND_LAG` times it."""
    short, long = (np.append(at.value, at.replicates) for at in (first, second))
    with np.errstate(divide="ignore", invalid="ignore"):
        decay = SECOND_LAG * lag / long - lag / short
        times = (SECOND_LAG - 1) * lag / np.maximum(decay, 0)  # infinite if nothing decays
    if not np.isfinite(times[0]):
        times[:] = np.nan
    return Estimate(float(times[0]), times[1:])


def can_extrapolate(lag: int, slowest: float) -> bool:
    """Past the timescale itself little of the process is left, and noise would pass for a rise."""
    return SECOND_LAG * lag <= slowest < np.inf


def judge_lag(slowest: Mapping[int, Estimate], lag: int, unit: TimeUnit) -> Verdict:
    """`slowest` is by lag. It includes the second lag wherever `can_extrapolate` allows that."""
    here = slowest[lag]
    two_lag = Estimate(np.nan, np.full(len(here.replicates), np.nan))
    if can_extrapolate(lag, here.value):
        two_lag = two_lag_timescale(lag, here, slowest[SECOND_LAG * lag])
    least, low, high = _ratios(two_lag, here, (_LEAST, *PERCENTILES))
    changes = _changes(slowest, lag)
    large = [other for other, (change, _) in changes.items() if change > np.log(_CHANGE)]
    clear = [other for other in large if changes[other][0] > _CLEAR * changes[other][1]]
    unclear = [other for other in large if changes[other][0] > _SUSPECT * changes[other][1]]

    there = f"the slowest timescale is {in_words(here.value, unit)} there"
    extrapolation = f"{there}, and two lags extrapolate to {in_words(two_lag.value, unit)}"

    def comparison(others: list[int]) -> str:
        other = max(others, key=changes.__getitem__)
        return f"{there} and {in_words(slowest[other].value, unit)} at lag {other:,}"

    too_short = two_lag.value > _CHANGE * here.value and least > 1
    if too_short or clear:
        words = (
            f"lag {lag:,} has not converged: {extrapolation if too_short else comparison(clear)}, "
            "so timescales and rates depend on the lag; use a longer one, or finer microstates"
        )
        return Verdict(False, words, two_lag)
    if np.isnan(here.value):
        why = "the counts give no timescale there"
    elif np.isinf(here.value):
        why = "the slowest process never decays"
    elif not can_extrapolate(lag, here.value):
        why = f"{there}, and the test needs one of at least {SECOND_LAG} lags"
    elif np.isnan(two_lag.value):
        why = f"the counts at lag {SECOND_LAG * lag:,} show no decay to compare it with"
    elif np.isnan(high):
        why = f"{extrapolation}, but no bootstrap gives the error of that"
    elif max(high, two_lag.value / here.value) > _CHANGE or low < 1 / _CHANGE:
        why = f"{extrapolation}, but the data cannot rule out a change of {_CHANGE - 1:.0%}"
    elif unclear:
        why = f"{comparison(unclear)}, a difference that may be noise"
    else:
        words = f"lag {lag:,} has converged as far as the data show: {extrapolation}"
        return Verdict(True, words, two_lag)
    return Verdict(None, f"whether lag {lag:,} has converged is unknown: {why}", two_lag)


def _ratios(above: Estimate, below: Estimate, percentiles: tuple[float, ...]) -> Floats:
    """Percentiles of the ratio over the replicates; NaN if too many give none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = above.replicates / below.replicates
    return np.where(are_enough(ratios), central(ratios, percentiles), np.nan)


def _changes(slowest: Mapping[int, Estimate], lag: int) -> dict[int, tuple[float, float]]:
    """For each longer lag up to the timescale: the change of its logarithm, and the deviation."""
    here, changes = slowest[lag], {}
    for other, there in slowest.items():
        if lag < other <= here.value < np.inf:
            with np.errstate(divide="ignore", invalid="ignore"):
                change = np.log(there.value / here.value)
                spread = deviation(np.log(there.replicates / here.replicates))
            if np.isfinite(change) and np.isfinite(spread):
                changes[other] = abs(float(change)), float(spread)
    return changes
