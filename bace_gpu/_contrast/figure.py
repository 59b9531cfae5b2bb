"""One figure for each macrostate, in several systems side by side."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._data.counts import Floats
from .._report.figures.style import GREY, macrostate_colour

_MARKERS = "os^Dv<>PX*"  # colours stand for macrostates, so shapes stand for systems


def side_by_side(
    ax: Axes, figures: Mapping[str, tuple[Floats, Floats | None]], title: str, first_marker: int = 0
) -> None:
    """`figures` has each system's values, shape (k,), and their intervals, shape (2, k)."""
    k = len(next(iter(figures.values()))[0])
    colours, handles = list(map(macrostate_colour, range(k))), []
    step = min(0.2, 0.8 / len(figures))
    for number, (values, bounds) in enumerate(figures.values()):
        x = np.arange(k) + step * (number - (len(figures) - 1) / 2)
        marker = _MARKERS[(first_marker + number) % len(_MARKERS)]
        if bounds is not None:
            ax.vlines(x, bounds[0], bounds[1], colours, linewidth=2)
        ax.scatter(
            x, values, 45, colours, marker=marker, ec="black", lw=0.5, zorder=3, clip_on=False
        )
        handles.append(Line2D([], [], color=GREY, linestyle="", marker=marker))
    ax.axhline(0, color=GREY, linewidth=0.6)
    # Matplotlib would drop a name that starts with an underscore, so the names are set afterwards.
    legend = ax.legend(
        handles, ["-"] * len(handles), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text, name in zip(legend.get_texts(), figures, strict=True):
        text.set_text(name if len(name) <= 24 else f"{name[:23]}\u2026")
    ax.set(xticks=range(k), xlim=(-0.6, k - 0.4), xlabel="macrostate", ylabel=title)
