"""`bace-gpu demo`: the main job on a simulated landscape."""

import dataclasses
import io
from argparse import Namespace

import numpy as np

from .._analysis.job import run_job
from .._analysis.request import Request
from .._base.caches import prepare_matplotlib
from .._read.inputs import Inputs, read_inputs
from .._read.options import ReadOptions
from .._report.findings import Findings
from . import demo_data

_NAME = f"a simulated landscape with {len(demo_data.BASINS)} basins"


def main(arguments: Namespace) -> int:
    request = Request.from_keywords(lag=demo_data.LAG, **vars(arguments))
    print(run_job(request, _simulated, _picture))
    print(f"report: {arguments.output / 'report.html'}")
    return 0


def _simulated() -> Inputs:
    inputs = read_inputs(demo_data.simulate(), ReadOptions(), as_trajectories=True)
    origins = [origin._replace(name=_NAME) for origin in inputs.origins]
    return dataclasses.replace(inputs, names=[_NAME], origins=origins)


def _picture(findings: Findings) -> dict[str, bytes]:
    """The macrostates on the landscape, beside the figure that suggests their number."""
    prepare_matplotlib()
    from matplotlib.colors import to_rgba
    from matplotlib.figure import Figure

    from .._report.figures.style import macrostate_colour
    from .._report.figures.trees import levels

    level, side = findings.levels[0], demo_data.SIDE
    pixels = np.ones((side * side, 4))
    for state in np.flatnonzero(level.labels >= 0):
        sure = 1 if level.consensus is None else level.consensus.confidence[state] ** 3
        pixels[state] = to_rgba(macrostate_colour(level.labels[state]), sure)
    canvas, png = Figure(figsize=(10.5, 3.9), layout="constrained"), io.BytesIO()
    left, right = canvas.subplots(1, 2, width_ratios=(1, 1.5))
    left.imshow(pixels.reshape(side, side, 4), origin="lower")
    left.contour(demo_data.energies(), 6, colors="black", linewidths=0.5, linestyles="solid")
    left.set(title=f"{level.k} macrostates; paler is less sure", xticks=[], yticks=[])
    assert findings.tree is not None
    levels(right, [findings.tree], findings.batch.trees if findings.batch else [], [level.k])
    right.set_title("Where merging gets costly")
    canvas.savefig(png, format="png", dpi=100)
    return {"landscape.png": png.getvalue()}
