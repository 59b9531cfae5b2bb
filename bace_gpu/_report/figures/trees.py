"""The paper's two figures: the cost of merging, and the dendrogram."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy import sparse

from ..._data.lumping import Labels
from ..._kinetics.replicated import PERCENTILES
from ..._trees.levels import bands
from ..._trees.tree import Tree
from .style import BLUE, GREY, ORANGE, log_x, log_y, macrostate_colour, short_number

LEAVES = 40


def levels(
    ax: Axes,
    trees: Sequence[Tree],
    replicates: Sequence[Tree],
    mark: Sequence[int],
    max_states: int = 100,
) -> None:
    """Lines for the median of `trees`, and 68% bands for `replicates`, if there are any."""
    fewest, most = min(tree.fewest for tree in trees), max(tree.most for tree in trees)
    reach = max(max_states, 2 * max(mark, default=0), 2 * fewest)
    ks = np.arange(fewest, min(most, reach) + 1)
    (factors,), (evidence,) = bands(trees, ks, [50])
    twin, spread, lowest = ax.twinx(), factors, evidence
    if replicates:
        factor_band, evidence_band = bands(replicates, ks, PERCENTILES)
        ax.fill_between(ks, *factor_band, color=BLUE, alpha=0.18, linewidth=0)
        twin.fill_between(ks, *evidence_band, color=ORANGE, alpha=0.18, linewidth=0)
        spread, lowest = np.append(factors, factor_band), np.append(evidence, evidence_band)

    floor, depth = log_y(ax, spread), -np.nanmin([*lowest, 0]) or 1
    for k in mark:
        ax.axvline(k, color=GREY, linestyle=":", linewidth=0.9)
    marker = "o" if len(ks) <= 100 else ""
    ax.plot(ks, np.maximum(factors, floor), color=BLUE, marker=marker, markersize=3)
    twin.plot(ks, evidence, "--", color=ORANGE)
    log_x(ax, ks[0] / 1.1, ks[-1] * 1.1)
    twin.set_ylim(-1.05 * depth, 0.05 * depth)
    twin.yaxis.set_major_formatter(short_number)
    ax.set_xlabel("number of macrostates")
    ax.set_ylabel("log Bayes factor of the next merge", color=BLUE)
    twin.set_ylabel(f"log evidence over {ks[-1]:,} states (dashed)", color=ORANGE)
    ax.tick_params("y", labelcolor=BLUE)
    twin.tick_params("y", labelcolor=ORANGE)


def dendrogram(ax: Axes, tree: Tree, labels: Labels | None, leaves: int = LEAVES) -> None:
    """Each branch has the colour of the macrostate in `labels` that holds most of its weight."""
    shown = max(tree.fewest, min(tree.most, leaves))
    branch = tree.cut(shown)
    firsts = np.unique(branch, return_index=True)[1]
    names = tree.states[firsts].tolist()  # a branch is named by its lowest microstate
    sizes = dict(zip(names, np.bincount(branch).tolist(), strict=True))
    macrostate = {}
    if labels is not None and labels.max() < shown:
        own = labels[tree.states]
        # Sparse, as a tree that stopped early has thousands of branches and of macrostates.
        weights = sparse.csr_array((tree.weights * (own >= 0), (branch, own.clip(0))))
        macrostate = dict(zip(names, np.ravel(weights.argmax(axis=1)).tolist(), strict=True))

    mixed: set[int] = set()  # branches that span several macrostates

    def colour(first: int, second: int) -> str:
        inside = macrostate and macrostate[first] == macrostate[second]
        inside = inside and not {first, second} & mixed
        return macrostate_colour(macrostate[first]) if inside else GREY

    merges = tree.merges[tree.most - shown :].tolist()
    heights = tree.scores[tree.most - shown :].astype(np.float64)
    order, floor = _leaf_order(names, merges), log_y(ax, heights)
    tips = {name: (float(x), floor) for x, name in enumerate(order)}
    for (first, second), height in zip(merges, np.maximum(heights, floor), strict=True):
        (x0, y0), (x1, y1) = tips[first], tips[second]
        ax.plot([x0, x0, x1, x1], [y0, height, height, y1], color=colour(first, second))
        tips[first] = (x0 + x1) / 2, height
        if colour(first, second) == GREY:
            mixed.add(first)

    step = -(-shown // (2 * LEAVES))
    places, named = range(0, shown, step), order[::step]
    dots = [macrostate_colour(macrostate[name]) if macrostate else GREY for name in named]
    ax.scatter(places, [floor] * len(named), 25, dots)
    texts = [str(name) if sizes[name] == 1 else f"({sizes[name]:,})" for name in named]
    ax.set_xticks(places, texts, rotation=90, fontsize=8)
    cut = "" if shown == tree.most else ", or (number of microstates in the branch)"
    ax.set(xlim=(-1, shown), xlabel=f"microstate{cut}", ylabel="log Bayes factor")


def _leaf_order(names: list[int], merges: list[list[int]]) -> list[int]:
    members = {name: [name] for name in names}
    for first, second in merges:
        members[first] += members.pop(second)
    return [name for group in members.values() for name in group]
