"""`bace-gpu doctor`: a page about this machine, for a bug report."""

import platform
import re
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import metadata

import numpy as np

from .._analysis.analyze import analyze
from .._base.errors import BackendError, plural
from .._base.machine import free_memory, usable_cores
from .._base.settings import Hardware, Rules
from .._base.version import __version__
from .._batch.coarse_grain import coarse_grain_batch, run_batch
from .._batch.device_check import same_refinement, same_tree
from .._batch.regroup_members import regroup_members
from .._data.bootstrap import bootstrap_trajectories
from .._data.trajectories import Trajectory
from .._engines.cuda import describe_devices, timing_kernels
from .._trees.hierarchy import as_tree
from .._trees.tree import Tree
from . import demo_data

_PACKAGES = re.compile(
    r"numpy|scipy|numba|llvmlite|matplotlib|distributed|h5py|hdf5plugin|cupy.*|cuda-toolkit"
    r"|nvidia-cuda-(nvrtc|runtime).*"
)
_MODELS = {"numpy": 2, "cpu": 100, "cuda": 2000}
_LEVELS = 2, 4, 12


def main(_: Namespace) -> int:
    """Exits 1 if a back end runs and gives other results; a missing one is no fault."""
    found = {
        d.name.lower().replace("_", "-"): d.version for d in metadata.distributions() if d.name
    }
    print(f"bace-gpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"{usable_cores()} usable cores, {free_memory() / 1e9:.1f} GB of memory free")
    print("\nInstalled")
    for name in sorted(filter(_PACKAGES.fullmatch, found)):
        print(f"  {name} {found[name]}")
    print("\nDevices")
    try:
        print("\n".join(f"  {line}" for line in describe_devices()))
    except BackendError as error:
        print(f"  none: {error}")

    trajectories = list(demo_data.simulate())
    print(f"\nBack ends, on replicates of the demo's {demo_data.SIDE**2}-state model", flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # those about the demo's data
        warnings.filterwarnings("default", ".*GPU")
        verdicts = _compare_back_ends(trajectories)
        if verdicts.get("cuda"):
            verdicts |= _compare_levels(trajectories)
        if "cuda" in verdicts and all(verdicts.values()):
            _time_the_whole_job(trajectories)
    return 0 if all(verdicts.values()) else 1


def _compare_back_ends(trajectories: list[Trajectory]) -> dict[str, bool]:
    """Whether each that runs gives the reference's trees."""
    replicates = bootstrap_trajectories(trajectories, demo_data.LAG, max(_MODELS.values()), 0)
    reference: list[Tree] = []
    verdicts = {}
    for backend, count in _MODELS.items():
        try:
            if reference:  # compile outside the timing
                coarse_grain_batch(replicates[:1], backend=backend, progress=False)
            start = time.perf_counter()
            batch = coarse_grain_batch(replicates[:count], backend=backend, progress=False)
            rate = count / (time.perf_counter() - start)
        except BackendError as error:
            print(f"  {backend}: not available: {error}", flush=True)
            continue
        trees = list(map(as_tree, batch))
        verdicts[backend] = same = all(map(same_tree, reference, trees))
        verdict = "matches the reference" if same else "DIFFERS from the reference"
        verdict = verdict if reference else "the reference"
        print(f"  {backend}: {verdict}, {rate:,.1f} models per second", flush=True)
        if same:  # so that a GPU is compared with all of the CPU's trees
            reference = max(reference, trees, key=len)
    return verdicts


def _compare_levels(trajectories: list[Trajectory]) -> dict[str, bool]:
    """Whether a batch on `cuda` has the refined and the regrouped labels that the cores give."""
    replicates = bootstrap_trajectories(trajectories, demo_data.LAG, _MODELS["cpu"], 0)
    both = Hardware("cpu"), Hardware("cuda")
    try:
        expected, found = (
            run_batch(replicates, Rules(), hardware, None, None, False, _LEVELS)
            for hardware in both
        )
    except BackendError as error:
        print(f"  cuda's refinement and regrouping: not compared: {error}", flush=True)
        return {}
    trees = [member.tree for member in expected]
    on_cores, on_gpu = (regroup_members(trees, replicates, _LEVELS, hardware) for hardware in both)
    verdicts = {
        "refinement": all(map(same_refinement, expected, found)),
        "regrouping": all(
            np.array_equal(labels, on_gpu[k][member])
            for k in _LEVELS
            for member, labels in on_cores[k].items()
        ),
    }
    for what, same in verdicts.items():
        print(f"  cuda's {what}: {'matches' if same else 'DIFFERS from'} the CPU's", flush=True)
    return verdicts


def _time_the_whole_job(trajectories: list[Trajectory]) -> None:
    count = _MODELS["cuda"]
    print(f"\nThe whole job but its files, with {plural(count, 'refined replicate')}", flush=True)
    job = partial(analyze, trajectories, lag=demo_data.LAG, seed=0, refine=True)
    job(bootstrap=min(count, 2), backend="cpu")  # compile outside the timing
    for backend in "cpu", "cuda", "auto":
        print(f"  {backend}: {timed_on_devices(partial(job, bootstrap=count, backend=backend))}")


def timed_on_devices(job: Callable[[], object]) -> str:
    """Its time, and the share of it that each GPU spent in kernels."""
    with timing_kernels() as timers:
        start = time.perf_counter()
        job()
        seconds = time.perf_counter() - start
    shares = (f"GPU {i} busy {timer.seconds / seconds:.0%}" for i, timer in timers.items())
    return f"{seconds:,.2f} s, {', '.join(shares)}"
