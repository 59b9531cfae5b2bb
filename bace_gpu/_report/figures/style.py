"""Colours and scales that the figures share."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from numpy.typing import NDArray

BLUE, ORANGE, GREY = "#0b61a4", "#c2570c", "#555555"
_PALETTE = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#bcbd22"),
    *("#17becf", "#393b79", "#e7ba52", "#637939", "#ad494a", "#9ecae1", "#a1d99b", "#7b4173"),
)


def macrostate_colour(macrostate: int) -> str:
    return _PALETTE[macrostate % len(_PALETTE)]


def short_number(value: float, _: object = None) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e8 else f"{value + 0.0:g}"


def log_x(ax: Axes, low: float, high: float) -> None:
    ax.set(xscale="log", xlim=(low, high))
    _log_ticks(ax.xaxis, high / low)


def log_y(ax: Axes, values: NDArray[np.float64]) -> float:
    """Fit a logarithmic scale around the values. Returns its lower end, where zeros belong."""
    positive = values[np.isfinite(values) & (values > 0)]
    least, most = (positive.min(), positive.max()) if len(positive) else (1.0, 1.0)
    low, high = max(least, most * 1e-7) / 1.5, most * 1.5
    ax.set(yscale="log", ylim=(low, high))
    _log_ticks(ax.yaxis, high / low)
    return float(low)


def _log_ticks(axis: Axis, ratio: float) -> None:
    multiples = (1, 2, 3, 5, 7) if ratio < 20 else (1, 2, 5) if ratio < 500 else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=multiples))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(short_number)
