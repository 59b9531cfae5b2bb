"""The free energy over one or two features, with the macrostates drawn on it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.patches import Patch

from ..._data.counts import Floats
from ..._data.feature_sample import FeatureSample
from ..findings import SURE, Level
from .style import GREY, macrostate_colour, number_badge

_BINS = 140
_HIGHEST = 8  # kT; more is shown only if a macrostate lies that high
_PALEST = 0.12  # the share of its colour that the highest free energy keeps
_UNSURE_SHARE = 0.3  # of the population at a point, from which the point is hatched
_HATCH = "/////"
_MOST_NUMBERED = 30
_BADGE = 0.07  # the room for a number, as a share of the axes


class _Grid(NamedTuple):
    """Smoothed histograms over the chosen features. The first feature is the first axis."""

    centres: list[Floats]  # of the bins, for each feature
    energies: Floats  # in kT from the lowest; NaN where nothing was sampled
    shares: Floats  # (k, bins...): each macrostate's share of the population there
    unsure: Floats  # the share of the population there whose macrostate is uncertain
    highest: float  # the free energy up to which the figure goes


def landscape(
    ax: Axes,
    level: Level,
    features: Sequence[int],
    plain: bool = False,
    beside: Sequence[FeatureSample] = (),
) -> None:
    """`plain` leaves the macrostates out. The axes also cover the samples `beside` this one."""
    sample = level.feature_sample
    assert sample is not None
    labels = np.minimum(level.labels, 0) if plain else level.labels
    is_unsure = np.zeros(len(labels), np.bool_)
    if level.consensus is not None and not plain:
        is_unsure = level.consensus.confidence < SURE
    for axis, feature in zip([ax.xaxis, ax.yaxis], features, strict=False):
        axis.set_label_text(sample.names[feature], parse_math=False)
    macrostates = labels[sample.microstates]
    known = np.isfinite(sample.values[:, features]).all(axis=1) & (macrostates >= 0)
    if not known.any():
        ax.text(0.5, 0.5, "no frame of a macrostate has these values", ha="center")
        return
    each = [[_range(other, sample.names[i]) for other in (sample, *beside)] for i in features]
    ranges = np.array([(np.min(ends), np.max(ends)) for ends in each])
    unsure = is_unsure[sample.microstates]
    grid = _grid(sample, features, ranges, np.where(known, macrostates, -1), unsure)
    colours = [GREY] if plain else list(map(macrostate_colour, range(len(grid.shares))))
    title = "free energy (kT)" if sample.is_equilibrium else "-ln(share of the frames)"
    (_draw_curves if len(features) == 1 else _draw_map)(ax, grid, colours, title)
    if not plain and len(colours) <= _MOST_NUMBERED:
        _number_macrostates(ax, grid)
    if (grid.unsure > _UNSURE_SHARE).any():
        key = Patch(fc="white", ec="black", lw=0.5, hatch=_HATCH, label="the replicates disagree")
        ax.legend(
            handles=[key], loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, frameon=False
        )


def _grid(
    sample: FeatureSample,
    features: Sequence[int],
    ranges: Floats,
    macrostates: np.ndarray,
    is_unsure: np.ndarray,
) -> _Grid:
    """Of the sample's frames whose macrostate is not -1."""
    from scipy.ndimage import gaussian_filter

    known = macrostates >= 0
    values = sample.values[known][:, features].astype(np.float64)
    weights, periods = sample.weights[known], sample.periods[list(features)]
    wraps = ~np.isnan(periods[:, 0])
    bins = np.floor((values - ranges[:, 0]) / np.diff(ranges)[:, 0] * _BINS).astype(np.int64)
    bins = np.where(wraps, bins % _BINS, bins)
    inside = ((bins >= 0) & (bins < _BINS)).all(axis=1)
    shape = (_BINS,) * len(features)
    cells = np.ravel_multi_index(tuple(bins.T), shape, mode="clip")
    # Scott's rule: the fewer the points, the wider each is spread.
    width = 0.1 * _BINS * len(values) ** (-1 / (4 + len(features)))
    modes = ["wrap" if periodic else "constant" for periodic in wraps]

    def histogram(amounts: Floats) -> Floats:
        counted = np.bincount(cells, amounts * inside, _BINS ** len(features)).reshape(shape)
        return gaussian_filter(counted, width, mode=modes)

    k = int(macrostates.max()) + 1
    densities = np.array([histogram(weights * (macrostates[known] == i)) for i in range(k)])
    total = densities.sum(axis=0)
    # Smoothing spreads a point without end. It counts as sampled to two widths away.
    one_point = np.exp(-2) / (np.sqrt(2 * np.pi) * width) ** len(features)
    total[histogram(np.ones(len(values))) < one_point] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        energies = np.log(np.nanmax(total) / total)
        bottoms = np.log(np.nanmax(total) / densities.reshape(k, -1).max(axis=1))
    highest = max(_HIGHEST, bottoms[np.isfinite(bottoms)].max() + 2)
    highest = max(1, np.ceil(min(highest, np.nanmax(energies))))
    total[energies > highest] = energies[energies > highest] = np.nan
    centres = [low + (np.arange(_BINS) + 0.5) * (high - low) / _BINS for low, high in ranges]
    unsure = histogram(weights * is_unsure[known]) / total
    return _Grid(centres, energies, densities / total, unsure, float(highest))


