"""The paper's figures and the membership map. Each draws on Matplotlib axes and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

from ._consensus import Consensus
from ._ensemble import Ensemble
from ._errors import InputError, whole_number
from ._hierarchy import Hierarchy

__all__ = ["dendrogram", "levels", "membership"]

_FACTOR, _EVIDENCE, _NEUTRAL = "#0b61a4", "#c2570c", "#555555"
_MOST_LABELS = 40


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
    if isinstance(tree, Ensemble):
        ensemble = tree
    elif not isinstance(tree, Hierarchy):
        raise InputError(f"expected a Hierarchy or an Ensemble, not a {type(tree).__name__}")
    trees = list(tree) if isinstance(tree, Ensemble) else [tree]
    fewest, most = min(t._levels()[0] for t in trees), max(t._levels()[1] for t in trees)
    reach = max(whole_number("max_states", max_states), 2 * max(mark, default=0), 2 * fewest)
    ks = np.arange(fewest, min(most, reach) + 1)

    ax = _axes(ax)
    twin: Any = ax.twinx()
    lines, bands = _curves(trees, ks), None if ensemble is None else _curves(ensemble, ks)
    for side, (axes, colour, dashes) in enumerate([(ax, _FACTOR, "-"), (twin, _EVIDENCE, "--")]):
        marker = "o" if side == 0 and len(ks) <= 100 else ""
        axes.plot(ks, _percentile(lines[side], 50), dashes, color=colour, marker=marker, ms=3)
        if bands is not None:
            low, high = (_percentile(bands[side], q) for q in (16, 84))
            axes.fill_between(ks, low, high, color=colour, alpha=0.18, linewidth=0)
        axes.tick_params(axis="y", labelcolor=colour)
    for k in mark:
        ax.axvline(k, color=_NEUTRAL, linewidth=0.8, linestyle=":")
    ax.set_xscale("log")
    _plain_ticks(ax.xaxis, ks[0], ks[-1])
    _score_axis(ax, _percentile(lines[0], 50))
    twin.yaxis.set_major_formatter(_short)
    ax.set_xlabel("number of macrostates")
    ax.set_ylabel("log Bayes factor of the next merge (solid)", color=_FACTOR)
    twin.set_ylabel(f"log evidence, relative to {ks[-1]:,} states (dashed)", color=_EVIDENCE)
    return ax


def dendrogram(
    tree: Hierarchy,
    k: int | None = None,
    *,
    leaves: int = _MOST_LABELS,
    ax: Axes | None = None,
) -> Axes:
    """The top of the tree, with a crossbar at each merge's log Bayes factor.

    A larger tree is cut at `leaves` branches, each labelled with its number of microstates in
    brackets. With `k`, the branches inside each of that level's macrostates share a colour.
    """
    fewest, most = tree._levels()
    shown = max(fewest, min(most, whole_number("leaves", leaves)))
    macrostate = None if k is None else tree.labels(k)
    branch = tree.labels(shown)
    lowest = np.unique(branch, return_index=True)[1][-shown:]
    merges, heights = tree.merges[most - shown :].tolist(), tree.log_bayes_factors[most - shown :]

    members = {int(state): [int(state)] for state in lowest}
    for first, second in merges:
        members[first] += members.pop(second)
    order = [state for group in members.values() for state in group]
    ax = _axes(ax)
    floor = _score_axis(ax, heights)
    tips = {state: (float(x), floor) for x, state in enumerate(order)}
    segments, colours = [], []
    for (first, second), height in zip(merges, np.maximum(heights, floor), strict=True):
        for state in first, second:
            segments.append([tips[state], (tips[state][0], height)])
        segments.append([(tips[first][0], height), (tips[second][0], height)])
        inside = macrostate is not None and macrostate[first] == macrostate[second]
        colours += [_colour(macrostate[first]) if inside else _NEUTRAL] * 3  # type: ignore[index]
        tips[first] = (tips[first][0] + tips[second][0]) / 2, height
    ax.add_collection(LineCollection(segments, colors=colours, linewidths=1.5), autolim=False)
    if macrostate is not None and k is not None and k <= shown:
        leaf_colours = [_colour(label) for label in macrostate[order]]
        ax.scatter(range(shown), [floor] * shown, 30, leaf_colours, clip_on=False, zorder=3)

    sizes = np.bincount(branch[branch >= 0])[branch[order]]
    names = [str(s) if size == 1 else f"({size:,})" for s, size in zip(order, sizes, strict=True)]
    step = -(-shown // (2 * _MOST_LABELS))
    ax.set_xticks(range(0, shown, step), names[::step], rotation=90 * (shown > 12), fontsize=8)
    ax.set_xlim(-1, shown)
    ax.set_xlabel("microstate" if shown == most else "microstate, or (number of microstates)")
    ax.set_ylabel("log Bayes factor")
    return ax


def membership(consensus: Consensus, *, ax: Axes | None = None) -> Axes:
    """Each microstate's share of votes for each macrostate, the surest microstates first."""
    held = np.flatnonzero(consensus.labels >= 0)
    order = held[np.lexsort((-consensus.confidence[held], consensus.labels[held]))]
    k = consensus.membership.shape[1]
    # Beyond what a screen resolves, neighbouring microstates are averaged; rows never are.
    starts = np.unique(np.linspace(0, len(order), 1500, endpoint=False).astype(int))
    shares = np.add.reduceat(consensus.membership[order], starts)
    shares /= np.diff(starts, append=len(order))[:, None]
    ax = _axes(ax)
    extent = 0, len(order), k - 0.5, -0.5
    image = ax.imshow(
        shares.T, "Blues", vmin=0, vmax=1, aspect="auto", interpolation="none", extent=extent
    )
    if k <= _MOST_LABELS:
        borders = np.cumsum(np.bincount(consensus.labels[held]))[:-1]
        ax.vlines(borders, -0.5, k - 0.5, color=_NEUTRAL, linewidth=0.4)
    ax.yaxis.set_major_locator(
        ticker.MaxNLocator(min(k + 1, 21), integer=True, steps=[1, 2, 5, 10])
    )
    ax.set_xlabel("microstates, sorted by macrostate and then by confidence")
    ax.set_ylabel("macrostate")
    ax.figure.colorbar(image, ax=ax, label="share of votes", fraction=0.04, pad=0.02)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(8, 4.5), layout="constrained")[1]


