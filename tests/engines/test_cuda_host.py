"""The shipped host code, on emulated devices."""

import ctypes
import itertools
import math
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import bace_gpu as bg
from bace_gpu._data.counts import as_counts
from bace_gpu._engines import Model, Stop, backends
from bace_gpu._engines.cuda import devices, discovery, open_engine, self_test
from bace_gpu._engines.cuda.devices import open_devices
from bace_gpu._engines.cuda.merging import Options, Tuning
from bace_gpu._engines.cuda.program import INSTANCES, KERNELS
from bace_gpu._engines.cuda.uploads import prefers_dense, prepare

from .. import models
from ..checks import assert_same_trees
from ..emulation.stand_in import Card

BATCH = [models.random_model("plain", seed, 12) for seed in range(8)]
TABLE_BYTES = 8 << 16


def upload(counts):
    return prepare(Model(as_counts(counts), len(counts)), Stop())


def ring(n):
    return np.eye(n) * (2 + np.arange(n) % 5) + np.roll(np.eye(n), 1, 0)


def launches(card, kernel):
    return [grid for name, grid, *_ in card.launches if name.startswith(kernel)]


def ready(emulate, *cards):
    """Open devices that were spared their test, which takes long here and leaves traces."""
    cupy = emulate(*cards)
    with mock.patch.object(devices, "fault_of", return_value=None):
        open_devices(None)
    return cupy.cards


def check(batch, **options):
    trees = bg.coarse_grain_batch(batch, **{"backend": "cuda"} | options)
    assert_same_trees(trees, bg.coarse_grain_batch(batch, backend="cpu"))
    return trees


def test_many_merges_per_launch_and_per_transfer(emulate):
    (card,) = ready(emulate)
    check([ring(200)])
    assert len(launches(card, "merge_states")) < 20
    assert card.transfers < 60
    assert card.free() == card.memory


def test_progress_is_reported_between_launches(emulate):
    (card,) = ready(emulate)
    steps, model = [], Model(as_counts(models.random_model("plain", 0, 60)), 60)
    (gpu,) = open_engine(None, tuning=Tuning(32, launch_seconds=0))
    ((merges, _),) = gpu.solve([prepare(model, Stop())], Stop(), bool, steps.append)
    assert len(merges.pairs) == 59
    assert len(steps) == len(launches(card, "merge_states")) > 30
    assert min(steps) >= 0
    assert sum(steps) == pytest.approx(1)


@pytest.mark.long
def test_sub_batches_fit_free_memory(emulate):
    (card,) = ready(emulate)
    batch = [ring(300)] * 6
    card.memory = int(TABLE_BYTES + 3.9 * upload(batch[0]).device_bytes(False))
    check(batch)
    assert card.refusals == 0
    assert max(grid[1] for grid in launches(card, "place_rows")) in (2, 3)


def test_sub_batches_shrink_after_running_out_of_memory(emulate):
    (card,) = ready(emulate)
    card.hidden = card.memory - TABLE_BYTES - 3 * upload(BATCH[0]).device_bytes(True)
    check(BATCH)
    assert card.refusals == 2  # of 8 and of 4; later ones start from what worked
    assert [grid[1] for grid in launches(card, "place_rows")] == [2, 2, 2, 2]


def test_a_model_that_cannot_fit(emulate):
    (card,) = ready(emulate)
    card.memory = TABLE_BYTES + 50_000
    batch = [BATCH[0], ring(500), BATCH[1]]
    with pytest.raises(bg.BackendError, match=r"out of memory: a model of 500 states.*'cpu'"):
        bg.coarse_grain_batch(batch, backend="cuda")
    assert card.free() == card.memory


@pytest.mark.long
@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("scale", [1, 0.5])
def test_planned_bytes_are_those_allocated(emulate, dense, scale):
    (card,) = ready(emulate)
    uploads = [upload(ring(200) * scale)] * 4
    open_devices(None)[0].solve(uploads, Options(Stop(), Tuning(32, dense=dense)))
    planned = sum(member.device_bytes(dense) for member in uploads)
    assert card.peak - TABLE_BYTES * (scale == 1) == pytest.approx(planned, rel=0.03)


def test_layout_follows_size_fill_and_memory():
    small, full, thin = upload(ring(30)), upload(np.ones((200, 200))), upload(ring(200))
    assert [prefers_dense([u], math.inf, None) for u in (small, full, thin)] == [1, 1, 0]
    banded = upload(np.triu(np.tril(np.full((320, 320), 0.5), 125), -125))
    assert prefers_dense([banded], math.inf, None)
    assert not prefers_dense([banded], banded.device_bytes(False), None)


