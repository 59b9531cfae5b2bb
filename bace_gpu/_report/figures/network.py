"""The macrostates as a network, with arrows and rates on the links that matter."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from ..._data.counts import Floats
from ..._kinetics.macro import MacroModel
from ..wording import percent, short_time
from .style import GREY, macrostate_colour, text_colour_on

MOST_NODES = 30
_FAINTEST = 0.02  # of the flux through the quieter end of a link
_MOST_LOOPS = 2  # links beyond those that hold the network together; more could cross
_CROWDED = 10  # macrostates; with more, there is no room for loops
_LONGEST_LABEL = 8  # characters; longer ones collide where there are several links
# Lengths are in units of one link.
_RADII = 0.16, 0.25
_MARGIN = 0.015  # between an arrow and a circle
_BEND = 0.16
_LAYOUT_STEPS = 300


def inches_for(model: MacroModel) -> tuple[float, float]:
    """A size at which the labels have room."""
    n = min(len(model.populations), MOST_NODES)
    return (6.0, 2.2) if n <= 2 else (6.0, 3.8) if n <= 4 else (6.0 + n / 6, 3.6 + n / 5)


def network(ax: Axes, model: MacroModel, unit: str = "") -> None:
    """Circles grow with the population, and arrows with the equilibrium flux.

    An arrow's label is its inverse rate: the lag over the chance of that jump in one lag.
    """
    shown = np.sort(np.argsort(-model.populations, kind="stable")[:MOST_NODES])
    shown = shown[model.populations[shown] > 0]
    populations = model.populations[shown]
    flux = populations[:, None] * np.maximum(model.transition_matrix[np.ix_(shown, shown)], 0)
    np.fill_diagonal(flux, 0)
    is_drawn = _links_that_matter(flux + flux.T)
    places = _layout(is_drawn)
    radii = np.interp(np.sqrt(populations / populations.max(initial=0)), [0, 1], _RADII)
    size = 11 if len(shown) <= 4 else 9 if len(shown) <= 10 else 7.5

    for macrostate, place, radius, share in zip(shown, places, radii, populations, strict=True):
        colour = macrostate_colour(macrostate)
        ax.add_patch(Circle(place, radius, color=colour, zorder=2))
        text, ink = f"{macrostate}\n{percent(share)}", text_colour_on(colour)
        x, y = place
        ax.text(x, y, text, size=size, color=ink, ha="center", va="center", linespacing=1)
    arrows = np.argwhere(is_drawn & (flux > 0))
    chances = model.transition_matrix[tuple(shown[arrows].T)]
    times = [short_time(time) for time in np.nan_to_num(model.lag, nan=1) / chances]
    labels = [f"{time} {unit}".strip() for time in times]
    is_long = len(shown) > 2 and max(map(len, labels), default=0) > _LONGEST_LABEL
    if unit and (is_long or len(shown) > _CROWDED):
        labels = times
        ax.set_title(f"mean waits, in {unit}", loc="left", size=9, parse_math=False)
    for (i, j), label in zip(arrows, labels, strict=True):
        width = 0.6 + size / 5 * np.sqrt(flux[i, j] / flux.max())
        arrow = FancyArrowPatch(
            path=_arc(places[[i, j]], radii[[i, j]]),
            arrowstyle="-|>",
            mutation_scale=size + 1.5 * width,
            linewidth=width,
            color=GREY,
        )
        ax.add_patch(arrow)
        _label(ax, places[i], places[j], label, size)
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
    best = np.argsort(-importance, axis=None, kind="stable")[
        : _MOST_LOOPS * (len(flux) <= _CROWDED)
    ]
    is_drawn.flat[best[importance.flat[best] >= _FAINTEST]] = True
    return is_drawn | is_drawn.T


def _layout(is_linked: NDArray[np.bool_]) -> Floats:
    """Places whose distances follow those along the links (stress majorization)."""
    n = len(is_linked)
    if n < 3:
        return np.column_stack([1.3 * np.arange(n), np.zeros(n)])
    distances = shortest_path(sparse.csr_array(is_linked), unweighted=True)
    distances = np.minimum(distances, 1 + np.sqrt(n))  # so that a long chain curls up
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


def _arc(centres: Floats, radii: Floats) -> Path:
    """From the edge of one circle to that of the other. Matplotlib's own clipping is slow."""
    (start, end), (dx, dy) = centres, centres[1] - centres[0]
    control = (start + end) / 2 + _BEND * np.array([dy, -dx])

    def blend(s: Any, t: Any) -> Floats:
        """A point of the Bézier curve if s = t, or else the control point of the part between."""
        return (1 - s) * (1 - t) * start + (s + t - 2 * s * t) * control + s * t * end

    steps = np.linspace(0, 1, 201)[:, None]
    is_outside = np.linalg.norm(blend(steps, steps)[:, None] - centres, axis=2) > radii + _MARGIN
    first, last = steps[np.argmax(is_outside[:, 0])], steps[-1 - np.argmax(is_outside[::-1, 1])]
    points = [blend(first, first), blend(first, last), blend(last, last)]
    return Path(points, [Path.MOVETO, Path.CURVE3, Path.CURVE3])


def _label(ax: Axes, start: Floats, end: Floats, text: str, size: float) -> None:
    """Along the outer side of the arrow's arc, and never upside down."""
    dx, dy = end - start
    x, y = (start + end) / 2 + (_BEND / 2 + 0.035 / np.hypot(dx, dy)) * np.array([dy, -dx])
    angle = np.degrees(np.arctan2(dy, dx))
    is_leftward = abs(angle) > 90
    place: dict[str, Any] = {"rotation": angle + 180 * is_leftward, "rotation_mode": "anchor"}
    side = "bottom" if is_leftward else "top"
    ax.text(x, y, text, size=size, ha="center", va=side, parse_math=False, **place)
