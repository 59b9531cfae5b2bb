"""Nothing of the user's is lost, and the trees are there whatever happens."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import bace_gpu as bg

from .. import models
from ..page import Page

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore")]
OUT = Path("out")


def contents(folder=OUT):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "name", ["ensemble.npz", "hierarchy.npz", "map7.dat", "report.html", "macrostates3.csv"]
)
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_replaced_or_deleted(name, link):
    OUT.mkdir()
    np.savetxt(OUT / name, models.simple())
    given = OUT / name
    if link:
        link(given.absolute(), given := Path("elsewhere.txt"))
    before = contents()
    with pytest.raises(bg.InputError, match=f"the input {given} would be replaced"):
        bg.analyze(given, states=3, output=OUT, force=True)
    with pytest.raises(bg.InputError, match="would be replaced"):
        bg.analyze(given, states=3).save(OUT, force=True)
    assert contents() == before


def test_a_file_of_lengths_is_an_input_too():
    OUT.mkdir()
    (OUT / "map1.dat").write_text("400\n" * 24)
    np.save("joined.npy", models.simple_walk().ravel())
    with pytest.raises(bg.InputError, match="would be replaced"):
        bg.analyze("joined.npy", lag=1, lengths=OUT / "map1.dat", output=OUT, force=True)


def test_a_folder_may_be_input_and_output_also_after_ctrl_c(monkeypatch):
    OUT.mkdir()
    for number, frames in enumerate(models.simple_walk()):
        np.save(OUT / f"frames{number}.npy", frames)
    inputs, options = contents(), {"lag": 2, "bootstrap": 6, "states": 3, "output": OUT}

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("bace_gpu._analysis.job.estimate_model", interrupt)
        with pytest.raises(KeyboardInterrupt):
            bg.analyze(OUT, **options)
    assert list(OUT.glob("bace-part-*"))
    seed = bg.load(OUT / "ensemble.npz").seed
    summary = bg.analyze(OUT, **options).summary
    assert (summary["model"]["n_trajectories"], summary["seed"]) == (24, seed)
    assert inputs.items() <= contents().items()


def test_trees_and_maps_are_written_before_the_analysis_and_the_same_call_goes_on(monkeypatch):
    def killed(*_):
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr("bace_gpu._analysis.job.estimate_model", killed)
        with pytest.raises(SystemExit):
            bg.analyze(models.simple(), output=OUT)
    assert np.loadtxt(OUT / "map3.dat").tolist() == models.GROUPS
    assert len(bg.load(OUT / "hierarchy.npz").merges) == 8
    assert "summary.json" not in contents()
    bg.analyze(models.simple(), states=4, output=OUT)
    assert [name for name in contents() if name.startswith(("map", "."))] == ["map4.dat"]


@pytest.mark.parametrize(
    "step",
    [
        *(
            "point_estimate.Microstates",
            "point_estimate.find_ladder",
            "point_estimate.scan_lags",
            "votes.consensuses_of",
        ),
        *("levels.level_kinetics", "levels.intervals", "levels.affordable_crispness"),
    ],
)
def test_a_step_that_runs_out_of_memory_costs_only_its_own_figures(monkeypatch, step):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr(f"bace_gpu._analysis.{step}", fail)
    result = bg.analyze(models.simple_walk(), lag=2, bootstrap=4, states=3, output=OUT)
    assert result.levels[0].labels.tolist() == models.GROUPS
    assert sum("had to be left out: out of memory" in text for text in result.warnings) == 1
    assert "had to be left out" in Page().text.partition("What was left out")[2]
    assert {"map3.dat", "ensemble.npz", "report.html", "summary.json"} <= contents().keys()


def test_force_removes_our_old_files_and_leaves_the_user_s_of_like_names():
    bg.analyze(models.simple_walk(), lag=2, states=[4], assignments=True, output=OUT)
    mine = dict.fromkeys(["assignments9.npz", "frames5.csv", "report-mine.svg"], b"mine")
    for name, content in mine.items():
        (OUT / name).write_bytes(content)
    summary = json.loads((OUT / "summary.json").read_text())
    Path("outside.txt").touch()
    (OUT / "summary.json").write_text(json.dumps({"files": [*summary["files"], "../outside.txt"]}))
    summary = bg.analyze(models.simple(), states=[3], output=OUT, force=True).summary
    assert contents().keys() == {*summary["files"], "summary.json", *mine}
    assert mine.items() <= contents().items()
    assert Path("outside.txt").exists()


@pytest.mark.parametrize("earlier", ["nothing", "a run", "an unfinished run", "version 0.1"])
def test_only_what_a_run_wrote_is_deleted(earlier, monkeypatch):
    OUT.mkdir()
    if earlier != "nothing":
        with monkeypatch.context() as patch, suppress(SystemExit):
            if earlier == "an unfinished run":
                patch.setattr("bace_gpu._analysis.job.estimate_model", lambda *_: sys.exit())
            bg.analyze(models.simple(), states=4, bootstrap=2, seed=0, output=OUT)
        assert {"map4.dat", "ensemble.npz"} <= contents().keys()
    if earlier == "version 0.1":
        summary = json.loads((OUT / "summary.json").read_text())
        for name in summary.pop("files"):
            if name.startswith(("report-", "macrostates", "labels")):
                (OUT / name).unlink()
        (OUT / "summary.json").write_text(json.dumps(summary))
    mine = dict.fromkeys(["landscape.png", "map99.dat", "consensus7.csv"], b"mine")
    for name, content in mine.items():
        (OUT / name).write_bytes(content)
    summary = bg.analyze(models.simple(), states=3, output=OUT, force=True).summary
    assert contents().keys() == {*summary["files"], "summary.json", *mine}
    assert mine.items() <= contents().items()


def test_a_user_s_file_with_a_result_s_name_is_not_overwritten_unasked():
    OUT.mkdir()
    (OUT / "frames3.csv").write_text("mine")
    with pytest.raises(bg.InputError, match=r"frames3\.csv.*--force"):
        bg.analyze(models.simple_walk(), lag=2, states=3, output=OUT)
    assert contents() == {"frames3.csv": b"mine"}


def test_nor_is_it_on_a_second_try_when_the_level_was_not_known_at_first():
    OUT.mkdir()
    (OUT / "frames3.csv").write_text("mine")
    for _ in range(2):
        with pytest.raises(bg.InputError, match=r"frames3\.csv.*--force"):
            bg.analyze(models.simple_walk(), lag=2, output=OUT)
    assert contents()["frames3.csv"] == b"mine"


def test_saving_respects_results_and_checkpoints():
    result = bg.analyze(models.simple(), states=3)
    result.save(OUT)
    with pytest.raises(bg.InputError, match="another run's results"):
        result.save(OUT)
    part = Path(__file__).parents[1] / "formats/part-1.npz"
    (OUT / "bace-part-00000000.npz").write_bytes(part.read_bytes())
    with pytest.raises(bg.InputError, match="another run's results"):
        result.save(OUT)
    (OUT / "summary.json").unlink()
    with pytest.raises(bg.InputError, match="checkpoint of another run"):
        result.save(OUT)
    result.save(OUT, force=True)
    assert not list(OUT.glob("bace-part*"))
