"""The shipped host code through the real CuPy, on a mock of CUDA's C functions.

The mock must be there before CuPy is imported, so test_real_cupy.py runs this as a program. It
prints what went wrong in each case. Each GPU costs a self-test, so the cases share a few.
"""

import errno
import json
import os
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bace_gpu as bg
from bace_gpu._base.settings import Hardware, Rules
from bace_gpu._batch.coarse_grain import run_batch
from bace_gpu._batch.device_check import same_refinement
from bace_gpu._batch.used_devices import device_projector
from bace_gpu._data.bootstrap import draws_of
from bace_gpu._engines.cuda import discovery
from bace_gpu._engines.cuda.devices import timing_kernels

from .. import models
from ..checks import assert_same_trees
from ..emulation.mock_cuda import Gpu, MockCuda

BATCH = [models.random_model(kind, seed) for kind in models.KINDS for seed in (0, 1)]
CASES = {}


def case(function):
    CASES[function.__name__] = function


def assert_right(batch, **options):
    trees = bg.coarse_grain_batch(batch, backend="cuda", **{"devices": [0]} | options)
    assert trees.backend == "cuda"
    assert_same_trees(trees, bg.coarse_grain_batch(batch, backend="numpy"))


def launches(gpu):
    return gpu.launches.total()


@case
def an_unusable_cache_moves(cuda):
    with pytest.warns(UserWarning, match="CuPy's cache .*/not-a-folder/cupy cannot be used"):
        cupy, count = discovery.count_devices()
    assert count == len(cuda.gpus)
    assert type(cupy.empty(1)).__module__ == "cupy"
    cuda.watch(cupy.cuda.nvrtc)
    assert "GPU 2: Mock GPU, sm_75, 2 multiprocessors" in "\n".join(discovery.describe_devices())


@case
def a_batch_of_matrices(cuda):
    assert_right(BATCH)
    assert launches(cuda.gpus[0]) > 0 == launches(cuda.gpus[1])
    kept = Path(tempfile.gettempdir()).glob("bace-gpu-cache-*/cupy/*.cubin")
    assert len(list(kept)) == len(cuda.compiled) > 0


@case
def the_trajectory_bootstrap(cuda):
    rare = [
        *models.simple_walk(21, 60),
        [0, 9, 9, 0],
        [10, 11, 10, 11],
    ]  # one lost, two apart
    assert_right(bg.bootstrap_trajectories(rare, 1, 8, seed=0))


@case
def the_bootstrap_of_counts(cuda):
    assert_right(bg.bootstrap_counts(models.simple(), 5, seed=0))
    assert_right(bg.bootstrap_counts(models.random_model("plain", 3, 40), 5, seed=0))


@case
def refinement_on_the_device(cuda):
    replicates = bg.bootstrap_counts(models.random_model("plain", 3, 20), 2, seed=0)
    before = cuda.gpus[0].launches["refine_levels"]
    found, expected = (
        run_batch(replicates, Rules(), hardware, None, None, False, [3, 5])
        for hardware in (Hardware("cuda", devices=(0,)), Hardware("cpu"))
    )
    assert cuda.gpus[0].launches["refine_levels"] > before
    assert all(map(same_refinement, found, expected))


@case
def projections_of_replicates(cuda):
    replicates = bg.bootstrap_counts(models.random_model("plain", 1, 12), 3, seed=0)
    assert_right(replicates)
    left, right = np.random.default_rng(0).random((2, 12, 3))
    before = launches(cuda.gpus[0])
    found = device_projector(draws_of(replicates), Hardware("cuda"))(left, right)
    assert_allclose(found, [left.T @ counts @ right for counts in replicates], rtol=1e-12)
    assert launches(cuda.gpus[0]) > before


@case
def memory_goes_back_to_the_driver(cuda):
    gpu = cuda.gpus[0]
    assert_right(BATCH[:1])
    before = gpu.used
    assert_right(BATCH[:8])
    assert gpu.used == before