def _colour(macrostate: int) -> Any:
    palette = [i for i in (*range(0, 20, 2), *range(1, 20, 2)) if i not in (14, 15)]  # no greys
    return colormaps["tab20"](palette[macrostate % len(palette)])


def _curves(trees: Sequence[Hierarchy], ks: NDArray[Any]) -> NDArray[np.float64]:
    """Factors and evidence, with a row per tree; NaN where a tree has no such level."""
    curves = np.full((2, len(trees), len(ks)), np.nan)
    for row, tree in enumerate(trees):
        fewest, most = tree._levels()
        exists = (fewest <= ks) & (ks <= most)
        steps = most - ks[exists]
        curves[0, row, exists] = np.append(tree._scores, np.nan)[steps]
        curves[1, row, exists] = tree.log_evidence[steps] - tree.log_evidence[steps[-1:]]
    return curves


def _percentile(rows: NDArray[np.float64], q: float) -> NDArray[np.float64]:
    if len(rows) == 1:
        return rows[0]
    result, known = np.full(rows.shape[1], np.nan), ~np.isnan(rows).all(axis=0)
    result[known] = np.nanpercentile(rows[:, known], q, axis=0)
    return result


def _score_axis(ax: Axes, scores: NDArray[np.float64]) -> float:
    """A logarithmic axis for scores. Returns its lower end, where scores of 0 belong."""
    positive = scores[scores > 0]
    low, high = (positive.min(), positive.max()) if len(positive) else (1.0, 1.0)
    low, high = max(low, high * 1e-7) / 1.6, high * 1.6
    ax.set_yscale("log")
    ax.set_ylim(low, high)
    _plain_ticks(ax.yaxis, low, high)
    return float(low)


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    ratio = high / low
    steps = (1, 2, 3, 5, 7) if ratio < 20 else (1, 2, 5) if ratio < 2000 else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(_short)
    axis.set_minor_locator(ticker.NullLocator())


def _short(value: float, _: object = None) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e8 else f"{value:g}"
