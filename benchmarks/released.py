"""The last release, to measure beside this checkout in the same run."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

COMMIT = "7f42950"
TOP = Path(__file__).resolve().parents[1]


def checkout():
    """Unpacked once from git's history, so that its compile cache lasts."""
    folder = Path(tempfile.gettempdir()) / f"bace-gpu-{COMMIT}-{os.getuid()}"
    if not (folder / "pyproject.toml").exists():
        packed = subprocess.check_output(["git", "-C", TOP, "archive", COMMIT])
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
    return folder


def environments():
    """For child processes: by name, one that imports the release and one that imports this."""
    tops = {"released": checkout(), "now": TOP}
    return {name: os.environ | {"PYTHONPATH": str(top)} for name, top in tops.items()}


def call(environment, script, *words):
    """Run a script of this folder in one of those, and return the JSON that it prints."""
    command = [sys.executable, TOP / "benchmarks" / script, *map(str, words)]
    return json.loads(subprocess.check_output(command, env=environment))