@case
def two_devices(cuda):
    first, second = cuda.gpus[:2]
    compiled = len(cuda.compiled)
    assert_right(BATCH[:2], devices=[1])  # its self-test, which must not count below
    assert len(cuda.compiled) == compiled, "the cache was not used"
    for batch in BATCH[:8], bg.bootstrap_counts(models.simple(), 8, seed=1):
        before = launches(first), launches(second)
        assert_right(batch, devices=[0, 1])
        assert launches(first) > before[0]
        assert launches(second) > before[1]


@case
def the_time_in_kernels(cuda):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda, "gpus", cuda.gpus[:2])
        with timing_kernels() as timers:
            before = launches(cuda.gpus[1])
            assert_right(BATCH[:2], devices=[1])
    assert timers[0].seconds == 0
    assert 1000 * timers[1].seconds == pytest.approx(launches(cuda.gpus[1]) - before)


@case
def out_of_memory(cuda):
    gpu, large = cuda.gpus[0], models.random_model("plain", 0, 48)
    try:
        for batch in [large] * 8, bg.bootstrap_counts(large, 8, seed=0):
            gpu.hidden, gpu.refusals = gpu.memory - gpu.used - room_for(gpu, batch[:2]), 0
            assert_right(batch)
            assert gpu.refusals
            gpu.hidden = gpu.memory - gpu.used - 4096
            with pytest.raises(bg.BackendError, match="GPU 0 is out of memory"):
                assert_right(batch)
            gpu.hidden = 0
    finally:
        gpu.hidden = 0
    assert_right([large])


def room_for(gpu, batch):
    before = gpu.peak = gpu.used
    assert_right(batch)
    return gpu.peak - before


@case
def a_cache_that_fills_up(cuda):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    cupy = discovery.count_devices()[0]
    name = "twice<double>"
    code = "template <class T> __global__ void twice(T* x, T y) { x[0] = 2 * y; }"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", full)
        with pytest.warns(UserWarning, match="nothing is cached"):
            kernel = cupy.RawModule(code=code, name_expressions=[name]).get_function(name)
    kernel((1,), (32,), (result := cupy.empty(1), np.float64(1.5)))
    assert result.get().tolist() == [3.0]


@case
def an_architecture_that_nvrtc_lacks(cuda):
    known = discovery.count_devices()[0].cuda.nvrtc.getSupportedArchs()
    cuda.gpus[2].architecture, extra = (70, "cuda12") if 110 in known else (110, "cuda13")
    advice = rf"sm_{cuda.gpus[2].architecture}.*install bace-gpu\[{extra}\]"
    with pytest.raises(bg.BackendError, match=advice) as caught:
        assert_right(BATCH[:1], devices=[2])
    assert "nvidia-smi" not in str(caught.value)


@case
def a_failing_launch(cuda):
    cuda.gpus[1].launches_to_live = 1
    with pytest.raises(bg.BackendError, match=r"GPU 1 failed.*cudaErrorIllegalAddress"):
        assert_right(BATCH, devices=[1])
    with pytest.warns(UserWarning, match="cudaErrorIllegalAddress"):
        trees = bg.coarse_grain_batch(BATCH, devices=[1], threads=1)
    assert_same_trees(trees, bg.coarse_grain_batch(BATCH, backend="numpy"))
    assert "cuda" not in trees.backend


def main():
    warnings.filterwarnings("ignore", "trim=")
    cuda = MockCuda([Gpu(), Gpu(), Gpu(architecture=75)])
    cuda.install()
    outcomes = {}
    for name, function in CASES.items():
        try:
            function(cuda)
        except (Exception, pytest.fail.Exception):
            cuda.faults.append(traceback.format_exc())
        outcomes[name], cuda.faults = "\n".join(cuda.faults), []
    Path(sys.argv[1]).write_text(json.dumps(outcomes))
    os._exit(0)  # CuPy would call the mock again while Python is being taken down


if __name__ == "__main__":
    main()
