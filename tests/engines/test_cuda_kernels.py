"""Evidence about the shipped kernel text that needs no GPU."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import bace_gpu as bg
from bace_gpu._engines import Stop
from bace_gpu._engines.cuda import refining, replicate_kernels
from bace_gpu._engines.cuda.merging import Tuning
from bace_gpu._engines.cuda.program import (
    INSTANCES,
    SOURCES,
    Instance,
    compile_kernels,
    source_text,
)
from bace_gpu._engines.cuda.timing import THREADS_PER_PROCESSOR

from .. import models
from ..emulation import nvrtc, stand_in
from ..emulation.build import KernelFault
from .device_runs import check_against_numpy, model_of, replacing

EXPRESSIONS = list(dict.fromkeys(name for instance in INSTANCES for name in instance.expressions))
CHUNKED = Instance(dense=False, whole=True)


@pytest.mark.parametrize("arch", [70, 75, 80, 86, 89, 90, 100, 120])
def test_every_instance_compiles_without_spills(need, arch):
    need("cupy")
    if arch not in nvrtc.architectures():
        pytest.skip(f"this NVRTC has no sm_{arch}")
    usages, log = nvrtc.compile_for(arch, EXPRESSIONS)
    assert not re.search(r"bace\.cu\(\d+\): warning", log)
    assert len(usages) == 21
    for name, usage in usages.items():
        assert usage.spill_bytes == usage.static_shared_bytes == 0, name
        threads = THREADS_PER_PROCESSOR if "unsigned" in name else stand_in.MAX_THREADS
        assert usage.registers * threads <= 65536, name


@pytest.mark.parametrize("arch", [70, 75, 80, 86, 89, 90, 100, 120])
@pytest.mark.parametrize("module", [refining, replicate_kernels], ids=["refining", "replicates"])
def test_the_other_kernels_compile_without_spills(need, module, arch):
    need("cupy")
    if arch not in nvrtc.architectures():
        pytest.skip(f"this NVRTC has no sm_{arch}")
    usages, log = nvrtc.compile_for(arch, module.EXPRESSIONS, source_text(module.SOURCES))
    assert not re.search(r"bace\.cu\(\d+\): warning(?! #177)", log)  # warp.cuh has unused parts
    for name, usage in usages.items():
        assert usage.spill_bytes == usage.stack_bytes == usage.static_shared_bytes == 0, name


@pytest.mark.long
def test_spills_would_be_seen(need):
    need("cupy")
    squeezed = replacing("? 80 : 128", "? 40 : 128")(source_text())
    usages, _ = nvrtc.compile_for(80, ["first_scores<Dense<unsigned> >"], squeezed)
    assert all(usage.spill_bytes > 0 for usage in usages.values())


def run(cupy, instance, shared, threads=64, n=34):
    """Two models through the shipped host code. Rows chunk two blocks, and need the precise sum."""
    batch = [models.random_model("alike", 1, n) // 5000, models.random_model("dead_ends", 0, 7)]
    batch[0][3, 5:] = 0
    batch = [model_of(counts / (1 if instance.whole else 7)) for counts in batch]
    tuning = Tuning(threads, shared_bytes=shared * 48 * 1024, launch_seconds=100)
    check_against_numpy(cupy, batch, instance, tuning, [Stop(n - 7), Stop(1)])


@pytest.mark.long
@pytest.mark.parametrize("sanitizer", ["thread", "address"])
@pytest.mark.parametrize("instance", INSTANCES, ids=str)
def test_sanitizers_are_clean(emulate, sanitizer, instance):
    shared = (instance.dense == instance.whole) == (sanitizer == "thread")
    run(emulate(stand_in.Card(processors=1), sanitizer=sanitizer), instance, shared)


@pytest.mark.long
def test_thread_sanitizer_is_clean_with_a_usual_block(emulate):
    run(emulate(stand_in.Card(processors=1), sanitizer="thread"), CHUNKED, True, threads=128, n=10)


@pytest.mark.long
@pytest.mark.parametrize(
    "barrier",
    [
        "__syncthreads();  // the merged row is ready",
        "__syncwarp();  // the rows are mended",
    ],
)
def test_a_removed_barrier_is_caught(emulate, barrier):
    cupy = emulate(sanitizer="thread", edit=replacing(barrier, "//"))
    # A thread that runs ahead may follow an index that is not yet written, and crash first.
    with pytest.raises(KernelFault, match=r"ThreadSanitizer: (data race|SEGV)"):
        run(cupy, CHUNKED, True, n=10)


@pytest.mark.long
def test_an_overrun_is_caught(emulate):
    edit = replacing("column <= n; column += blockDim.x", "column <= n + 1; column += blockDim.x")
    with pytest.raises(KernelFault, match="AddressSanitizer: heap-buffer-overflow"):
        run(emulate(sanitizer="address", edit=edit), CHUNKED, True, n=10)


@pytest.mark.long
def test_a_barrier_that_not_all_threads_reach_is_caught(emulate):
    barrier = "__syncthreads();  // the row is spread"
    cupy = emulate(edit=replacing(barrier, f"if (threadIdx.x) {barrier}"))
    with pytest.raises(KernelFault, match="did not all reach the barrier"):
        run(cupy, CHUNKED, True, n=10)


def test_the_stand_in_is_strict(emulate):
    cupy = emulate(stand_in.Card(memory=4096), stand_in.Card())
    cupy.cuda.Device(0).use()
    array = cupy.empty(4, np.int32)
    assert array.get().all()
    with pytest.raises(TypeError):
        np.asarray(array)
    with pytest.raises(TypeError):
        array.set(np.zeros(4, np.int64))
    with pytest.raises(stand_in.OutOfMemoryError):
        cupy.empty(1024, np.int32)
    kernel = compile_kernels(cupy, SOURCES, INSTANCES[0].expressions)[EXPRESSIONS[2]]
    with pytest.raises(TypeError, match="takes"):
        kernel((1,), (32,), (array,) * 11)
    with pytest.raises(AssertionError):
        kernel((1,), (32,), (), shared_mem=49 * 1024)
    cupy.cuda.Device(1).use()
    with pytest.raises(AssertionError, match="another device"):
        array.get()


def parameters(function):
    """Names, from Python's signature or else from the one that Cython puts in the docstring."""
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:
        listed = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
        return [re.findall(r"\w+", p.split("=")[0])[-1] for p in listed.split(",") if p.strip(" *")]