def _range(sample: FeatureSample, name: str) -> tuple[float, float]:
    """A feature's period, or its values but for outliers that would squeeze the rest together."""
    feature = sample.names.index(name)
    if not np.isnan(period := sample.periods[feature]).any():
        return period[0], period[1]
    known = np.isfinite(sample.values[:, feature])
    values, weights = sample.values[known, feature].astype(np.float64), sample.weights[known]
    if not known.any():
        return 0, 1
    order = np.argsort(values)
    below = np.cumsum(weights[order]) / weights.sum()
    low, high = values[order[np.searchsorted(below, [2e-5, 1 - 2e-5])]]
    margin = 0.05 * (high - low) or 0.5
    return low - margin, high + margin


def _edges(centres: Floats) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2
    return centres[0] - half, centres[-1] + half


def _draw_map(ax: Axes, grid: _Grid, colours: list[str], title: str) -> None:
    """Hue tells the macrostate, and a deeper colour a lower free energy."""
    hues = np.tensordot(np.nan_to_num(grid.shares), list(map(to_rgb, colours)), axes=(0, 0))
    depth = np.nan_to_num(1 - (1 - _PALEST) * grid.energies / grid.highest)[..., None]
    pixels = np.clip(1 - depth * (1 - hues), 0, 1).swapaxes(0, 1)
    extent = *_edges(grid.centres[0]), *_edges(grid.centres[1])
    ax.imshow(pixels, origin="lower", extent=extent, aspect="auto", interpolation="bilinear")
    steps = np.arange(1, grid.highest)
    if len(steps):
        ax.contour(*grid.centres, grid.energies.T, steps, colors="black", linewidths=0.3, alpha=0.5)
    if (grid.unsure > _UNSURE_SHARE).any():
        bounds = [_UNSURE_SHARE, 2]
        ax.contourf(*grid.centres, grid.unsure.T, bounds, colors="none", hatches=[_HATCH])
    ramp = LinearSegmentedColormap.from_list("depth", ["0.25", str(1 - 0.75 * _PALEST)])
    ax.figure.colorbar(ScalarMappable(Normalize(0, grid.highest), ramp), ax=ax, label=title)


def _draw_curves(ax: Axes, grid: _Grid, colours: list[str], title: str) -> None:
    """The whole free energy in black, and that of each macrostate's frames in its colour."""
    (x,), top = grid.centres, grid.highest
    ax.plot(x, grid.energies, color="black", linewidth=1, zorder=2.5)
    for shares, colour in zip(grid.shares, colours, strict=True):
        own = grid.energies - np.log(np.maximum(shares, 1e-300))
        ax.fill_between(x, np.minimum(own, top), top, color=colour, alpha=0.3, linewidth=0)
        ax.plot(x, own, color=colour, linewidth=2)
    is_unsure = grid.unsure > _UNSURE_SHARE
    ax.fill_between(x, grid.energies, top, where=is_unsure.tolist(), fc="none", lw=0, hatch=_HATCH)
    ax.set(xlim=_edges(x), ylim=(-0.05 * top, top), ylabel=title)


def _number_macrostates(ax: Axes, grid: _Grid) -> None:
    """Each number stands where its macrostate has much population, and the others little."""
    taken: list[Floats] = []  # as shares of the axes
    for macrostate, shares in enumerate(grid.shares):
        merit = np.nan_to_num(shares**4 * np.exp(-grid.energies))
        if not merit.any():
            continue
        cell = np.unravel_index(np.argmax(merit), merit.shape)
        place = [centres[i] for centres, i in zip(grid.centres, cell, strict=True)]
        if len(place) == 1:  # just above the macrostate's own curve
            place.append(grid.energies[cell] - np.log(shares[cell]) + _BADGE * grid.highest)
        spot = np.clip(ax.transLimits.transform(place), _BADGE / 2, 1 - _BADGE / 2)
        step = _BADGE if spot[1] < 0.6 else -_BADGE
        while any(np.hypot(*(spot - other)) < 0.7 * _BADGE for other in taken):
            spot[1] += step  # a number must not hide another
        taken.append(spot)
        x, y = ax.transLimits.inverted().transform(spot)
        number_badge(ax, x, y, macrostate)
