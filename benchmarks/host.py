"""What a bootstrap costs the host, through the whole command, beside the first release.

A further replicate's cost is the difference in CPU time between two sizes of batch. On `cuda`,
the launches are taken out (replay.py), so no GPU is needed and none of this is a GPU's speed.
"""

import argparse
import contextlib
import gc
import io
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings

import models
import numpy as np
import released
from measure import describe_machine

ROUNDS = 3
OPTIONS = "--seed", 0, "--states", 12, "--force"
# Replicates in the small and the large batch, which differ by some seconds of work.
SIZES = {
    ("HP35", "cuda"): {"released": (46, 414), "now": (184, 9200)},
    ("Trp-cage", "cuda"): {"released": (4, 28), "now": (20, 368)},
    ("HP35", "cpu"): {"released": (20, 220), "now": (20, 620)},
}


def source(model):
    if model == "HP35":
        return models.data_path("hp35/microstates.txt"), "--lag", 50
    return (models.data_path("trpcage/counts.npz"),)


def marginal(model, backend, small, large):
    """In a child: seconds for a further replicate, and for a tree on the `cpu` engine."""
    import bace_gpu as bg
    from bace_gpu._cli import main
    from bace_gpu._engines.cpu import paper

    warnings.simplefilter("ignore")
    gc.set_threshold(100_000)  # as the command does
    with contextlib.suppress(ImportError):  # figures are a fixed cost, and a noisy one
        from bace_gpu._report import svg

        svg.draw = lambda name, paint: "<svg></svg>"
    if model == "HP35":
        dtrajs = bg.read_trajectories(source(model)[0])
        data, replicates = (
            bg.count_transitions(dtrajs, 50),
            bg.bootstrap_trajectories(dtrajs, 50, large, 0),
        )
    else:
        data, replicates = models.trpcage(), bg.bootstrap_counts(models.trpcage(), large, 0)
    solve, trees, device = paper.solve, [], None
    bg.coarse_grain(models.hp35(), backend="cpu")  # compile

    def timed(*arguments):
        start, merges = time.thread_time(), solve(*arguments)
        trees.append(time.thread_time() - start)
        return merges

    paper.solve = timed
    if backend == "cuda":
        from replay import Replay

        sizes = SIZES[model, backend]["released"]
        device = Replay(data, replicates[: sizes[1]])
        device.install()
        trees.clear()
        bg.coarse_grain_batch(replicates[: 100 if model == "HP35" else 3], backend="cpu", threads=1)

    def outside_the_trees(n_replicates):
        with tempfile.TemporaryDirectory() as folder:
            words = *source(model), *OPTIONS, "--bootstrap", n_replicates, "--backend", backend
            start = time.process_time() - sum(trees) - (device.seconds if device else 0)
            with contextlib.redirect_stdout(io.StringIO()):
                status = main(["run", *map(str, words), "--threads", "1", "-o", folder])
            assert status == 0
            return time.process_time() - sum(trees) - (device.seconds if device else 0) - start

    outside_the_trees(small)  # compile
    times = [[outside_the_trees(n) for n in (small, large)] for _ in range(ROUNDS)]
    few, many = map(statistics.median, zip(*times, strict=True))
    return (many - few) / (large - small), sum(trees) / len(trees)


def compare_marginals(environments):
    for (model, backend), sizes in SIZES.items():
        figures = []
        for name, environment in environments.items():
            child = "--child", model, backend, *sizes[name]
            host, tree = released.call(environment, "host.py", *child)
            ratio = f"1/{tree / host:.3g}" if backend == "cuda" else f"{1 + host / tree:.3g}"
            figures.append(f"{name} {ratio} ({1e3 * host:.3g} ms beside a tree's {1e3 * tree:.3g})")
        what = (
            "host time over the cpu engine's tree" if backend == "cuda" else "over its trees alone"
        )
        goal = "1.1" if backend == "cpu" else "1/30, at worst 1/15" if model == "HP35" else "1/50"
        print(f"{model} on {backend}, {what}: {'; '.join(figures)}; goal {goal}", flush=True)


def command_seconds(environment, *words):
    """CPU and wall time of the whole process."""

    def clocks():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()

    with tempfile.TemporaryDirectory() as folder:
        words = *source("HP35"), *OPTIONS, "--backend", "cpu", "--threads", 2, "-o", folder, *words
        command, before = [sys.executable, "-m", "bace_gpu", "run", *map(str, words)], clocks()
        subprocess.run(command, env=environment, cwd=folder, capture_output=True, check=True)
        return [end - start for start, end in zip(before, clocks(), strict=True)]


def compare_main_job(environments, goal, replicates, rounds, *flags):
    def in_turn(n):
        return [command_seconds(e, *flags, "--bootstrap", n) for e in environments.values()]

    in_turn(2 if flags else 250)  # compile
    times = np.median([in_turn(replicates) for _ in range(rounds)], axis=0)
    figures = (
        f"{clock} {old:.3g} s released, {new:.3g} s now, {old / new:.3g} times faster"
        for clock, old, new in zip(("CPU", "wall"), *times, strict=True)
    )
    name = " ".join([f"{replicates:,} HP35 replicates on two cores", *flags])
    print(f"{name}: {'; '.join(figures)}; goal {goal}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="add --refine, and 10,000 replicates")
    parser.add_argument("--child", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        model, backend, small, large = arguments.child
        with contextlib.redirect_stderr(io.StringIO()):
            print(json.dumps(marginal(model, backend, int(small), int(large))))
        return
    describe_machine()
    environments = released.environments()
    compare_marginals(environments)
    compare_main_job(environments, 1.6, 1000, 5)
    if arguments.long:
        compare_main_job(environments, 3, 1000, 1, "--refine")
        compare_main_job(environments, "none", 10_000, 1)


if __name__ == "__main__":
    main()
