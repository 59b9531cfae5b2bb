"""The macrostates as a network."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from ..._kinetics.macro import MacroModel
from .style import GREY, macrostate_colour

MOST_NODES = 30
FAINTEST = 0.02  # of the strongest flux; a fainter line is drawn only to keep the network whole


def network(ax: Axes, model: MacroModel) -> None:
    """Areas follow the populations, and line widths the square root of the equilibrium flux."""
    shown = np.sort(np.argsort(-model.populations, kind="stable")[:MOST_NODES])
    shown = shown[model.populations[shown] > 0]
    populations = model.populations[shown]
    flux = populations[:, None] * np.maximum(model.transition_matrix[np.ix_(shown, shown)], 0)
    flux = np.triu(flux + flux.T, 1)
    flux += flux.T
    angles = _angles(flux, populations)
    places = np.column_stack([1.45 * np.cos(angles), np.sin(angles)]) * (len(shown) > 1)

    # The slowest links are the faintest, and without them the network would seem to fall apart.
    backbone = minimum_spanning_tree(sparse.csr_array(-flux)).toarray() != 0
    strong = (flux > 0) & (flux >= FAINTEST * flux.max(initial=0))
    pairs = np.argwhere(np.triu(strong | backbone | backbone.T))
    widths = 0.4 + 7 * np.sqrt(flux[tuple(pairs.T)] / (flux.max(initial=0) or 1))
    lines = LineCollection(list(places[pairs]), linewidths=widths, colors=GREY, alpha=0.5, zorder=1)
    ax.add_collection(lines)

    largest = min(0.36, 2.9 / max(len(shown), 1))
    radii = np.maximum(largest * np.sqrt(populations / populations.max(initial=0)), 0.025)
    ax.add_collection(
        EllipseCollection(
            2 * radii,
            2 * radii,
            0,
            units="xy",
            offsets=places,
            offset_transform=ax.transData,
            facecolors=list(map(macrostate_colour, shown)),
            edgecolors="white",
            zorder=2,
        )
    )
    for macrostate, (x, y), angle, radius, share in zip(
        shown, places, angles, radii, populations, strict=True
    ):
        dx, dy = np.cos(angle), np.sin(angle)
        ax.text(
            x + (radius + 0.04) * dx,
            y + (radius + 0.09) * dy,
            f"{macrostate}: {share:.1%}" if share >= 0.001 else f"{macrostate}: <0.1%",
            size=10 if len(shown) <= 16 else 7,
            ha="left" if dx > 0.3 else "right" if dx < -0.3 else "center",
            va="center",
        )
    ax.set(xlim=(-2.55, 2.55), ylim=(-1.55, 1.55), aspect="equal")
    ax.set_axis_off()


def _angles(flux: NDArray[np.float64], populations: NDArray[np.float64]) -> NDArray[np.float64]:
    """Evenly round a ring, in the order of the slowest process, so that fast partners adjoin."""
    n, root = len(flux), np.sqrt(populations)
    angles = np.pi * (1 - 2 * np.arange(n) / max(n, 1))
    if n < 4:
        return angles
    laplacian = (np.diag(flux.sum(axis=1)) - flux) / np.outer(root, root)
    slowest = np.linalg.eigh(laplacian)[1][:, 1] / root
    ranks = np.argsort(np.argsort(slowest * np.copysign(1, -slowest[0]), kind="stable"))
    return angles[ranks]
