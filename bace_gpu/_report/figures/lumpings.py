"""How sure the memberships are, and how macrostates split from level to level."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize, to_rgba_array
from numpy.typing import NDArray

from ..._data.lumping import Labels
from ..._lumpings.consensus import Consensus
from .style import GREY, macrostate_colour

_PIXELS = 1500  # beyond what a screen resolves, neighbouring microstates are averaged
_MOST_BORDERS = 40
_BAR = 0.09  # half its width, with levels 1 apart
_GAPS = 0.14  # between the bars of the finest level, in all; the population is 1
_NAMED_FROM = 0.04  # the population of a bar that has room for its number


def membership(ax: Axes, consensus: Consensus, populations: NDArray[np.float64] | None) -> None:
    """A column for each microstate, as wide as its population if that is given."""
    held, k = np.flatnonzero(consensus.labels >= 0), consensus.membership.shape[1]
    order = held[np.lexsort((-consensus.confidence[held], consensus.labels[held]))]
    if populations is None:
        widths, n_pixels, what = np.ones(len(order)), min(len(order), _PIXELS), "microstates"
    else:
        widths = 100 * populations[order] / populations[order].sum()
        n_pixels, what = _PIXELS, "population of the microstates (%)"
    # A pixel's mean is a difference of the running sum, taken at the pixel's two edges.
    edges = np.append(0, np.cumsum(widths))
    pixel_edges = np.linspace(0, edges[-1], n_pixels + 1)
    sums = (np.append(0, np.cumsum(widths * votes)) for votes in consensus.membership[order].T)
    shares = np.diff([np.interp(pixel_edges, edges, total) for total in sums]) / pixel_edges[1]

    extent = 0, edges[-1], k - 0.5, -0.5
    pixels = np.repeat(to_rgba_array(list(map(macrostate_colour, range(k))))[:, None], n_pixels, 1)
    pixels[..., 3] = np.clip(shares, 0, 1)
    ax.imshow(pixels, aspect="auto", interpolation="none", extent=extent)
    key = ScalarMappable(Normalize(0, 1), "Greys")
    ax.figure.colorbar(key, ax=ax, label="share of votes", fraction=0.04, pad=0.02)
    if k <= _MOST_BORDERS:
        borders = np.cumsum(np.bincount(consensus.labels[order], widths))[:-1]
        ax.vlines(borders, -0.5, k - 0.5, GREY, linewidth=0.4)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(12, integer=True, min_n_ticks=1))
    ax.set(xlabel=f"{what}, by macrostate and then by confidence", ylabel="macrostate")


def splitting(
    ax: Axes, lumpings: Sequence[Labels], leading: Labels, populations: NDArray[np.float64]
) -> None:
    """A column of bars for each lumping, coarsest first, with ribbons for what they share.

    Ribbons have the colours of the `leading` lumping's macrostates.
    """
    sizes = [int(labels.max()) + 1 for labels in lumpings]
    held = np.all([labels >= 0 for labels in (*lumpings, leading)], axis=0) & (populations > 0)
    weights, colours = populations[held] / populations[held].sum(), leading[held]
    gap = _GAPS / max(max(sizes) - 1, 4)
    previous, previous_tops = np.zeros(len(weights), np.int64), np.zeros(1)
    for column, (labels, k) in enumerate(zip(lumpings, sizes, strict=True)):
        labels = labels[held]
        heights = np.bincount(labels, weights, k).astype(np.float64)
        # Each bar goes to the mean height of its sources, which keeps most ribbons from crossing.
        sources = np.bincount(labels, weights * previous_tops[previous], k)
        order = np.argsort(sources / np.maximum(heights, 1e-300), kind="stable")
        tops = np.empty(k)
        tops[order] = np.cumsum(heights[order] + gap) - heights[order] - gap * (k + 1) / 2
        if column:
            ends = (previous, previous_tops), (labels, tops)
            ax.add_collection(_ribbons(column, ends, colours, weights))
        _bars(ax, column, tops, heights)
        previous, previous_tops = labels, tops
    ax.set_xticks(range(len(sizes)), list(map(str, sizes)))
    ax.set(xlim=(-0.2, len(sizes) - 0.8), ylim=(1 + _GAPS * 0.6, -_GAPS * 0.6), yticks=[])
    ax.set(xlabel="number of macrostates", ylabel="population", frame_on=False)


def _bars(ax: Axes, x: int, tops: NDArray[np.float64], heights: NDArray[np.float64]) -> None:
    corners = [
        [(x - _BAR, top), (x + _BAR, top), (x + _BAR, bottom), (x - _BAR, bottom)]
        for top, bottom in zip(tops, tops + heights, strict=True)
    ]
    ax.add_collection(PolyCollection(corners, facecolors="#30363d", linewidths=0))
    for number in np.flatnonzero(heights >= _NAMED_FROM):
        middle = tops[number] + heights[number] / 2
        ax.text(x, middle, str(number), color="white", size=8, ha="center", va="center_baseline")


def _ribbons(
    x: int,
    ends: tuple[tuple[Labels, NDArray[np.float64]], ...],
    colours: Labels,
    weights: NDArray[np.float64],
) -> PolyCollection:
    """One for each left bar, right bar and colour that share microstates."""
    (left, left_tops), (right, right_tops) = ends
    kinds, kind_of = np.unique([left, right, colours], axis=1, return_inverse=True)
    widths = np.bincount(kind_of.ravel(), weights).astype(np.float64)
    starts = _stacked(kinds[0], left_tops, right_tops[kinds[1]], widths)
    stops = _stacked(kinds[1], right_tops, left_tops[kinds[0]], widths)
    along = np.linspace(0, 1, 8)
    xs, ease = x - 1 + _BAR + (1 - 2 * _BAR) * along, along**2 * (3 - 2 * along)
    outlines = []
    for start, stop, width in zip(starts, stops, widths, strict=True):
        ys = start + (stop - start) * ease
        outlines.append(np.column_stack([np.append(xs, xs[::-1]), np.append(ys, ys[::-1] + width)]))
    faces = list(map(macrostate_colour, kinds[2]))
    return PolyCollection(outlines, facecolors=faces, alpha=0.6, linewidths=0)


def _stacked(
    bars: Labels,
    tops: NDArray[np.float64],
    other_ends: NDArray[np.float64],
    widths: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Where each ribbon meets its bar; within a bar they lie in the order of their other ends."""
    places, free = np.empty(len(bars)), tops.copy()
    for ribbon in np.argsort(other_ends, kind="stable"):
        places[ribbon] = free[bars[ribbon]]
        free[bars[ribbon]] += widths[ribbon]
    return places
