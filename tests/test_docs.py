"""The manual's examples run, and it names all that is public."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import bace_gpu as bg
from bace_gpu._cli import arguments

from . import models
from .engines.test_worked_example import DRAWING

TOP = Path(__file__).parents[1]
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]
NEEDS = {
    "switching.md": ["deeptime"],
    "long-batches.md": ["distributed"],
    "after-the-run.md": ["deeptime"],
}


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.long
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in text(p)], ids=lambda p: p.name)
def test_examples_run(page, need, tmp_path):
    need(*NEEDS.get(page.name, []))
    (tmp_path / "page.py").write_text(
        "\n".join(re.findall(r"```python\n(.*?)```", text(page), re.S))
    )
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr


def test_commands_parse_and_links_lead_somewhere():
    commands = [c for page in PAGES for c in re.findall(r"bace-gpu (run \S+ -[^`\n]+)", text(page))]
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
    members -= {"transition_matrix_intervals", "mfpt_intervals"}  # which share a line
    reference = text(TOP / "docs/reference.md") + text(TOP / "docs/formats.md")
    names = *flags, *bg.__all__, *members, *(f"plot.{name}" for name in bg.plot.__all__)
    assert [name for name in names if f"`{name}" not in reference] == []


def test_the_reference_gives_the_true_defaults():
    reference = text(TOP / "docs/reference.md").partition("| file in `DIR`")[0]
    stated = re.findall(r"(?m)^\| `(\w+)` \| `?\"?(\w+)\"?`? \|", reference)
    stated += re.findall(r"(?m)^\| `--(\w+)` \| `([\w-]+)` \(the default\)", reference)
    parameters = inspect.signature(bg.analyze).parameters.values()
    defaults = {
        p.name: str(p.default) for p in parameters if p.default and p.kind == p.KEYWORD_ONLY
    }
    assert {name: value for name, value in stated if value != "none"} == defaults


def test_the_drawn_example_is_the_one_that_is_checked_against_the_engine():
    assert DRAWING.strip() in text(TOP / "docs/architecture.md")