@pytest.mark.long
def test_the_stand_in_agrees_with_cupy(need):
    need("cupy")
    import cupy

    fake = stand_in.StandIn(stand_in.Card())
    pairs = [
        (fake.empty, cupy.empty),
        (fake.zeros, cupy.zeros),
        (fake.get_default_memory_pool, cupy.get_default_memory_pool),
        (fake.cuda.Device, cupy.cuda.Device),
        (stand_in.Selection.use, cupy.cuda.Device.use),
        (stand_in.DeviceArray.get, cupy.ndarray.get),
        (stand_in.DeviceArray.set, cupy.ndarray.set),
        (stand_in.Module.get_function, cupy.RawModule.get_function),
        (fake.get_default_memory_pool().free_all_blocks, cupy.cuda.MemoryPool().free_all_blocks),
        *((f, getattr(cupy.cuda.runtime, name)) for name, f in vars(fake.cuda.runtime).items()),
    ]
    for ours, theirs in pairs:
        mine, real = ([p for p in parameters(f) if p != "self"] for f in (ours, theirs))
        assert real[: len(mine)] == mine, theirs
    assert set(parameters(fake.RawModule)) <= set(parameters(cupy.RawModule))
    assert (
        f"__call__{inspect.signature(stand_in.Kernel.__call__)}"
        in cupy.RawKernel.__call__.__doc__.replace("\\", "")
    )
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    runtime = Path(cupy.cuda.runtime.getDeviceProperties.__module__.replace(".", "/"))
    (library,) = (Path(cupy.__file__).parents[1] / runtime.parent).glob(f"{runtime.name}.*.so")
    for key in fake.cuda.runtime.getDeviceProperties(0):
        assert key.encode() in library.read_bytes()


def test_the_product_knows_nothing_of_the_emulation():
    sources = [path.read_text() for path in Path(bg.__file__).parent.rglob("*.py")]
    assert len(sources) > 30
    assert not re.search(r"emulat|stand_in|pytest", "".join([*sources, source_text()]), re.I)
