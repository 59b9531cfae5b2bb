"""Colours and scales that the figures share."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb
from numpy.typing import NDArray

BLUE, ORANGE, GREY = "#0b61a4", "#c2570c", "#555555"
# Okabe and Ito's seven colours. Each later one is the farthest from all before it, in normal sight
# and in the three kinds of colour blindness.
_PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"),
    *("#663311", "#aadd88", "#554466", "#223399", "#9988ff", "#00eebb", "#999955"),
    *("#771133", "#995522", "#ddccee", "#776644", "#662277", "#6655cc"),
)


def macrostate_colour(macrostate: int) -> str:
    """The same in every figure and table."""
    return _PALETTE[macrostate % len(_PALETTE)]


def text_colour_on(colour: str) -> str:
    return "black" if np.dot(to_rgb(colour), [0.3, 0.59, 0.11]) > 0.5 else "white"


def number_badge(ax: Axes, x: float, y: float, macrostate: int) -> None:
    circle = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": macrostate_colour(macrostate)}
    ax.text(x, y, str(macrostate), size=9, ha="center", va="center", bbox=circle)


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
