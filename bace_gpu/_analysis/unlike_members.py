"""Detects a batch whose members are different systems, and not samples of one."""

from collections.abc import Sequence

import numpy as np

from .._report.findings import Level
from .._trees.tree import Tree
from .counting import Data

_FAR_MORE = 4  # times the spread that the members' counts allow
# Without a known window, the counts may overstate the data. Then a spread must also be this large.
_LARGE_POPULATION_SPREAD, _LARGE_LOG_TIMESCALE_SPREAD = 0.05, 0.4


def unlike_members(level: Level, trees: Sequence[Tree], data: Data) -> str | None:
    """A warning if the matrices of a batch differ far more than their counts allow."""
    model, bounds = level.model, level.intervals
    if model is None or bounds is None or model.active.sum() < 2 or len(trees) < 2:
        return None
    populations, timescales = bounds.population_samples, bounds.timescale_samples
    assert populations is not None and timescales is not None  # noqa: PT018
    # A member holds one independent sample of the slowest process for every two of its timescales.
    lags = np.array([tree.weights.sum(dtype=np.float64) for tree in trees]) / (data.window or 1)
    variance = np.mean(max(2 * model.timescales[0] / model.lag, 1) / lags)
    binomial = (level.populations * (1 - level.populations))[model.active]
    spreads = [0.0, 0.0]
    if len(populations) > 1:
        own = populations[:, model.active].std(axis=0, ddof=1)
        spreads[0] = own[own > _FAR_MORE * np.sqrt(binomial * variance)].max(initial=0)
        with np.errstate(all="ignore"):
            own = np.log(timescales[:, 0]).std(ddof=1)
        spreads[1] = own if own > _FAR_MORE * np.sqrt(variance / binomial.min()) else 0
    if bounds.n_left_out and binomial.min() > 25 * _FAR_MORE * variance:
        spreads[0] = 1  # a member lacks a macrostate that it should have entered often
    floors = (0, 0) if data.window else (_LARGE_POPULATION_SPREAD, _LARGE_LOG_TIMESCALE_SPREAD)
    if not np.greater(spreads, floors).any():
        return None
    return (
        "the models of this batch differ far more than their counts allow, so the figures of their "
        "sum may hold for none of them; to compare systems, use `bace-gpu contrast` (bg.contrast)"
        + ". If they are resamples of sliding-window counts, give --window"
        * (not data.window)
    )
