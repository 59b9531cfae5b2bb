"""Paths as a shell would take them: `~` and patterns."""

import numpy as np
import pytest

import bace_gpu as bg

from .forms import read, refusal

COUNTS = np.kron(np.eye(2), np.full((2, 2), 50.0)) + 1


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in "home", "work":
        (tmp_path / name).mkdir()
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    yield tmp_path / "home"
    assert not list((tmp_path / "work").iterdir())


def test_reading_from_home(home):
    np.save(home / "counts.npy", COUNTS)
    (home / "run.txt").write_text("1\n1\n0\n")
    (home / "lengths.txt").write_text("2\n1\n")
    assert bg.read_counts("~/counts.npy").sum() == 416
    assert read("~/run.txt", lengths="~/lengths.txt") == [[1, 1], [0]]
    assert read(["~/r*.txt"]) == [[1, 1, 0]]


def test_saving_loading_and_checkpoints_at_home(home):
    bg.coarse_grain(COUNTS, backend="numpy").save("~/tree.npz")
    assert bg.load("~/tree.npz").labels(2).tolist() == [0, 0, 1, 1]
    bg.coarse_grain_batch([COUNTS] * 2, backend="numpy", checkpoint="~/parts").save("~/all.npz")
    assert {path.name for path in home.iterdir()} == {"tree.npz", "parts", "all.npz"}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_the_output_folder_at_home(home):
    bg.analyze(COUNTS, window=1, backend="numpy", output="~/first").save("~/second")
    assert all((home / name / "summary.json").exists() for name in ("first", "second"))


@pytest.mark.long
def test_a_scheduler_file_at_home(need, home, monkeypatch):
    need("distributed")
    from bace_gpu._batch import cluster

    monkeypatch.setattr(cluster, "_await_file", lambda path: path)
    assert cluster.connect("~/s.json") == cluster.connect(None, "~/s.json") == home / "s.json"


def test_patterns(file, tmp_path):
    (tmp_path / "set[1]").mkdir()
    for number in 10, 2, 1:
        file(f"{number}\n", f"traj{number}.txt")
        file(f"{number}\n", f"set[1]/traj{number}.txt")
    assert read(tmp_path / "traj*.txt") == read(tmp_path / "set[1]/t*") == [[1], [2], [10]]
    assert read([tmp_path / "traj??.txt", tmp_path / "traj[12].txt"]) == [[1], [2], [10]]
    assert read(file("7\n", "traj[12].txt")) == [[7]]
    assert "run*.txt: no file has this name or matches" in refusal(tmp_path / "run*.txt")
