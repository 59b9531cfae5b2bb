"""The manual's examples run, and it names all that is public."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import bace_gpu as bg
from bace_gpu._cli import arguments

from . import models
from .engines.test_worked_example import DRAWING

TOP = Path(__file__).parents[1]
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]
WALKTHROUGH = TOP / "docs/walkthrough.md"
NEEDS = {
    "switching.md": ["deeptime"],
    "long-batches.md": ["distributed"],
    "after-the-run.md": ["deeptime"],
}


def text(page):
    return page.read_text(encoding="utf-8")


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", text(page), re.S))


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [p for p in PAGES if code(p) and p != WALKTHROUGH], ids=lambda p: p.name
)
def test_examples_run(page, need, tmp_path):
    need(*NEEDS.get(page.name, []))
    (tmp_path / "page.py").write_text(code(page), encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.filterwarnings("ignore:.*using the CPU")
def test_the_walkthrough_finds_the_helical_and_the_extended_basin(
    data, need, tmp_path, monkeypatch
):
    need("mdtraj")
    monkeypatch.setenv("BACE_GPU_DATA", str(data.resolve()))
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text(code(WALKTHROUGH), encoding="utf-8")
    page = runpy.run_path("page.py")
    page["plt"].close("all")

    def basin(psi):
        return np.select([abs(psi) < 60, abs(psi) > 120], ["helical", "extended"], "barrier")

    level = page["level"]
    basins = basin(level.feature_means["psi"])
    assert sorted(basins) == ["extended", "helical"]
    for expected, frames in zip(basins, page["structures"], strict=True):
        assert basin(page["phi_and_psi"](frames)[:, 1]).tolist() == [expected] * 5
    # The data come with angles of their own, computed apart from this page.
    with np.load(data / "dipeptide/angles.npz") as angles:
        of_frames = basin(np.vstack(list(angles.values()))[:, 1])
    found = basins[np.concatenate(page["macro_dtrajs"])]
    assert np.mean((found == of_frames)[of_frames != "barrier"]) > 0.999
    assert page["result"].implied_timescales.converged
    assert page["result"].ck_test.passed
    np.testing.assert_allclose(level.model.timescales, [218], rtol=0.03)  # as the page says


def test_each_picture_is_shown_and_is_small():
    shown = {name for page in PAGES for name in re.findall(r"pictures/([\w.-]+)\)", text(page))}
    sizes = {file.name: file.stat().st_size for file in (TOP / "docs/pictures").iterdir()}
    assert shown == set(sizes)
    assert max(sizes.values()) < 100_000


def test_commands_parse_and_links_lead_somewhere():
    lines = "\n".join(map(text, PAGES)).replace("\\\n", "")
    commands = re.findall(r"bace-gpu (run \S+ -[^`\n]+|contrast --system [a-z][^`\n]+)", lines)
    assert len(commands) > 5
    for command in commands:
        assert arguments.parse(shlex.split(command.removesuffix("[options]"))).output
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", text(page)):
            assert (page.parent / target).exists(), (page, target)


def test_the_reference_is_complete(capsys, no_figures):
    with pytest.raises(SystemExit):
        arguments.parse(["run", "--help"])
    flags = set(re.findall(r"--[a-z][a-z-]+[a-z]\b", capsys.readouterr().out)) - {
        "--help",
        "--output",
    }
    result = bg.analyze(models.simple_walk(), lag=1, bootstrap=20, states=3)
    level = result.levels[0]
    results = result, result.tree, result.ensemble, result.ck_test, result.implied_timescales
    results += level, level.consensus, level.model, level.intervals
    members = {name for value in results for name in dir(value) if name[0] != "_"}
    members = members - {"count", "index"} | {*result.summary, *result.summary["levels"][0]}
    reference = text(TOP / "docs/reference.md") + text(TOP / "docs/formats.md")
    names = *flags, *bg.__all__, *members, *(f"plot.{name}" for name in bg.plot.__all__)
    assert [name for name in names if f"`{name}" not in reference] == []


def signature(function):
    """As the reference writes it: without `self` or types, and with double quotes."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare)).replace("'", '"')


def test_the_reference_gives_the_true_signatures():
    reference = text(TOP / "docs/reference.md")
    names = *bg.__all__, *(f"plot.{name}" for name in bg.plot.__all__), "compat.bace"
    wrong = []
    for name in names:
        value = attrgetter(name)(bg)
        functions, where = {name: value}, " ".join(reference.split())
        if inspect.isclass(value):
            functions = dict(inspect.getmembers(value))
            where = reference.partition(f"### `{name}`")[2].partition("\n#")[0]
        for called, function in functions.items():
            if inspect.isfunction(function) and not re.match("_|count$|index$", called):
                true = called + signature(function)
                if not re.search(rf"[` ]{re.escape(true)}", where):
                    wrong.append(f"{name}: {true}")
    assert wrong == []


def test_the_reference_gives_the_true_defaults():
    reference = text(TOP / "docs/reference.md").partition("| file in `DIR`")[0]
    stated = re.findall(r"(?m)^\| `(\w+)` \| `?\"?(\w+)\"?`? \| ", reference)
    stated += re.findall(r"(?m)^\| `--(\w+)` \| `([\w-]+)` \(the default\)", reference)
    parameters = inspect.signature(bg.analyze).parameters
    assert len(stated) >= 6
    for name, value in stated:
        assert value == str(parameters[name].default).lower()


def test_the_drawn_example_is_the_one_that_is_checked_against_the_engine():
    assert DRAWING.strip() in text(TOP / "docs/architecture.md")
