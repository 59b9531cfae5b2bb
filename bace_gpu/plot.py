"""The paper's figures and the membership map. Each draws on Matplotlib axes and returns them."""

from collections.abc import Sequence
from typing import Any

from matplotlib import ticker
from matplotlib.axes import Axes

from ._batch.ensemble import Ensemble
from ._lumpings.consensus import Consensus
from ._report import charts
from ._trees.hierarchy import Hierarchy

__all__ = ["dendrogram", "levels", "membership"]


def levels(
    tree: Hierarchy | Ensemble,
    ensemble: Ensemble | None = None,
    *,
    mark: Sequence[int] = (),
    max_states: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """The Bayes factor of the next merge, and the evidence, against the number of states.

    An ensemble adds 68% bands; given alone, its medians are the lines. The evidence is on a twin
    axis, relative to the finest level shown. `mark` draws a line at each of some levels.
    """
    return _draw(charts.levels(tree, ensemble, mark, max_states), ax)


def dendrogram(
    tree: Hierarchy, k: int | None = None, *, leaves: int = charts.LEAVES, ax: Axes | None = None
) -> Axes:
    """The top of the tree, with a crossbar at each merge's log Bayes factor.

    A larger tree is cut at `leaves` branches, each labelled with its number of microstates in
    brackets. With `k`, the branches inside each of that level's macrostates share a colour.
    """
    return _draw(charts.dendrogram(tree, k, leaves), ax)


def membership(consensus: Consensus, *, ax: Axes | None = None) -> Axes:
    """Each microstate's share of votes for each macrostate, the surest microstates first."""
    return _draw(charts.membership(consensus), ax)


def _draw(chart: charts.Chart, ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(8, 4.5), layout="constrained")[1]
    sides: list[Any] = [ax, chart.right and ax.twinx()]
    if chart.shares is not None:
        extent = chart.x.low, chart.x.high, chart.left.low, chart.left.high
        image = ax.imshow(
            chart.shares,
            "Blues",
            vmin=0,
            vmax=1,
            aspect="auto",
            interpolation="none",
            extent=extent,
        )
        ax.figure.colorbar(image, ax=ax, label="share of votes", fraction=0.04, pad=0.02)
    for x, low, high, colour, on_right in chart.bands:
        sides[on_right].fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
    for x, y, colour, style, dots, width, on_right in chart.lines:
        marker = "o" if dots else ""
        sides[on_right].plot(x, y, style, color=colour, marker=marker, ms=dots, linewidth=width)
    _set_scale(ax, "x", chart.x)
    _set_scale(ax, "y", chart.left)
    if chart.right:
        _set_scale(sides[1], "y", chart.right)
    return ax


def _set_scale(ax: Axes, direction: str, scale: charts.Scale) -> None:
    axis = getattr(ax, f"{direction}axis")
    if scale.kind == "log":
        ax.set(**{f"{direction}scale": "log"})
        axis.set_major_locator(ticker.LogLocator(subs=charts.log_steps(scale)))
        axis.set_minor_locator(ticker.NullLocator())
    elif scale.kind == "whole":
        axis.set_major_locator(ticker.MaxNLocator(integer=True))
    if scale.names is None:
        axis.set_major_formatter(charts.short_number)
    else:
        axis.set_ticks(*zip(*scale.names.items(), strict=True), rotation=90, fontsize=8)
    ax.set(**{f"{direction}lim": (scale.low, scale.high)})
    axis.set_label_text(scale.label, color=scale.colour)
    axis.set_tick_params(labelcolor=scale.colour)