def test_two_devices_share_one_queue(emulate):
    cards = ready(emulate, Card(), Card())
    both_busy = threading.Barrier(2, timeout=60)
    for card in cards:
        card.before_launch = lambda name: name.startswith("place_rows") and both_busy.wait()
    check(BATCH)
    assert [launches(card, "place_rows")[0][1] for card in cards] == [4, 4]


@pytest.mark.long
def test_devices_selects(emulate):
    first, second = Card(), Card()
    cupy = emulate(first, second)
    cupy.cuda.Device(0).use()
    check(BATCH, devices=[1])
    assert cupy.card() is first  # the caller's choice stands
    assert not first.peak
    assert second.launches
    with pytest.raises(bg.BackendError, match=r"no GPU 2: .*\[0, 1\]"):
        bg.coarse_grain_batch(BATCH, backend="cuda", devices=[0, 2])


def test_the_host_prepares_the_next_sub_batch_meanwhile(emulate):
    (card,) = ready(emulate, Card(processors=1))
    asked, overlapped = threading.Event(), []

    def members():
        yield from BATCH
        asked.set()  # the first sub-batch has four
        yield from BATCH[:3]

    card.before_launch = lambda _: overlapped or overlapped.append(asked.wait(30))
    assert len(bg.coarse_grain_batch(members(), backend="cuda", threads=1)) == 11
    assert overlapped == [True]


def test_ctrl_c_stops_between_launches(emulate):
    (card,) = ready(emulate)
    device, interrupted = open_devices(None)[0], threading.Event()

    def interrupt(name):
        if name.startswith("merge_states") and not interrupted.is_set():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            assert interrupted.wait(30)

    card.before_launch = interrupt
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        bg.coarse_grain(models.random_model("plain", 0, 120), backend="cuda")
    signal.signal(signal.SIGINT, previous)
    interrupted.set()
    with device._lock:  # which is free once the device's thread has left
        assert len(launches(card, "merge_states")) == 1
        assert card.free() == card.memory


@pytest.mark.long
def test_a_device_with_wrong_results_is_not_trusted(emulate):
    emulate(edit=lambda code: code.replace("sum += scale * phi(", "sum += 1.01 * scale * phi("))
    with pytest.raises(bg.BackendError, match="does not give the NumPy engine's tree"):
        bg.coarse_grain(BATCH[0], backend="cuda")
    with pytest.warns(UserWarning, match="using the CPU, because GPU 0 does not give"):
        assert check(BATCH, backend="auto", devices=[0]).backend == "cpu"


def test_a_device_is_tested_once(emulate):
    (card,) = emulate().cards
    for expected in 14, 15:  # 13 test cases, then one launch for each model
        bg.coarse_grain(BATCH[0], backend="cuda")
        assert len(launches(card, "place_rows")) == expected
    merged = {(name, *grid, *block) for name, grid, block, _ in card.launches}
    for instance, threads in itertools.product(INSTANCES, (128, 256, 384)):
        assert (instance.expressions[KERNELS.index("merge_states")], 2, threads) in merged
    assert launches(card, "refine_levels")
    assert card.spins == 0


@pytest.mark.long
@pytest.mark.parametrize("when", ["blockDim.x == 256", "blockDim.x == 384", "blockIdx.x == 1"])
def test_a_fault_of_one_block_size_or_of_a_later_model_is_found(emulate, when):
    stored = "pair_scores[merge] = pair.score()"
    emulate(edit=lambda code: code.replace(stored, f"{stored} + ({when})"))
    with pytest.raises(bg.BackendError, match="does not give the NumPy engine's tree"):
        open_devices(None)


@pytest.mark.parametrize(
    ("version", "advice"), [((12, 3), "NVRTC 12.4 or"), ((12, 4), "nvidia-smi")]
)
def test_an_old_nvrtc_is_named(emulate, version, advice):
    def refuse(code):
        raise RuntimeError('identifier "__maxnreg__" is undefined')

    cuda = emulate(edit=refuse).cuda
    cuda.runtime.getDevice = lambda: 0
    cuda.nvrtc = SimpleNamespace(getVersion=lambda: version, getSupportedArchs=lambda: [0])
    with pytest.raises(bg.BackendError, match=advice):
        open_devices(None)


# Each slow call waits up to 20 s for a Python thread to answer it, which that can only do if the
# call has released the GIL.
SLOW_DRIVER = """
#include <unistd.h>
extern "C" {
volatile int asked, answered, in_time;
static int start() {
    ++asked;
    for (int waited = 0; answered < asked && waited < 20000; ++waited) usleep(1000);
    in_time += answered == asked;
    return 0;
}
int cuInit(unsigned) { return start(); }
int cuDeviceGet(int* device, int index) { *device = 100 + index; return 0; }
int cuDevicePrimaryCtxRetain(void**, int device) { return device == 101 ? start() : 1; }
}
"""


