import importlib.util
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import bace_gpu as bg
from bace_gpu._engines import backends

from . import compiling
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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that need the real models or other packages are long."""
    for item in items:
        own = () if hasattr(item.function, "hypothesis") else item.fixturenames  # it has `data` too
        parameters = item.callspec.params if hasattr(item, "callspec") else ()
        if {"data", "need"} & set(own) - set(parameters):
            item.add_marker("long")


def pytest_unconfigure(config):
    """The last line says what did not run."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if (
        reporter is None
        or hasattr(config, "workerinput")
        or "not long" not in config.option.markexpr
    ):
        return
    reasons = {
        report.longrepr[2].removeprefix("Skipped: ") for report in reporter.stats.get("skipped", [])
    }
    skipped = (
        f"{len(reporter.stats['skipped'])} skipped ({'; '.join(sorted(reasons))}), and "
        if reasons
        else ""
    )
    reporter.write_line(
        f"Not run: {skipped}the long tests (sanitizers, NVRTC, peers, clusters, real models): "
        "`make test-long` runs them; see docs/architecture.md#tests."
    )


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
        monkeypatch.setattr(backends, "_reported", set())
        return cupy

    return install


@pytest.fixture
def no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)


@pytest.fixture(scope="session")
def planted():
    """Three basins of five states, and state 15 exactly halfway between the first two."""
    flows = np.pad(np.kron(np.eye(3), np.full((5, 5), 100.0)), (0, 1))
    flows[15, :10] = flows[:10, 15] = 12
    flows[9, 10] = flows[10, 9] = flows[14, 0] = flows[0, 14] = 30
    return bg.coarse_grain_batch(bg.bootstrap_counts(flows, 200, seed=0), backend="cpu")


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing is most of a small job's time, and few tests look at the result."""
    monkeypatch.setattr("bace_gpu._report.svg.draw", lambda name, paint: "<svg></svg>")


@pytest.fixture(scope="session", autouse=True)
def blas_on_one_thread():
    """Its threads spin, which makes parallel tests of the solvers many times slower."""
    importlib.import_module("scipy.linalg")  # which loads a BLAS of its own
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def compiled_once(request, tmp_path_factory):
    if hasattr(request.config, "workerinput"):
        compiling.share(tmp_path_factory.getbasetemp().parent)
