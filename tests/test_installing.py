"""What installers and Docker Compose are told."""

import email
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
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


def build(target, source, folder):
    command = [sys.executable, "-m", "hatchling", "build", "-t", target, "-d", folder]
    subprocess.run(command, cwd=source, check=True)
    [built] = folder.iterdir()
    return built


@pytest.mark.filterwarnings("ignore:Python 3.14 will")  # of tar files from strangers
@pytest.mark.parametrize("origin", ["sdist", "Dockerfile"])
def test_the_description_for_a_package_index_has_no_link_to_a_file(origin, need, tmp_path):
    need("hatchling", "hatch_fancy_pypi_readme")
    source = tmp_path / "source"
    if origin == "sdist":
        shutil.unpack_archive(build("sdist", TOP, tmp_path / "sdist"), source)
        [source] = source.iterdir()
    else:
        source.mkdir()
        copied = re.findall(r"(?m)^COPY (.+) /src", (TOP / "docker/Dockerfile").read_text("utf-8"))
        for path in (TOP / name for name in " ".join(copied).split()):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, source / path.name)
    with zipfile.ZipFile(build("wheel", source, tmp_path / "wheel")) as wheel:
        [name] = [name for name in wheel.namelist() if name.endswith("/METADATA")]
        metadata = email.message_from_string(wheel.read(name).decode())

    description, paper = metadata.get_payload(), "https://doi.org/10.1063/1.4755751"
    assert set(re.findall(r"\]\((.*?)\)", description)) == {paper}
    assert not re.search(r"(?m)^!|<img", description)
    for kept in "pip install .", "## Limits", "| Walkthrough |":
        assert kept in description
    assert metadata["Project-URL"].endswith(paper)
    assert metadata["Author"] in (TOP / "LICENSE").read_text("utf-8")


def test_each_variable_of_compose_has_a_default_or_a_message():
    text = re.sub(r"(?m)^\s*#.*", "", (TOP / "docker/compose.yaml").read_text("utf-8"))
    variables = re.findall(r"\$\{?(\w+)(:[-?][^}])?", text)
    assert {name: bool(fallback) for name, fallback in variables} == {
        "BACE_USER": True,
        "PWD": True,
    }
