"""What the figures show, as plain data. `plot` draws it with Matplotlib, the report as SVG."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, whole_number
from .._batch.ensemble import Ensemble
from .._lumpings.consensus import Consensus
from .._trees.hierarchy import Hierarchy, as_tree

BLUE, ORANGE, GREY = "#0b61a4", "#c2570c", "#555555"
LEAVES = 40
_PALETTE = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#bcbd22"),
    *("#17becf", "#393b79", "#e7ba52", "#637939", "#ad494a", "#9ecae1", "#a1d99b", "#7b4173"),
)
_MOST_PIXELS = 1500


class Scale(NamedTuple):
    label: str
    low: float
    high: float
    kind: str = "linear"  # or "log", or "whole" for whole numbers
    colour: str = "black"
    names: dict[int, str] | None = None  # instead of numbers


class Line(NamedTuple):
    x: Any
    y: Any
    colour: str
    style: str = "-"  # or "--" or ":"
    dots: float = 0  # their diameter, in points
    width: float = 1.5
    on_right: bool = False


class Band(NamedTuple):
    x: Any
    low: Any
    high: Any
    colour: str
    on_right: bool


class Chart(NamedTuple):
    x: Scale
    left: Scale
    lines: list[Line]
    right: Scale | None = None
    bands: Sequence[Band] = ()
    shares: NDArray[np.float64] | None = None  # an image of values from 0 to 1 that fills the axes


def macrostate_colour(macrostate: int) -> str:
    return _PALETTE[macrostate % len(_PALETTE)]


def short_number(value: float, _: object = None) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e8 else f"{value + 0.0:g}"


def log_steps(scale: Scale) -> tuple[int, ...]:
    """The multiples of each power of ten that get a tick."""
    ratio = scale.high / scale.low
    return (1, 2, 3, 5, 7) if ratio < 20 else (1, 2, 5) if ratio < 2000 else (1,)


def levels(
    tree: Hierarchy | Ensemble,
    ensemble: Ensemble | None,
    mark: Sequence[int],
    max_states: int = 100,
) -> Chart:
    if not isinstance(tree, Hierarchy | Ensemble) or not isinstance(ensemble, Ensemble | None):
        raise InputError("expected a Hierarchy or an Ensemble, and then optionally an Ensemble")
    trees, ensemble = (tree, tree) if isinstance(tree, Ensemble) else ([tree], ensemble)
    fewest, most = min(as_tree(t).fewest for t in trees), max(as_tree(t).most for t in trees)
    reach = max(whole_number("max_states", max_states), 2 * max(mark, default=0), 2 * fewest)
    ks = np.arange(fewest, min(most, reach) + 1)

    factors, evidence = (_percentile(curves, 50) for curves in _curves(trees, ks))
    bands = [
        Band(ks, _percentile(curves, 16), _percentile(curves, 84), colour, colour == ORANGE)
        for curves, colour in zip(_curves(ensemble or [], ks), (BLUE, ORANGE), strict=True)
        if ensemble
    ]
    spread = np.concatenate([factors, *bands[0][1:3]]) if bands else factors
    left = _score_scale("log Bayes factor of the next merge (solid)", spread, BLUE)
    depth = -np.nanmin([*evidence, *(bands[1].low if bands else ()), 0]) or 1
    label = f"log evidence, relative to {ks[-1]:,} states (dashed)"
    lines = [Line([k, k], [left.low, left.high], GREY, ":", width=0.9) for k in mark]
    lines.append(Line(ks, np.maximum(factors, left.low), BLUE, dots=3 * (len(ks) <= 100)))
    lines.append(Line(ks, evidence, ORANGE, "--", on_right=True))
    return Chart(
        Scale("number of macrostates", ks[0] / 1.1, ks[-1] * 1.1, "log"),
        left,
        lines,
        Scale(label, -1.05 * depth, 0.05 * depth, colour=ORANGE),
        bands,
    )


def dendrogram(tree: Hierarchy, k: int | None, leaves: int = LEAVES) -> Chart:
    if not isinstance(tree, Hierarchy):
        raise InputError(f"a dendrogram needs a Hierarchy, not a {type(tree).__name__}")
    fewest, most = as_tree(tree).fewest, as_tree(tree).most
    shown = max(fewest, min(most, whole_number("leaves", leaves)))
    branch = tree.labels(shown)
    macrostate = None if k is None else tree.labels(k)
    merges, heights = tree.merges[most - shown :].tolist(), tree.log_bayes_factors[most - shown :]
    members = {
        state: [state] for state in np.unique(branch, return_index=True)[1][-shown:].tolist()
    }
    for first, second in merges:
        members[first] += members.pop(second)
    order = [state for group in members.values() for state in group]

    def colour(first: int, second: int) -> str:
        inside = (
            macrostate is not None and (k or 0) <= shown and macrostate[first] == macrostate[second]
        )
        return macrostate_colour(macrostate[first]) if inside else GREY  # type: ignore[index]

    left = _score_scale("log Bayes factor", heights, "black")
    tips = {state: (float(x), left.low) for x, state in enumerate(order)}
    dots = [Line([x], [y], colour(state, state), dots=5) for state, (x, y) in tips.items()]
    lines = []
    for (first, second), height in zip(merges, np.maximum(heights, left.low), strict=True):
        (x0, y0), (x1, y1) = tips[first], tips[second]
        lines.append(Line([x0, x0, x1, x1], [y0, height, height, y1], colour(first, second)))
        tips[first] = (x0 + x1) / 2, height

    sizes, step = np.bincount(branch[branch >= 0])[branch[order]], -(-shown // (2 * LEAVES))
    names = {
        x: str(order[x]) if sizes[x] == 1 else f"({sizes[x]:,})" for x in range(0, shown, step)
    }
    label = (
        "microstate" if shown == most else "microstate, or (number of microstates in the branch)"
    )
    return Chart(Scale(label, -1, shown, names=names), left, lines + dots[::step])


def membership(consensus: Consensus) -> Chart:
    if not isinstance(consensus, Consensus):
        raise InputError(f"expected a Consensus, not a {type(consensus).__name__}")
    held, k = np.flatnonzero(consensus.labels >= 0), consensus.membership.shape[1]
    order = held[np.lexsort((-consensus.confidence[held], consensus.labels[held]))]
    # Beyond what a screen resolves, neighbouring microstates are averaged; rows never are.
    starts = np.unique(np.linspace(0, len(order), _MOST_PIXELS, endpoint=False).astype(int))
    shares = np.add.reduceat(consensus.membership[order], starts)
    shares /= np.diff(starts, append=len(order))[:, None]
    borders = np.cumsum(np.bincount(consensus.labels[held]))[: k - 1 if k <= LEAVES else 0]
    return Chart(
        Scale("microstates, sorted by macrostate and then by confidence", 0, len(order), "whole"),
        Scale("macrostate", k - 0.5, -0.5, "whole"),
        [Line([x, x], [-0.5, k - 0.5], GREY, width=0.4) for x in borders],
        shares=shares.T,
    )


def _curves(trees: Sequence[Hierarchy], ks: NDArray[Any]) -> NDArray[np.float64]:
    """Factors and evidence, with a row per tree; NaN where a tree has no such level."""
    curves = np.full((2, len(trees), len(ks)), np.nan)
    for row, tree in enumerate(trees):
        fewest, most = as_tree(tree).fewest, as_tree(tree).most
        exists = (fewest <= ks) & (ks <= most)
        steps = most - ks[exists]
        curves[0, row, exists] = np.append(tree.log_bayes_factors, np.nan)[steps]
        curves[1, row, exists] = tree.log_evidence[steps] - tree.log_evidence[steps[-1:]]
    return curves


def _percentile(rows: NDArray[np.float64], q: float) -> NDArray[np.float64]:
    if len(rows) == 1:
        return rows[0]
    result, known = np.full(rows.shape[1], np.nan), ~np.isnan(rows).all(axis=0)
    result[known] = np.nanpercentile(rows[:, known], q, axis=0)
    return result


def _score_scale(label: str, scores: NDArray[np.float64], colour: str) -> Scale:
    """Logarithmic; scores of 0 belong at its lower end."""
    positive = scores[scores > 0]
    low, high = (positive.min(), positive.max()) if len(positive) else (1.0, 1.0)
    return Scale(label, max(low, high * 1e-7) / 1.5, high * 1.5, "log", colour)
