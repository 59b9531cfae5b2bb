"""A level's model in bootstrap replicates, and percentiles over them."""

import numpy as np
from numpy.typing import NDArray

from .._data.counts import Floats
from . import chains, linalg
from .chains import Chains
from .level import Kinetics
from .macro import effective_counts
from .replicate_sums import Basis, Sums

# One standard deviation each way. Stored files, reports and the tests of the lag all take this
# width for granted, so another width would be a new figure beside it, and not a change here.
PERCENTILES = 16, 84
_NEEDED = 0.8  # the share of the replicates that must have a value, for their spread to count


def basis_of(level: Kinetics, states: NDArray[np.integer]) -> Basis:
    """What to sum for a level, over counts whose rows are these rising input states."""
    projection = level.projection
    if projection is None:
        labels = np.asarray(level.labels)[states]
        return Basis(labels, len(level.populations))
    k, rows = len(projection.populations), np.searchsorted(states, projection.microstates.states)
    labels = np.full(len(states), -1)
    left, right = np.zeros((2, len(states), k))
    labels[rows], left[rows], right[rows] = projection.labels, projection.left, projection.right
    return Basis(labels, k, left, right)


def replicate_models(level: Kinetics, sums: Sums) -> tuple[Chains, NDArray[np.intp]]:
    """The models of those replicates that link all active macrostates, and their indices."""
    assert level.model is not None
    if level.projection is None:
        active = level.model.active
        counts = effective_counts(sums.lumped, level.estimator)[:, active][:, :, active]
        used = np.flatnonzero(linalg.are_irreducible(counts))
        models = chains.from_counts(counts[used])
    else:
        assert sums.laplacians is not None
        assert sums.weights is not None
        models, sound = level.projection.replicates(sums.laplacians, sums.weights)
        sound &= linalg.are_irreducible(sums.lumped)
        used, models = np.flatnonzero(sound), models.among(sound)
    return models, used


def central(samples: Floats, percentiles: tuple[float, ...] = PERCENTILES) -> Floats:
    """Percentiles along the first axis, each the nearest sample. NaN is passed over."""
    if not len(samples):
        return np.full((len(percentiles), *samples.shape[1:]), np.nan)
    ordered = samples.reshape(len(samples), -1).T.copy()
    ordered.sort()  # NaN comes last
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=1) - 1, 0)
    ranks = np.around(np.outer(last, np.divide(percentiles, 100))).astype(np.intp)
    picked = np.take_along_axis(ordered, ranks, axis=1).T
    return picked.reshape(len(percentiles), *samples.shape[1:])


def deviation(samples: Floats) -> Floats:
    """A standard deviation that ignores outliers. NaN where a fifth or more of the samples are."""
    low, high = central(samples)
    with np.errstate(invalid="ignore"):
        return np.where(are_enough(samples), (high - low) / 2, np.nan)


def are_enough(samples: Floats) -> NDArray[np.bool_]:
    """Whether so few are NaN, along the first axis, that the rest show the spread."""
    return np.asarray(np.count_nonzero(~np.isnan(samples), axis=0) > _NEEDED * len(samples))
