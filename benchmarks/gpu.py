"""The CUDA engine: sizes and registers anywhere; speed only on a real device."""

import sys
import warnings
from functools import partial
from pathlib import Path

import models
import numpy as np
from measure import seconds

import bace_gpu as bg
from bace_gpu._data.counts import as_counts
from bace_gpu._engines import Model, Stop, backends
from bace_gpu._engines.cuda import describe_devices, open_engine
from bace_gpu._engines.cuda.batch import Tuning
from bace_gpu._engines.cuda.plan import prepare
from bace_gpu._engines.cuda.program import INSTANCES

warnings.filterwarnings("ignore", "trim=")
SOURCES = {"HP35": (models.hp35, 2000), "Trp-cage": (models.trpcage, 256)}


def sizes():
    for name, (source, _) in SOURCES.items():
        for instance in INSTANCES:
            counts = as_counts(source() / (1 if instance.whole else 50))
            size = prepare(Model(counts, counts.shape[0]), Stop()).device_bytes(instance.dense)
            print(f"{name}, {instance}: {size / 1e6:,.2f} MB")


def registers():
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.emulation import nvrtc

    names = [expression for instance in INSTANCES for expression in instance.expressions]
    usages = [nvrtc.compile_for(arch, names)[0] for arch in nvrtc.architectures() if arch <= 120]
    for name in names:
        used, spilled = zip(
            *((u[name].registers, u[name].spill_bytes) for u in usages), strict=True
        )
        print(f"{name}: {min(used)} to {max(used)} registers, {max(spilled)} bytes spilled")


def speed():
    print(*describe_devices(), sep="\n")
    for name, (source, count) in SOURCES.items():
        replicates, trees = bg.bootstrap_counts(source(), count, seed=0), {}

        def rate(backend, batch, trees=trees):
            bg.coarse_grain_batch(batch[:1], backend=backend)
            run = partial(bg.coarse_grain_batch, batch, backend=backend)
            return len(batch) / seconds(lambda: trees.update({backend: run()}))

        on_cpu = rate("cpu", replicates)
        print(f"{name}: {on_cpu:.3g} models a second on all cores")
        for dense in (True, False) if name == "HP35" else (False,):
            for threads in 64, 128, 256, 512:
                backends.open_engine = partial(open_engine, tuning=Tuning(threads, dense))
                times = rate("cuda", replicates) / on_cpu
                pairs = zip(trees["cpu"], trees["cuda"], strict=True)
                same = sum(np.array_equal(a.merges, b.merges) for a, b in pairs)
                print(
                    f"dense={dense}, {threads} threads: {times:.2f} times; {same} of {count} "
                    "trees equal"
                )


if __name__ == "__main__":
    sizes()
    registers()
    try:
        speed()
    except bg.BackendError as error:
        print(f"no speed was measured: {error}")
