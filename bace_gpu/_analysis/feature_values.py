"""Adds the user's features to each level: a sample for the landscape, and typical values."""

from dataclasses import replace

import numpy as np

from .._base.errors import warn
from .._data.counts import Floats, row_sums
from .._data.feature_sample import FeatureSample, draw_sample, explained_share, typical_values
from .._report.findings import Level
from .counting import Data

_RELATED = 0.05  # the least share of some feature's variance that the microstates should explain


def with_features(levels: list[Level], data: Data, equilibrium: Floats | None) -> list[Level]:
    """Without an `equilibrium` of the microstates, they are weighted as they were sampled."""
    if (features := data.features) is None:
        return levels
    populations = row_sums(data.total) if equilibrium is None else equilibrium
    runs = data.inputs.trajectories
    if features.per_microstate or runs is None:
        runs = [np.arange(len(populations))]
    periods = np.array([period or (np.nan, np.nan) for period in features.periods])
    drawn = draw_sample(features.runs, runs, populations)
    sample = FeatureSample(list(features.names), periods, *drawn, equilibrium is not None)
    if not features.per_microstate and explained_share(sample) < _RELATED:
        warn(
            "the features hardly depend on the microstates; check that they are of the same frames "
            "as the labels, with the runs in the same order"
        )
    return [_with_sample(level, sample) for level in levels]


def _with_sample(level: Level, sample: FeatureSample) -> Level:
    means, deviations = typical_values(sample, level.labels)
    return replace(
        level,
        feature_means=dict(zip(sample.names, means, strict=True)),
        feature_deviations=dict(zip(sample.names, deviations, strict=True)),
        feature_sample=sample,
    )
