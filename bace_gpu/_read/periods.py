"""Which features wrap around as angles do, and between which two values."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from .._base.errors import InputError
from .tables.table import Array

Period = tuple[float, float]

_ANGLES = ((-math.pi, math.pi), (0.0, 2 * math.pi), (-180.0, 180.0), (0.0, 360.0))
# Shares of a period: how far rounding may take a value beyond an end, and how near both ends the
# values must come to fill the period.
_ROUNDING, _NEAR_END = 0.002, 0.02
_CHUNK = 1 << 18  # values handled at once, so that temporary arrays stay small


def declared_periods(notes: str) -> dict[str, Period]:
    """From PLUMED's lines, such as `#! SET min_phi -pi` and `#! SET max_phi pi`."""
    ends: dict[str, dict[str, float]] = {"min": {}, "max": {}}
    setting = r"(?m)^#! SET (min|max)_(\S+)\s+([+-]?)(\d*\.?\d*(?:e[+-]?\d+)?)\*?(pi)?\s*$"
    for end, name, sign, number, pi in re.findall(setting, notes):
        ends[end][name] = float(sign + (number or "1")) * (math.pi if pi else 1)
    return {
        name: (low, ends["max"][name]) for name, low in ends["min"].items() if name in ends["max"]
    }


def find_periods(
    runs: list[Array],
    names: list[str],
    declared: list[Period | None],
    periodic: Sequence[str] | None,
) -> tuple[Period | None, ...]:
    """A period for each feature that has a `declared` one, or is named in `periodic`.

    If `periodic` is None, also for each feature that is seen to wrap.
    """
    asked = [periodic] if isinstance(periodic, str) else list(periodic or ())
    if unknown := [name for name in asked if name not in names]:
        raise InputError(f"no feature is called {unknown[0]!r}; they are {', '.join(names)}")
    periods = list(declared)
    for column, (name, low, high) in enumerate(zip(names, *value_range(runs), strict=True)):
        if np.isnan(low):
            raise InputError(f"all values of the feature {name!r} are missing; leave it out")
        if periods[column]:
            continue
        holding = [period for period in _ANGLES if _margins(period, low, high).min() > -_ROUNDING]
        filled = [period for period in holding if _margins(period, low, high).max() < _NEAR_END]
        if name in asked and not holding:
            raise InputError(
                f"the feature {name!r} goes from {low:g} to {high:g}, which is more than one turn "
                "in degrees or radians, from 0 or from minus half a turn"
            )
        if name in asked:
            periods[column] = holding[0]
        elif periodic is None and filled and _wraps(runs, column, filled[0]):
            periods[column] = filled[0]
    return tuple(periods)


def value_range(runs: list[Array]) -> tuple[Array, Array]:
    """The lowest and the highest value of each feature; NaN if all its values are missing."""
    low = high = np.full(runs[0].shape[1], np.nan)
    for chunk in _chunks(runs):
        by_feature = np.ascontiguousarray(chunk.T)  # NumPy is slow to reduce across short rows
        low = np.fmin(low, np.fmin.reduce(by_feature, axis=1))
        high = np.fmax(high, np.fmax.reduce(by_feature, axis=1))
    return low, high


def _margins(period: Period, low: float, high: float) -> Array:
    """The shares of the period that lie below `low` and above `high`."""
    return np.array([low - period[0], period[1] - high]) / (period[1] - period[0])


def _wraps(runs: list[Array], column: int, period: Period) -> bool:
    """Whether a run jumps from one end to the other, in what is an ordinary step on a circle."""
    turn = period[1] - period[0]
    shortest_jump, distance, n_steps = math.inf, 0.0, 0
    for chunk in _chunks([run[:, column : column + 1] for run in runs]):
        steps = np.abs(np.diff(chunk[:, 0].astype(np.float64)))
        steps = steps[np.isfinite(steps)]
        shortest_jump = min(shortest_jump, (turn - steps[steps > turn / 2]).min(initial=math.inf))
        distance += np.minimum(steps, turn - steps).sum()
        n_steps += len(steps)
    return shortest_jump <= 2 * distance / max(n_steps, 1)


def _chunks(runs: list[Array]) -> Iterator[Array]:
    """Stretches of rows. Each ends with the next one's first row, so that no step is lost."""
    for run in runs:
        rows = max(1, _CHUNK // run.shape[1])
        for start in range(0, len(run), rows):
            yield run[start : start + rows + 1]