def test_other_threads_work_while_cuda_starts(emulate, monkeypatch, tmp_path):
    library = str(tmp_path / "driver.so")
    command = ["g++", "-shared", "-fPIC", "-x", "c++", "-", "-o", library]
    subprocess.run(command, input=SLOW_DRIVER, text=True, check=True)
    asked, answered, in_time = (
        ctypes.c_int.in_dll(ctypes.CDLL(library), name) for name in ("asked", "answered", "in_time")
    )
    monkeypatch.setattr(discovery, "_DRIVER", library)
    monkeypatch.setattr(devices, "fault_of", lambda *_: None)
    cuda, seen = emulate(Card(), Card()).cuda, []
    select = cuda.Device
    cuda.runtime.getDeviceCount = lambda: seen.append(in_time.value) or 2
    cuda.Device = lambda index: seen.append(in_time.value) or select(index)
    with ThreadPoolExecutor(1) as thread:
        opening = thread.submit(open_devices, [1])
        while not wait([opening], timeout=0.001).done:
            answered.value = asked.value
    assert opening.result()
    assert seen == [1, 2]  # the driver before CuPy counts, and the context before CuPy selects it


@pytest.mark.long
def test_a_broken_device_beside_a_good_one(emulate):
    def fail(_):
        raise RuntimeError("cudaErrorECCUncorrectable")

    emulate(Card(before_launch=fail), Card())
    with pytest.warns(UserWarning, match="other GPUs, because GPU 0 failed.*ECC"):
        check(BATCH)
    with pytest.raises(bg.BackendError, match="GPU 0 failed"):
        bg.coarse_grain_batch(BATCH, backend="cuda", devices=[0, 1])


def test_cupy_without_a_driver(emulate):
    def no_driver():
        raise RuntimeError("cudaErrorInsufficientDriver")

    emulate().cuda.runtime.getDeviceCount = no_driver
    with pytest.raises(bg.BackendError, match=r"InsufficientDriver.*nvidia-smi.*--gpus all"):
        bg.coarse_grain(BATCH[0], backend="cuda")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert bg.coarse_grain_batch(BATCH, devices=[0]).backend == "cpu"
    assert len(caught) == 1
    assert "CuPy is installed but finds no usable GPU" in str(caught[0].message)


@pytest.mark.filterwarnings("error")
def test_without_cupy(no_cupy):
    with pytest.raises(bg.BackendError, match=r"install bace-gpu\[cuda12\]"):
        bg.coarse_grain(BATCH[0], backend="cuda")
    assert bg.coarse_grain_batch(BATCH * 4, threads=1).backend == "cpu"


@pytest.fixture
def no_numba(monkeypatch):
    for module in (
        "_engines.cpu.paper",
        "_compiled.components",
        "_engines.cuda.compiled_rows",
        "_data.alias_method",
    ):
        monkeypatch.setitem(sys.modules, f"bace_gpu.{module}", None)
    monkeypatch.delattr("bace_gpu._data.alias_method", raising=False)


@pytest.mark.long
def test_a_gpu_needs_no_numba(emulate, monkeypatch, no_numba):
    emulate()
    monkeypatch.setattr(self_test, "_known_bootstraps", self_test._known_bootstraps.__wrapped__)
    for batch in BATCH[:2], bg.bootstrap_trajectories(models.simple_walk(), 1, 2, seed=0):
        assert_same_trees(*(bg.coarse_grain_batch(batch, backend=b) for b in ("cuda", "numpy")))
    with pytest.raises(bg.BackendError, match="bootstrap of a count matrix needs Numba"):
        bg.bootstrap_counts(BATCH[0], 2)


@pytest.mark.parametrize("kind", models.KINDS)
def test_an_upload_has_each_link_both_ways(kind):
    counts = models.random_model(kind, 0)
    prepared, (rows, columns) = upload(counts), np.nonzero(counts + counts.T)
    assert prepared.starts.tolist() == np.searchsorted(rows, range(len(counts) + 1)).tolist()
    assert prepared.targets.tolist() == columns.tolist()
    assert prepared.amounts.tolist() == counts[rows, columns].tolist()
    assert prepared.whole == ((counts % 1 == 0).all() and counts.sum() < 2**32)


def test_without_numba(monkeypatch, no_numba):
    monkeypatch.setattr(backends, "_reported", set())
    with pytest.raises(bg.BackendError, match="cannot import Numba"):
        bg.coarse_grain(BATCH[0], backend="cpu")
    with pytest.warns(UserWarning, match="slow numpy back end"):
        assert bg.coarse_grain(models.simple()).labels(3).tolist() == models.GROUPS


@pytest.mark.gpu
def test_a_real_batch_on_every_device():
    check(bg.bootstrap_trajectories(models.simple_walk(), 1, 2000, seed=0))
