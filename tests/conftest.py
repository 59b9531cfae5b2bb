import importlib.util
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from bace_gpu import _backends

from .emulation.stand_in import Card, StandIn

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("BACE_GPU_EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With BACE_GPU_NO_SKIPS, as in CI, a test that cannot run has failed."""
    report = yield
    if report.skipped and os.environ.get("BACE_GPU_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def data():
    if "BACE_GPU_DATA" not in os.environ:
        pytest.skip("BACE_GPU_DATA does not name the folder of real models")
    return Path(os.environ["BACE_GPU_DATA"])


@pytest.fixture(scope="session")
def need():
    """Skips inside a test, where the rule above sees it, unlike a skip at import."""

    def check(*modules):
        for module in modules:
            if importlib.util.find_spec(module) is None:
                pytest.skip(f"{module} is not installed")

    return check


@pytest.fixture(scope="session")
def compiler():
    if sys.platform != "linux" or shutil.which("g++") is None:
        pytest.skip("the CUDA emulation needs Linux and g++")


@pytest.fixture
def emulate(compiler, monkeypatch):
    """Puts emulated GPUs in CuPy's place."""

    def install(*cards, **options):
        cupy = StandIn(*(cards or [Card()]), **options)
        monkeypatch.setitem(sys.modules, "cupy", cupy)
        monkeypatch.setattr(_backends, "_reported", set())
        return cupy

    return install


@pytest.fixture
def no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
