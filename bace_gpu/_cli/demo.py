"""`bace-gpu demo`: the main job on a simulated landscape."""

import dataclasses
import io
from argparse import Namespace

from .._analysis.job import run_job
from .._analysis.request import Request
from .._base.caches import prepare_matplotlib
from .._read.inputs import Inputs, read_inputs
from .._read.options import ReadOptions
from .._report.findings import Findings
from . import demo_data

_NAME = f"a simulated landscape with {len(demo_data.BASINS)} basins"


def main(arguments: Namespace) -> int:
    request = Request.from_keywords(
        lag=demo_data.LAG, features=demo_data.centres(), feature_names=["x", "y"], **vars(arguments)
    )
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
    from matplotlib.figure import Figure

    from .._report.figures.landscape import landscape
    from .._report.figures.trees import levels

    level = findings.levels[0]
    canvas, png = Figure(figsize=(11, 4), layout="constrained"), io.BytesIO()
    left, right = canvas.subplots(1, 2, width_ratios=(1, 1.3))
    landscape(left, level, [0, 1])
    assert findings.tree is not None
    levels(right, [findings.tree], findings.trees, [level.k])
    right.set_title("Where merging gets costly")
    canvas.savefig(png, format="png", dpi=100)
    return {"landscape.png": png.getvalue()}
