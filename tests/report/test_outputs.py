"""What a run finds reaches the summary, the tables, the page and the pictures, level by level."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg
from bace_gpu._report.figures.style import macrostate_colour

from ..kinetics import known
from ..page import Page

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# Three basins of unlike size, so that no swap leaves a figure as it was.
COUNTS, BASINS = known.basins([3, 5, 2], leak=0.02)
RUNS = known.walk(COUNTS, np.arange(20) % 10, 400)
BOOTSTRAP = {"seed": 0, "block_length": 100}


class Saved(NamedTuple):
    result: bg.Analysis
    folder: Path
    painters: dict  # of the report's figures, by name

    def rows(self, name):
        with open(self.folder / name, newline="") as stream:
            return list(csv.DictReader(stream))

    def figure(self, name):
        self.painters[name](ax := Figure().add_subplot())
        return ax


def saved(folder, data, **options):
    painters = {}

    def keep(name, paint):
        painters[name] = paint
        return "<svg></svg>"

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bace_gpu._report.svg.draw", keep)
        result = bg.analyze(data, output=folder, backend="cpu", **options)
    return Saved(result, folder, painters)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The first level has the basins, and the second cuts them where chance has it."""
    options = {"states": [3, 5], "estimator": "mle", "frame_time": "5 ps", "assignments": True}
    return saved(tmp_path_factory.mktemp("out"), RUNS, lag=2, bootstrap=20, **BOOTSTRAP, **options)


def test_each_level_has_its_own_assignments(run):
    assert_array_equal(run.result.levels[0].labels, BASINS)
    for k in 3, 5:
        labels = np.loadtxt(run.folder / f"labels{k}.dat", int)
        assert_array_equal(bg.read_trajectories(run.folder / f"assignments{k}.npz"), labels[RUNS])


def test_each_level_has_its_own_crispness_and_evidence(run):
    three, five = run.result.summary["levels"]
    assert five["crispness"] < 0.9 < 0.98 < three["crispness"]
    for level in three, five:
        expected = bg.log_evidence(
            bg.count_transitions(RUNS, 2), run.result.tree.labels(level["k"])
        )
        assert level["tree_log_evidence"] == pytest.approx(expected)


def test_the_bounds_of_the_free_energies_are_those_of_the_blocks_replicates(run):
    replicates = bg.bootstrap_trajectories(RUNS, 2, 20, **BOOTSTRAP)
    lumping = np.eye(3)[BASINS]
    shares = np.array(
        [known.stationary(known.rows_of(lumping.T @ c @ lumping)) for c in replicates]
    )
    lowest = np.argmax(run.result.levels[0].populations)
    pairs = np.sort(np.log(shares[:, [lowest]] / shares), axis=0)[[3, 16]].T
    assert_allclose(run.result.levels[0].intervals.free_energies.T, pairs)
    assert_allclose(run.result.summary["levels"][0]["free_energy_intervals"], pairs)
    rows = run.rows("macrostates3.csv")
    written = [[float(row[f"free_energy_{end}"]) for end in ("low", "high")] for row in rows]
    assert_allclose(written, pairs, rtol=1e-5)
    highest = np.argmax(pairs[:, 0])
    cell = Page(run.folder).table("state")[1 + highest][3]
    assert cell.endswith(" {:#.3g} to {:#.3g}".format(*pairs[highest]))


def test_a_suggested_level_has_the_mean_stability_of_its_macrostates(run):
    suggested = {x["k"]: x["stability"] for x in run.result.summary["suggested_levels"]}
    each = {k: run.result.ensemble.consensus(k).stability for k in suggested}
    assert any(np.ptp(stability) > 0.01 for stability in each.values())
    assert suggested == pytest.approx({k: stability.mean() for k, stability in each.items()})


def test_the_surest_microstates_give_the_first_frames_and_the_page_shows_those(run):
    rows, confidence = run.rows("frames5.csv"), run.result.levels[1].consensus.confidence
    order = [(int(row["macrostate"]), -confidence[int(row["microstate"])]) for row in rows]
    assert len(set(order)) > 5
    assert order == sorted(order)
    rows = run.rows("frames3.csv")
    firsts = [next(list(row.values()) for row in rows if row["macrostate"] == i) for i in "012"]
    assert Page(run.folder).table("macrostate")[1:4] == firsts


def test_the_pictures_have_the_unit_of_time(run):
    assert (run.result.ck_test.lag_times[0], run.result.ck_test.unit) == (10, "ps")
    arrows = [text.get_text() for text in run.figure("network3").texts[3:]]
    assert {label.split()[1] for label in arrows} == {"ps"}


def test_the_splitting_figure_is_numbered_and_coloured_like_the_tables(tmp_path):
    """The given macrostates are numbered unlike the tree's, and stand between two other levels."""
    given = saved(tmp_path, COUNTS, labels=(BASINS + 1) % 3, states=[2, 4])
    ax, equilibrium = given.figure("splitting"), known.stationary(known.rows_of(COUNTS))
    bars = [ax.collections[0], *ax.collections[2::2]]
    ticks = [int(tick.get_text()) for tick in ax.get_xticklabels()]
    assert ticks == [len(column.get_paths()) for column in bars]
    assert ticks[:3] == [2, 3, 4]
    for x, k in enumerate(ticks[:3]):
        populations = np.bincount(np.loadtxt(tmp_path / f"labels{k}.dat", int), equilibrium)
        edges = [path.vertices[:, 1] for path in bars[x].get_paths()]
        heights = {
            int(text.get_text()): np.ptp(bar)
            for text in ax.texts
            for bar in edges
            if text.get_position()[0] == x and bar.min() < text.get_position()[1] < bar.max()
        }
        assert heights == pytest.approx({i: p for i, p in enumerate(populations) if p >= 0.04})
    ribbons = ax.collections[1]
    widths = {
        to_hex(colour): path.vertices[-2, 1] - path.vertices[0, 1]
        for colour, path in zip(ribbons.get_facecolors(), ribbons.get_paths(), strict=True)
    }
    populations = np.bincount((BASINS + 1) % 3, equilibrium)
    assert widths == pytest.approx({macrostate_colour(i): p for i, p in enumerate(populations)})
