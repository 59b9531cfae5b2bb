import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

import bace_gpu as bg
from bace_gpu._cli import demo_data, doctor, main
from bace_gpu._report import page

from .. import models
from ..checks import assert_same_tree, assert_same_trees
from ..page import Page

OUT = Path("out")


@pytest.fixture(autouse=True)
def workplace(request, tmp_path, monkeypatch, no_cupy):
    if not re.search("degenerate|demo", request.node.name):
        request.getfixturevalue("no_figures")
    monkeypatch.chdir(tmp_path)
    np.savetxt("simple.txt", models.simple())
    np.save("walk.npy", models.simple_walk(n_frames=1500))


def run(words):
    assert main(["run", *words.split(), "-o", "out"]) == 0
    return json.loads((OUT / "summary.json").read_text(), parse_constant=pytest.fail)


def written():
    return {path.name for path in OUT.iterdir() if path.suffix != ".svg"}


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("c.txt", np.savetxt),
        ("c.npy", np.save),
        ("c.npz", lambda path, c: sparse.save_npz(path, sparse.csr_array(c))),
        ("c.mtx", io.mmwrite),
    ],
)
def test_one_matrix(name, write, capsys):
    write(name, models.simple())
    summary = run(f"{name} --states 3")
    assert written() == {
        "hierarchy.npz",
        "map3.dat",
        "labels3.dat",
        "macrostates3.csv",
        "bace-analysis.npz",
        "bayesFactors.dat",
        "summary.json",
        "report.html",
    }
    assert (OUT / "map3.dat").read_text().split() == list("000111222")
    assert_allclose(
        np.loadtxt(OUT / "bayesFactors.dat")[[0, -1]], [[8, 855.4173], [1, 6742.734]], 1e-6
    )
    assert_same_tree(bg.load(OUT / "hierarchy.npz"), bg.coarse_grain(models.simple()))
    assert (summary["backend"], summary["suggested_levels"][0]["k"]) == ("cpu", 3)
    assert summary["levels"][0]["tree_log_evidence"] == pytest.approx(-12212.097)
    assert capsys.readouterr().err == ""


def test_the_main_job():
    summary = run("walk.npy --lag 2 --bootstrap 40")
    replicates = bg.bootstrap_trajectories(np.load("walk.npy"), 2, 40, summary["seed"])
    ensemble = bg.load(OUT / "ensemble.npz")
    assert_same_trees(ensemble, bg.coarse_grain_batch(replicates))
    assert all(
        {f"map{x['k']}.dat", f"consensus{x['k']}.csv"} < written() for x in summary["levels"]
    )
    table = np.genfromtxt(OUT / "consensus3.csv", delimiter=",", names=True)
    assert_array_equal(table["macrostate"], models.GROUPS)
    assert_allclose(table["confidence"], ensemble.consensus(3).confidence, atol=1e-6)
    assert summary["suggested_levels"][0] == {"k": 3, "stability": pytest.approx(1)}


def test_refine_reports_its_gain(capsys):
    counts = models.random_model("plain", 2, 40)
    np.save("c.npy", counts)
    level = run("c.npy --states 4 --refine --bootstrap 5 --seed 0")["levels"][0]
    gain = np.log(10) * bg.compare(
        counts, np.loadtxt(OUT / "refined4.dat"), np.loadtxt(OUT / "map4.dat")
    )
    assert level["refinement_gain"] == pytest.approx(gain)
    assert min(gain, level["mean_replicate_refinement_gain"]) > 1
    said = capsys.readouterr()
    assert f"gained {gain:,.1f} nats" in said.out
    assert "too narrow" in said.err


def test_batches(capsys):
    np.save("stack.npy", [models.simple() * (r + 1) for r in range(3)])
    assert run("stack.npy simple.txt --states 3")["ensemble"]["size"] == 4
    assert written() == {
        "bace-analysis.npz",
        "ensemble.npz",
        "consensus3.csv",
        "labels3.dat",
        "macrostates3.csv",
        "summary.json",
        "report.html",
    }
    np.save("small.npy", [[1, 2], [3, 4]])
    assert run("simple.txt small.npy --force")["levels"] == []
    assert [tree.n_states for tree in bg.load(OUT / "ensemble.npz")] == [9, 2]
    assert "differ in size" in capsys.readouterr().err


@pytest.mark.parametrize("counts", [[[4]], [[0, 3], [0, 0]], [[2, 0], [0, 3]], [[0, 2], [2, 0]]])
def test_degenerate_models_get_a_report(counts):
    np.save("c.npy", counts)
    assert run("c.npy --trim none --bootstrap 3 --refine")["levels"][0]["k"] == len(counts)
    assert not re.search(r"\b(nan|inf|None)\b", Page().text)


def test_the_report_says_what_was_left_out():
    Path("t.txt").write_text("1 2 3 2 3 3 2 2 3 2 2 3\n2 3 2 2 3\n")
    summary = run("t.txt --lag 1 --trim ergodic")
    assert (summary["model"]["left_out"], summary["model"]["n_without_counts"]) == ([1], 1)
    assert "1 state with 6.67% of the counts, by trim=ergodic" in Page().text


