"""A finished folder opens as the `Analysis` that made it, also if an earlier release wrote it."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import bace_gpu as bg

from .. import models
from ..checks import assert_same_trees

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TESTS = Path(__file__).parents[1]
WALK = models.simple_walk()


def plain(value):
    """All that a result holds, as dicts and arrays."""
    if isinstance(value, bg.Hierarchy):
        return {"merges": value.merges, "scores": value.log_bayes_factors}
    if isinstance(value, bg.Frame):
        return repr(value)
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    return list(map(plain, value)) if isinstance(value, list | bg.Ensemble) else value


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (WALK, {"lag": 2, "bootstrap": 20, "refine": True, "features": WALK + 0.5}),
        ([models.simple(), models.simple() + 1], {"states": [3, 2]}),
        ([models.simple(), np.ones((3, 3))], {}),
        (np.ones((1, 1)), {}),
    ],
    ids=["everything", "batch", "trees alone", "one state"],
)
def test_a_folder_gives_back_the_whole_result(no_figures, data, options):
    made = bg.analyze(data, output="out", **options)
    saved = contents("out")
    loaded = bg.load("out")
    shutil.rmtree("out")  # the result must not depend on the folder any more
    assert_equal(plain(loaded), plain(made))
    assert (str(loaded), loaded.summary) == (str(made), made.summary)
    assert loaded._repr_html_() == made._repr_html_()
    pickle.loads(pickle.dumps(loaded)).save("again")
    assert contents("again") == saved


def test_the_stored_format_of_version_1():
    result = bg.load(TESTS / "formats/analysis-1")
    (level,) = result.levels
    assert level.labels.tolist() == [0, 0, 1, 1]
    assert_allclose(level.consensus.membership, np.repeat(np.eye(2), 2, axis=0))
    assert_allclose(level.feature_means["x"], [0.5, 2.5], atol=0.05)
    assert level.model.counts.sum() == 20 * 299
    assert level.frames[0].microstate in (0, 1)
    assert level.intervals.population_samples.shape == (20, 2)
    assert result.ck_test.predicted.shape[1:] == (2, 2)
    assert_allclose(result.microstate_populations.reshape(2, 2).sum(axis=1), level.populations)
    assert bg.plot.landscape(level).get_xlabel() == "x"


def test_a_folder_of_release_0_2_gives_all_that_it_holds():
    folder = TESTS / "release/stored/0.2/finished"
    result, summary = bg.load(folder), json.loads((folder / "summary.json").read_text())
    assert result.summary == summary
    assert_same_trees([result.tree], [bg.load(folder / "hierarchy.npz")])
    assert (len(result.ensemble), result.metastable, result.ck_test.passed) == (30, True, True)
    for level, stored in zip(result.levels, summary["levels"], strict=True):
        votes = np.loadtxt(folder / f"consensus{level.k}.csv", delimiter=",", skiprows=1)
        assert_array_equal(
            np.column_stack([level.labels, level.consensus.confidence]), votes[:, 1:]
        )
        assert_array_equal(level.refined, np.loadtxt(folder / f"refined{level.k}.dat"))
        for name in "populations", "timescales", "transition_matrix", "mfpt", "free_energies":
            assert_allclose(getattr(level.model, name), stored[name])
        assert_array_equal(level.intervals.populations.T, stored["population_intervals"])
        assert_array_equal(level.intervals.mfpt[:, 0, 1], stored["mfpt_intervals"][0][1])
        assert level.model.lag == 1  # two frames of 0.5 ns
        assert len(level.frames) == 12
    scan = result.implied_timescales
    assert (scan.lag, scan.unit, scan.lag_times[0]) == (2, "ns", 0.5)
    assert_array_equal(scan.interval[:, 1, 0], summary["implied_timescales"]["intervals"][1][0])
    bg.plot.network(result.levels[0].model), bg.plot.implied_timescales(scan)
    result.save("copy")
    assert contents("copy").keys() == contents(folder).keys()


def test_a_folder_of_release_0_1_gives_all_that_it_holds():
    folder = TESTS / "release/stored/0.1/finished"
    (level,), (stored,) = bg.load(folder).levels, bg.load(folder).summary["levels"]
    assert level.labels.tolist() == models.GROUPS
    assert_array_equal(level.model.timescales, stored["timescales"])
    assert_array_equal(level.intervals.populations.T, stored["population_intervals"])
    assert (level.consensus.n_used, len(bg.load(folder).ensemble)) == (5, 5)
    assert np.isnan(level.model.transition_matrix).all()


def test_a_folder_that_is_not_whole_is_refused_with_the_cause(no_figures):
    bg.analyze(models.simple(), output="out")
    Path("out/report-levels.svg").unlink()
    assert bg.load("out").levels[0].k == 3  # a picture is not needed
    record = Path("out/bace-analysis.npz")
    arrays = dict(np.load(record))
    for change, message in [
        ({"format_version": 2}, "format version is 2.*upgrade"),
        ({"array0": np.array([print], object)}, "damaged"),
        ({"record": np.frombuffer(b'{"type": "Path", "fields": {}}', np.uint8)}, "damaged"),
    ]:
        np.savez(record, **arrays | change)
        with pytest.raises(bg.InputError, match=message):
            bg.load("out")
    record.unlink()
    with pytest.raises(bg.InputError, match=r"bace-analysis\.npz"):
        bg.load("out")
    Path("out/summary.json").write_text("{")
    with pytest.raises(bg.InputError, match="damaged"):
        bg.load("out")
    Path("out/summary.json").unlink()
    with pytest.raises(bg.InputError, match="not the folder of a finished run"):
        bg.load("out")


def test_a_summary_cannot_lead_outside_its_folder(no_figures):
    bg.analyze(models.simple(), output="out")
    Path("map3.dat").write_text("mine")
    summary = json.loads(Path("out/summary.json").read_text())
    summary["files"] += ["../map3.dat", "report-/../../map3.dat.svg"]
    Path("out/summary.json").write_text(json.dumps(summary))
    assert not any(".." in name for name in bg.load("out").summary["files"])


def test_deeptime_s_model_has_the_same_kinetics(need):
    need("deeptime")
    model = bg.macro_model(models.simple(), models.GROUPS, lag=0.5)
    theirs = model.to_deeptime()
    assert_allclose(theirs.stationary_distribution, model.populations)
    assert_allclose(theirs.timescales(), model.timescales)
    assert_allclose(theirs.mfpt(0, 2), model.mfpt[0, 2])
    assert_allclose(theirs.reactive_flux([0], [2]).forward_committor, [0, 0.5, 1])
    with pytest.raises(bg.InputError, match=r"macrostates \[1\] have no part"):
        bg.macro_model([[9, 1], [0, 1]], [0, 1]).to_deeptime()
