"""`bace-gpu doctor`: a page about this machine, for a bug report."""

import platform
import re
import time
from argparse import Namespace
from importlib import metadata

import numpy as np

from .._base.errors import BackendError
from .._base.machine import free_memory, usable_cores
from .._base.version import __version__
from .._batch.coarse_grain import coarse_grain_batch
from .._data.bootstrap import bootstrap_trajectories
from .._engines.cuda import describe_devices
from .._trees.hierarchy import Hierarchy
from . import landscape

_PACKAGES = re.compile(
    r"numpy|scipy|numba|llvmlite|matplotlib|distributed|h5py|hdf5plugin|cupy.*|cuda-toolkit"
    r"|nvidia-cuda-(nvrtc|runtime).*"
)
_MODELS = {"numpy": 2, "cpu": 100, "cuda": 1000}


def main(_: Namespace) -> int:
    """Exits 1 if a back end runs and gives another tree; a missing one is no fault."""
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

    replicates = bootstrap_trajectories(
        landscape.simulate(), landscape.LAG, max(_MODELS.values()), 0
    )
    print(f"\nBack ends, on replicates of the demo's {landscape.SIDE**2}-state model", flush=True)
    reference: list[Hierarchy] = []
    healthy = True
    for backend, count in _MODELS.items():
        try:
            if reference:  # compile outside the timing
                coarse_grain_batch(replicates[:1], backend=backend, progress=False)
            start = time.perf_counter()
            trees = coarse_grain_batch(replicates[:count], backend=backend, progress=False)
            rate = count / (time.perf_counter() - start)
        except BackendError as error:
            print(f"  {backend}: not available: {error}", flush=True)
            continue
        same = all(map(_same, reference, trees))
        verdict = "matches the reference" if same else "DIFFERS from the reference"
        verdict = verdict if reference else "the reference"
        print(
            f"  {backend}: {verdict}, {rate:,.1f} models per second",
            flush=True,
        )
        reference, healthy = reference or list(trees), healthy and same
    return 0 if healthy else 1


def _same(a: Hierarchy, b: Hierarchy) -> bool:
    return bool(
        np.array_equal(a.merges, b.merges)
        and np.allclose(a.log_bayes_factors, b.log_bayes_factors, rtol=1e-6, atol=0)
        and np.allclose(a.log_evidence, b.log_evidence, rtol=1e-9, atol=0)
    )
