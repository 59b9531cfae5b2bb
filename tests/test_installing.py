"""What installers and Docker Compose are told."""

import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

TOP = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("system", "processor", "allowed"),
    [
        ("darwin", "x86_64", ["0.62.1"]),
        ("darwin", "arm64", ["0.62.1", "0.63.0"]),
        ("linux", "x86_64", ["0.62.1", "0.63.0"]),
    ],
)
def test_only_intel_macs_stop_at_the_last_numba_with_wheels_for_them(system, processor, allowed):
    project = tomllib.loads((TOP / "pyproject.toml").read_text("utf-8"))["project"]
    machine = {"sys_platform": system, "platform_machine": processor}
    versions = ["0.59.1", "0.62.1", "0.63.0"]
    for needed in map(Requirement, project["dependencies"]):
        if needed.name == "numba" and (needed.marker is None or needed.marker.evaluate(machine)):
            versions = list(needed.specifier.filter(versions))
    assert versions == allowed


def test_each_variable_of_compose_has_a_default_or_a_message():
    text = re.sub(r"(?m)^\s*#.*", "", (TOP / "docker/compose.yaml").read_text("utf-8"))
    variables = re.findall(r"\$\{?(\w+)(:[-?][^}])?", text)
    assert {name: bool(fallback) for name, fallback in variables} == {
        "BACE_USER": True,
        "PWD": True,
    }
