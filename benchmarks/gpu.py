"""The CUDA engine: sizes and registers anywhere; speed only on a real device."""

import argparse
import itertools
import sys
import warnings
from functools import partial
from pathlib import Path

import models
import numpy as np
from measure import seconds

import bace_gpu as bg
from bace_gpu._cli.doctor import timed_on_devices
from bace_gpu._data.counts import as_counts
from bace_gpu._engines import Model, Stop, backends
from bace_gpu._engines.cuda import (
    describe_devices,
    open_engine,
    prepare,
    refining,
    replicate_kernels,
)
from bace_gpu._engines.cuda.merging import Tuning
from bace_gpu._engines.cuda.program import INSTANCES, source_text

warnings.simplefilter("ignore")
warnings.filterwarnings("default", ".*GPU")
SOURCES = {"HP35": (models.hp35, 2000), "Trp-cage": (models.trpcage, 256)}
LEVELS = 2, 4, 12, 24, 48


def sizes():
    for name, (source, _) in SOURCES.items():
        for instance in INSTANCES:
            counts = as_counts(source() / (1 if instance.whole else 50))
            upload = prepare(Model(counts, counts.shape[0]), Stop())
            plain, refined = (upload.device_bytes(instance.dense, ks) / 1e6 for ks in ([], LEVELS))
            print(f"{name}, {instance}: {plain:,.2f} MB; refined at {LEVELS}: {refined:,.2f} MB")


def registers():
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.emulation import nvrtc

    merging = dict.fromkeys(name for instance in INSTANCES for name in instance.expressions)
    architectures = [arch for arch in nvrtc.architectures() if arch <= 120]
    for names, code in (
        (list(merging), source_text()),
        (replicate_kernels.EXPRESSIONS, source_text(replicate_kernels.SOURCES)),
        (refining.EXPRESSIONS, source_text(refining.SOURCES)),
    ):
        usages = [nvrtc.compile_for(arch, names, code)[0] for arch in architectures]
        for name in names:
            used = [usage[name].registers for usage in usages]
            spilled = max(usage[name].spill_bytes for usage in usages)
            print(f"{name}: {min(used)} to {max(used)} registers, {spilled} bytes spilled")


def whole_jobs():
    """From the data in memory to the intervals, which is all of the command but its files."""
    dtrajs = bg.read_trajectories(models.data_path("hp35/microstates.txt"))
    inputs = {"HP35": partial(bg.analyze, dtrajs, lag=50)}
    inputs["Trp-cage"] = partial(bg.analyze, models.trpcage())
    jobs = {
        "plain": {"states": 12},
        "refined": {"states": LEVELS, "refine": True},
        "regrouped": {"states": 4, "regroup": True},
    }
    for (name, analyze), (how, options) in itertools.product(inputs.items(), jobs.items()):
        job, count = partial(analyze, seed=0, **options), SOURCES[name][1]
        for backend in "cpu", "cuda", "auto":
            job(bootstrap=2, backend=backend)  # compile
            timing = timed_on_devices(partial(job, bootstrap=count, backend=backend))
            print(f"{name}, {count:,} {how} replicates on {backend}: {timing}", flush=True)


def shapes():
    """The trees alone, for each layout and size of block; None lets the device choose."""
    for name, (source, count) in SOURCES.items():
        replicates, trees = bg.bootstrap_counts(source(), count, seed=0), {}

        def rate(backend, batch, trees=trees):
            bg.coarse_grain_batch(batch[:1], backend=backend)
            run = partial(bg.coarse_grain_batch, batch, backend=backend)
            return len(batch) / seconds(lambda: trees.update({backend: run()}))

        on_cpu = rate("cpu", replicates)
        print(f"{name}: {on_cpu:.3g} models a second on all cores")
        for dense in (True, False) if name == "HP35" else (False,):
            for threads in None, 64, 128, 256, 384, 512:
                backends.open_engine = partial(open_engine, tuning=Tuning(threads, dense))
                times = rate("cuda", replicates) / on_cpu
                pairs = zip(trees["cpu"], trees["cuda"], strict=True)
                same = sum(np.array_equal(a.merges, b.merges) for a, b in pairs)
                print(
                    f"dense={dense}, {threads} threads: {times:.2f} times; {same} of {count} "
                    "trees equal"
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", action="store_true", help="time each layout and block size")
    arguments = parser.parse_args()
    sizes()
    registers()
    try:
        print(*describe_devices(), sep="\n")
        whole_jobs()
        if arguments.shapes:
            shapes()
    except bg.BackendError as error:
        print(f"no speed was measured: {error}")


if __name__ == "__main__":
    main()
