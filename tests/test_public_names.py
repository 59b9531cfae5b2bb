"""What Python's own tools see of the public names."""

import ast
import doctest
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import bace_gpu as bg

PUBLIC = {name: getattr(bg, name) for name in bg.__all__}
PUBLIC |= {f"plot.{name}": getattr(bg.plot, name) for name in bg.plot.__all__}
PUBLIC["compat.bace"] = bg.compat.bace


def test_editors_are_led_to_the_same_definitions_as_programs():
    tree = ast.parse(inspect.getsource(bg))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level]
    seen = {alias.asname: node.module for node in imports if node.module for alias in node.names}
    del seen["__version__"]
    assert seen == {name: PUBLIC[name].__module__.removeprefix("bace_gpu.") for name in bg.__all__}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_its_source_is_found_and_its_example_runs(name, tmp_path, monkeypatch, no_cupy, no_figures):
    monkeypatch.chdir(tmp_path)
    value = PUBLIC[name]
    assert f" {value.__name__}" in inspect.getsource(value)
    assert ">>> " in value.__doc__
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(value, globs={}):
        assert runner.run(example).failed == 0


@pytest.mark.long
def test_a_user_s_type_checker_sees_real_types(need, tmp_path):
    need("mypy")
    (tmp_path / "user.py").write_text(
        "import bace_gpu as bg\n"
        "level = bg.analyze('x.npy', lag=5).levels[0]\n"
        "reveal_type((level, level.intervals, level.frames[0], level.model))\n"
        "bg.analyze('x.npy', lag='5')\n"
        "bg.analyse\n"
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "user.py"]
    said = subprocess.run(command, cwd=Path(bg.__file__).parents[1], capture_output=True, text=True)
    for expected in (
        ".Level,",
        ".Intervals | None",
        ".Frame]",
        ".MacroModel | None",
        "Found 2 errors",
    ):
        assert expected in said.stdout