def test_markup_in_a_file_name_stays_text():
    name = "<img src=x onerror=alert(1)>&amp;<script>.txt"
    Path("simple.txt").rename(name)
    assert main(["run", name, "-o", "out"]) == 0
    assert name in Page().text
    assert not {"img", "script"} & set(Page().tags)
    assert page.tag("p", "<b>") == "<p>&lt;b&gt;</p>"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("missing.txt", "missing.txt: cannot open it"),
        ("bad.txt", "bad.txt: the count at [1, 0]"),
        ("simple.txt bad.txt", "bad.txt: the count at [1, 0]"),
        ("simple.txt --states 10 --bootstrap 5", "k can be 1 to 9"),
        ("simple.txt other.txt --bootstrap 5", "already a batch"),
        ("simple.txt --block-length 5", "needs --bootstrap and --lag"),
        ("simple.txt --max-bayes-factor 0.1", "at least 1"),
        ("walk.npy", "--lag"),
        ("walk.npy --lag 5000", "longest has 1500"),
    ],
)
def test_bad_input_gives_one_message_and_no_files(words, message, capsys):
    Path("bad.txt").write_text("1 2\n-3 4\n")
    np.savetxt("other.txt", 2 * models.simple())
    assert main(["run", *words.split(), "-o", "out"]) == 2
    said = capsys.readouterr()
    assert (said.out, said.err.count("\n")) == ("", 1)
    assert message in said.err
    assert not OUT.exists()


@pytest.mark.parametrize("words", ["", "run x", "run x -o y --lag 0", "run x -o y --boot 3"])
def test_bad_usage(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(words.split())
    assert capsys.readouterr().err.count("\n") == 1


def test_a_missing_gpu_exits_1(capsys):
    assert main(["run", "simple.txt", "-o", "out", "--backend", "cuda"]) == 1
    assert "install bace-gpu[cuda12]" in capsys.readouterr().err


def test_results_are_replaced_only_by_force():
    run("walk.npy --lag 2 --bootstrap 3 --states 4")
    (OUT / "notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in OUT.iterdir()}
    assert main(["run", "simple.txt", "-o", "out"]) == 2
    assert main(["run", "missing.txt", "-o", "out", "--force"]) == 2
    assert {path: path.read_bytes() for path in OUT.iterdir()} == before
    run("simple.txt --states 3 --force")
    assert written() & {"notes.txt", "map4.dat", "ensemble.npz", "map3.dat"} == {
        "notes.txt",
        "map3.dat",
    }


def test_force_discards_only_another_run_s_checkpoint(capsys):
    part = (Path(__file__).parents[1] / "formats/part-1.npz").read_bytes()
    for words, backends in (
        ("--bootstrap 3", "cpu+numpy"),
        ("--bootstrap 4", "numpy"),
        ("", "numpy"),
    ):
        OUT.mkdir(exist_ok=True)
        (OUT / "bace-part-00000000.npz").write_bytes(part)
        if backends == "numpy":
            (OUT / "summary.json").unlink()  # whole results would be refused first
            assert main(["run", "simple.txt", "-o", "out", *words.split()]) == 2
            assert "checkpoint of another run" in capsys.readouterr().err
        assert run(f"simple.txt --backend numpy --force {words}")["backend"] == backends


@pytest.mark.long
def test_the_demo_finds_its_basins():
    assert main(["demo", "-o", "out", "--bootstrap", "30"]) == 0
    assert json.loads((OUT / "summary.json").read_text())["levels"][0]["k"] == 5
    table = np.genfromtxt(OUT / "consensus5.csv", delimiter=",", names=True)
    side = demo_data.SIDE
    centres = table[[int(y * side) * side + int(x * side) for x, y, *_ in demo_data.BASINS]]
    assert len(set(centres["macrostate"])) == 5
    assert centres["confidence"].min() == 1
    assert table["confidence"].min() < 0.6
    assert (OUT / "landscape.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_doctor(capsys, monkeypatch, emulate):
    monkeypatch.setattr(doctor, "_MODELS", {"numpy": 1, "cpu": 2, "cuda": 1})
    monkeypatch.setattr(demo_data, "SIDE", 8)
    assert main(["doctor"]) == 0
    said = capsys.readouterr().out
    assert re.search(r"cpu: matches the reference, [\d,.]+ models per second", said)
    assert "cuda: not available: the cuda back end needs CuPy" in said
    emulate()
    assert main(["doctor"]) == 0
    assert re.search(r"GPU 0: Emulated GPU.*cuda: matches", capsys.readouterr().out, re.S)
    monkeypatch.setattr("bace_gpu._engines.reference.ZERO_SCORE", 0.3)
    assert main(["doctor"]) == 1
    assert "cpu: DIFFERS" in capsys.readouterr().out
