"""The macrostates as a network, with an arrow and a passage time for each link that matters."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from ..._data.counts import Floats
from ..._kinetics.macro import MacroModel
from ..wording import percent, short_time
from .style import GREY, macrostate_colour, text_colour_on

MOST_NODES = 30
_FAINTEST = 0.02  # of the flux through the quieter end of a link
_MOST_LOOPS = 3  # links beyond those that hold the network together
# Lengths are in units of one link.
_RADII = 0.13, 0.25
_BEND = 0.16
_LAYOUT_STEPS = 300


def inches_for(model: MacroModel) -> tuple[float, float]:
    """A size at which the labels have room."""
    n = min(len(model.populations), MOST_NODES)
    return (6.0, 2.2) if n <= 2 else (6.0, 3.8) if n <= 4 else (6.0 + n / 6, 3.6 + n / 5)


def network(ax: Axes, model: MacroModel, unit: str = "") -> None:
    """Circles grow with the population, and arrows with the equilibrium flux."""
    shown = np.sort(np.argsort(-model.populations, kind="stable")[:MOST_NODES])
    shown = shown[model.populations[shown] > 0]
    populations = model.populations[shown]
    flux = populations[:, None] * np.maximum(model.transition_matrix[np.ix_(shown, shown)], 0)
    np.fill_diagonal(flux, 0)
    is_drawn = _links_that_matter(flux + flux.T)
    places = _layout(is_drawn)
    radii = np.interp(np.sqrt(populations / populations.max(initial=0)), [0, 1], _RADII)
    size = 11 if len(shown) <= 4 else 9 if len(shown) <= 10 else 7.5

    circles = []
    for macrostate, place, radius, share in zip(shown, places, radii, populations, strict=True):
        colour = macrostate_colour(macrostate)
        circles.append(ax.add_patch(Circle(place, radius, color=colour, zorder=2)))
        text, ink = f"{macrostate}\n{percent(share)}", text_colour_on(colour)
        x, y = place
        ax.text(x, y, text, size=size, color=ink, ha="center", va="center", linespacing=1)
    taken = list(places)
    for i, j in np.argwhere(is_drawn & (flux > 0)):
        width = 0.6 + 2.6 * np.sqrt(flux[i, j] / flux.max())
        arrow = FancyArrowPatch(
            places[i],
            places[j],
            patchA=circles[i],
            patchB=circles[j],
            connectionstyle=f"arc3,rad={_BEND}",
            arrowstyle="-|>",
            mutation_scale=size + 1.5 * width,
            linewidth=width,
            color=GREY,
        )
        ax.add_patch(arrow)
        taken.append(place := _free_place(places[i], places[j], np.array(taken)))
        text = f"{short_time(model.mfpt[shown[i], shown[j]])} {unit}".strip()
        box = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.85}
        x, y = place
        ax.text(x, y, text, size=size, ha="center", va="center", bbox=box, parse_math=False)
    low, high = places.min(axis=0, initial=0) - 0.3, places.max(axis=0, initial=0) + 0.3
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()


def _links_that_matter(flux: Floats) -> NDArray[np.bool_]:
    """The strongest links that hold the network together, and a few strong ones besides."""
    # The slowest links are the faintest, and without them the network would seem to fall apart.
    is_drawn = minimum_spanning_tree(sparse.csr_array(-flux)).toarray() != 0
    is_drawn |= is_drawn.T
    through = flux.sum(axis=1)
    importance = np.triu(flux * ~is_drawn) / np.maximum(np.minimum.outer(through, through), 1e-300)
    best = np.argsort(-importance, axis=None, kind="stable")[:_MOST_LOOPS]
    is_drawn.flat[best[importance.flat[best] >= _FAINTEST]] = True
    return is_drawn | is_drawn.T


def _layout(is_linked: NDArray[np.bool_]) -> Floats:
    """Places whose distances follow those along the links (stress majorization)."""
    n = len(is_linked)
    if n < 3:
        return np.column_stack([1.3 * np.arange(n), np.zeros(n)])
    distances = shortest_path(sparse.csr_array(is_linked), unweighted=True)
    distances = np.minimum(distances, distances[np.isfinite(distances)].max() + 1)
    # Many neighbours of one macrostate need a wider circle round it.
    distances *= np.maximum(1, np.maximum.outer(*[is_linked.sum(axis=1)] * 2) / 6)
    weights = 1 / (distances + np.diag(np.full(n, np.inf))) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    places = np.random.default_rng(0).normal(size=(20, n, 2))  # several starts, of which one wins
    for _ in range(_LAYOUT_STEPS):
        apart = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1)
        pulls = weights * distances / np.maximum(apart, 1e-9)
        places = inverse @ (pulls.sum(axis=2, keepdims=True) * places - pulls @ places)
    best = places[np.argmin((weights * (apart - distances) ** 2).sum(axis=(1, 2)).round(6))]
    best = best @ np.linalg.svd(best, full_matrices=False)[2].T  # the long side lies flat
    return best * np.copysign(1, -best[0])


def _free_place(start: Floats, end: Floats, taken: Floats) -> Floats:
    """A point beside the arrow's arc that is far from other labels; its middle if that will do."""
    along = np.array([0.5, 0.42, 0.58, 0.34, 0.66])[:, None]
    right = (end - start)[::-1] * [1, -1]
    beside = 2 * _BEND * along * (1 - along) + 0.07 / np.linalg.norm(right)
    points = start + along * (end - start) + beside * right
    room = np.linalg.norm((points[:, None] - taken) / [2, 1], axis=-1).min(axis=1)
    return points[np.argmax(np.minimum(room, 0.14))]
