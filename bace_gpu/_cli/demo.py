"""`bace-gpu demo`: the main job on a simulated landscape."""

import io
from argparse import Namespace

import numpy as np

from .._report.charts import macrostate_colour
from . import landscape
from .findings import Findings
from .inputs import from_trajectories
from .run import run_job


def main(arguments: Namespace) -> int:
    arguments.lag, name = (
        landscape.LAG,
        f"a simulated landscape with {len(landscape.BASINS)} basins",
    )
    run_job(
        arguments,
        lambda: from_trajectories([name], landscape.simulate(), landscape.LAG),
        lambda findings: {"landscape.png": _picture(findings)},
    )
    return 0


def _picture(findings: Findings) -> bytes:
    """The macrostates on the landscape, beside the figure that suggests their number."""
    from matplotlib.colors import to_rgba
    from matplotlib.figure import Figure

    from ..plot import levels

    level, side = findings.levels[0], landscape.SIDE
    pixels = np.ones((side * side, 4))
    for state in np.flatnonzero(level.labels >= 0):
        sure = 1 if level.consensus is None else level.consensus.confidence[state] ** 3
        pixels[state] = to_rgba(macrostate_colour(level.labels[state]), sure)
    canvas, png = Figure(figsize=(10.5, 3.9), layout="constrained"), io.BytesIO()
    left, right = canvas.subplots(1, 2, width_ratios=(1, 1.5))
    left.imshow(pixels.reshape(side, side, 4), origin="lower")
    left.contour(landscape.energies(), 6, colors="black", linewidths=0.5, linestyles="solid")
    left.set(title=f"{level.k} macrostates; paler is less sure", xticks=[], yticks=[])
    assert findings.tree is not None
    levels(findings.tree, findings.ensemble, mark=[level.k], ax=right)
    right.set_title("Where merging gets costly")
    canvas.savefig(png, format="png", dpi=100)
    return png.getvalue()
