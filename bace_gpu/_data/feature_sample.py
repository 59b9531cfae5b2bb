"""A sample of the frames' features (angles, TICA coordinates), weighted to equilibrium.

The landscape and each macrostate's typical values come from this sample. It is small enough to be
stored with a result, however many frames there are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .counts import Floats
from .lumping import Labels
from .trajectories import Trajectory

_MOST_FRAMES, _FEWEST_FRAMES, _MOST_VALUES = 500_000, 20_000, 4_000_000
_FEWEST_OF_A_MICROSTATE = 5
_CHUNK = 1 << 20  # frames handled at once
_REDUNDANT = 0.95  # a correlation from which a second feature shows nothing new


@dataclass(frozen=True, eq=False, repr=False)
class FeatureSample:
    """Some frames with their features. Small data sets are held whole.

    Attributes
    ----------
    names : list of str
    periods : array, shape (features, 2)
        The two ends of a feature that wraps; NaN for the others.
    values : array, shape (frames, features)
    microstates : int array, shape (frames,)
    weights : array, shape (frames,)
        Each microstate's population, shared equally among its frames.
    is_equilibrium : bool
        False if the data give no equilibrium, so that the populations are only those sampled.
    """

    names: list[str]
    periods: Floats
    values: NDArray[np.floating]
    microstates: NDArray[np.int32]
    weights: Floats
    is_equilibrium: bool


def draw_sample(
    runs: Sequence[NDArray[Any]], trajectories: Sequence[Trajectory], populations: Floats
) -> tuple[NDArray[np.floating], NDArray[np.int32], Floats]:
    """The values, microstates and weights of a sample, from the features and labels of each run.

    Rare microstates get more than their share of it, so that barriers are resolved too.
    """
    n, n_features = len(populations), runs[0].shape[1]
    seen = np.zeros(n + 1, np.int64)  # the last place is that of gaps, whose label is -1
    for _, states in _chunks(runs, trajectories):
        seen += np.bincount(states % (n + 1), minlength=n + 1)
    size = np.clip(_MOST_VALUES // n_features, _FEWEST_FRAMES, _MOST_FRAMES)
    is_populated = populations > 0
    wanted = size * (populations / populations.sum() + 1 / is_populated.sum()) / 2
    chances = np.maximum(wanted, _FEWEST_OF_A_MICROSTATE) / np.maximum(seen[:n], 1)
    chances = np.append(is_populated * (chances if seen.sum() > size else 1), 0)

    generator, values, microstates = np.random.default_rng(0), [], []
    for features, states in _chunks(runs, trajectories):
        taken = np.flatnonzero(generator.random(len(states)) < chances[states])
        values.append(features[taken].astype(np.float64))
        microstates.append(states[taken].astype(np.int32))
    sampled = np.concatenate(microstates)
    weights = populations[sampled] / np.bincount(sampled)[sampled]
    return _compact(np.concatenate(values)), sampled, weights / weights.sum()


def typical_values(sample: FeatureSample, labels: Labels) -> tuple[Floats, Floats]:
    """Each feature's mean and standard deviation in each macrostate, both (features, k)."""
    k, groups = int(labels.max()) + 1, labels[sample.microstates]
    means, deviations = np.empty((2, len(sample.names), k))
    for feature, (low, high) in enumerate(sample.periods):
        values = sample.values[:, feature].astype(np.float64)
        known = np.isfinite(values) & (groups >= 0)
        values, group, weights = values[known], groups[known], sample.weights[known]
        if np.isnan(low):
            means[feature] = _averages(values, group, weights, k)
        else:  # the mean direction, so that 179 and -179 degrees give 180 and not 0
            angles = 2 * np.pi * (values - low) / (high - low)
            sines, cosines = (_averages(f(angles), group, weights, k) for f in (np.sin, np.cos))
            means[feature] = low + (np.arctan2(sines, cosines) / (2 * np.pi) % 1) * (high - low)
        offsets = _shortest(values - means[feature, group], high - low)
        deviations[feature] = np.sqrt(_averages(offsets**2, group, weights, k))
    return means, deviations


def most_telling(sample: FeatureSample, labels: Labels) -> list[int]:
    """The two features that tell the macrostates apart best, in the order of `names`."""
    if len(sample.names) <= 2:
        return list(range(len(sample.names)))
    means, deviations = typical_values(sample, labels)
    first, second = np.triu_indices(min(means.shape[1], 100), 1)
    gaps = _shortest(means[:, first] - means[:, second], np.diff(sample.periods))
    spreads = np.hypot(deviations[:, first], deviations[:, second])
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = np.nan_to_num((gaps / spreads) ** 2, posinf=1e12)

    def overlap(chosen: list[int]) -> float:
        """Summed over the pairs of macrostates; 1 for a pair that these features cannot part."""
        return float(np.sum(1 / (1 + squares[chosen].sum(axis=0))))

    best, *others = sorted(range(len(sample.names)), key=lambda feature: overlap([feature]))
    others.sort(key=lambda feature: overlap([best, feature]))
    new = (other for other in others if not _correlation(sample, best, other) > _REDUNDANT)
    return sorted([best, next(new, others[0])])


def explained_share(sample: FeatureSample) -> float:
    """The largest share of a feature's variance that lies between microstates, beyond chance."""
    occurring, states = np.unique(sample.microstates, return_inverse=True)
    labels = np.full(occurring[-1] + 1, -1)
    labels[occurring] = np.arange(len(occurring))
    within = typical_values(sample, labels)[1] ** 2
    total = typical_values(sample, np.zeros_like(labels))[1][:, 0] ** 2
    sizes, shares = np.bincount(states), np.bincount(states, sample.weights)
    if not (is_measured := sizes > 1).any():
        return 1.0
    corrected = within[:, is_measured] * (shares * sizes / np.maximum(sizes - 1, 1))[is_measured]
    unexplained = np.nansum(corrected, axis=1) / shares[is_measured].sum()
    return float(np.max(1 - unexplained[total > 0] / total[total > 0], initial=0))


def _chunks(
    runs: Sequence[NDArray[Any]], trajectories: Sequence[Trajectory]
) -> Iterator[tuple[NDArray[Any], NDArray[np.int64]]]:
    for features, states in zip(runs, trajectories, strict=True):
        for start in range(0, len(states), _CHUNK):
            yield features[start : start + _CHUNK], states[start : start + _CHUNK].astype(np.int64)


def _compact(values: Floats) -> NDArray[np.floating]:
    """In single precision, unless that blurs a feature, as it would a large total energy."""
    spans = np.fmax.reduce(values, initial=-np.inf) - np.fmin.reduce(values, initial=np.inf)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return values if ((np.abs(single - values) > 1e-5 * spans) & (spans > 0)).any() else single


def _averages(values: Floats, groups: Labels, weights: Floats, k: int) -> Floats:
    """NaN for a group without frames."""
    with np.errstate(invalid="ignore"):
        return np.bincount(groups, weights * values, k) / np.bincount(groups, weights, k)


def _shortest(differences: Floats, period: Floats | float) -> Floats:
    """Differences the short way round. A period of NaN leaves them as they are."""
    return differences - np.nan_to_num(period * np.round(differences / period))


def _correlation(sample: FeatureSample, first: int, second: int) -> float:
    pair = sample.values[:, [first, second]]
    pair = pair[np.isfinite(pair).all(axis=1)]
    with np.errstate(invalid="ignore", divide="ignore"):
        return abs(float(np.corrcoef(pair.T).flat[1])) if len(pair) > 2 else 0.0
