"""What a bootstrap costs the host, through the whole command, beside the last release.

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

PARTS = "plain", "refined", "regrouped", "gain", "main"
RECORDED = {"HP35": 100, "Trp-cage": 5}  # replicates whose results the replay hands out
OPTIONS = "--seed", 0, "--states", 12, "--force"
REGROUPED = {"HP35": 4, "Trp-cage": 2}  # the levels at which BACE loses a slow process
# Replicates in the small and the large batch, which differ by some seconds of work. The release
# cannot regroup, and refines on the cores, where each replicate needs its own recorded tree.
SIZES = {
    ("HP35", "cuda", "plain"): {"released": (184, 9200), "now": (184, 9200)},
    ("Trp-cage", "cuda", "plain"): {"released": (20, 736), "now": (20, 736)},
    ("HP35", "cpu", "plain"): {"released": (20, 620), "now": (20, 620)},
    ("HP35", "cuda", "refined"): {"released": (20, 100), "now": (184, 9200)},
    ("Trp-cage", "cuda", "refined"): {"released": (1, 5), "now": (20, 736)},
    ("HP35", "cuda", "regrouped"): {"now": (184, 9200)},
    ("Trp-cage", "cuda", "regrouped"): {"now": (20, 736)},
}
GOALS = dict(zip(SIZES, ("1/30", "1/50", "1.1", "1/15", "1/50", "1/20", "1/20"), strict=True))
# For the README's command: those sizes, and the gain that is wanted with so many replicates.
README_SIZES = {
    "HP35": {"cpu": (20, 220), "cuda": (184, 9200)},
    "Trp-cage": {"cpu": (2, 12), "cuda": (20, 736)},
}
README_GOALS, README_REPLICATES = {"HP35": 15, "Trp-cage": 30}, 10_000


def source(model):
    if model == "HP35":
        return models.data_path("hp35/microstates.txt"), "--lag", 50
    return (models.data_path("trpcage/counts.npz"),)


def marginal(model, backend, job, small, large, rounds):
    """In a child: CPU seconds of the command without replicates, of a replicate, and of a tree.

    The job is "plain", "refined" at the five levels that the tree suggests, "regrouped", or the
    "readme"'s. All but the last leave out the time in the `cpu` engine, and the figures.
    """
    import bace_gpu as bg
    from bace_gpu._cli import main
    from bace_gpu._engines.cpu import paper
    from bace_gpu._report import svg
    from bace_gpu._trees.hierarchy import as_tree
    from bace_gpu._trees.levels import suggest

    warnings.simplefilter("ignore")
    gc.set_threshold(100_000)  # as the command does
    if model == "HP35":
        dtrajs = bg.read_trajectories(source(model)[0])
        data = bg.count_transitions(dtrajs, 50)
        replicates = bg.bootstrap_trajectories(dtrajs, 50, RECORDED[model], 0)
    else:
        data = models.trpcage()
        replicates = bg.bootstrap_counts(data, RECORDED[model], 0)
    levels = suggest([as_tree(bg.coarse_grain(data, backend="cpu"))])  # this also compiles
    options = {
        "plain": OPTIONS,
        "refined": ("--seed", 0, "--refine", "--states", *levels),
        "regrouped": ("--seed", 0, "--regroup", "--states", REGROUPED[model]),
        "readme": ("--seed", 0, "--refine"),
    }[job]
    solve, trees, device = paper.solve, [], None

    def timed(*arguments):
        start, merges = time.thread_time(), solve(*arguments)
        trees.append(time.thread_time() - start)
        return merges

    paper.solve = timed
    if job != "readme":
        svg.draw = lambda name, paint: "<svg></svg>"  # a fixed cost, and a noisy one
    if backend == "cuda":
        from replay import Replay

        device = Replay(data, replicates)

    def clock():
        left_out = (device.seconds if device else 0) + (0 if job == "readme" else sum(trees))
        return time.process_time() - left_out

    def seconds(n_replicates):
        if device:
            device.install()
        with tempfile.TemporaryDirectory() as folder:
            words = *source(model), *options, "--bootstrap", n_replicates, "--backend", backend
            start = clock()
            with contextlib.redirect_stdout(io.StringIO()):
                status = main(["run", *map(str, words), "--threads", "1", "-o", folder])
            assert status == 0
            return clock() - start

    def tree_seconds():
        """Timed in every round, since the machine's speed drifts."""
        bg.coarse_grain_batch(replicates, backend="cpu", threads=1, progress=False)
        return statistics.mean(trees[-len(replicates) :])

    seconds(small)  # compile
    times = [[seconds(small), tree_seconds(), seconds(large)] for _ in range(rounds)]
    few, tree, many = map(statistics.median, zip(*times, strict=True))
    each = (many - few) / (large - small)
    return few - small * each, each, tree


def compare_marginals(environments, jobs, rounds):
    for (model, backend, job), sizes in SIZES.items():
        if job not in jobs:
            continue
        figures = []
        for name, batches in sizes.items():
            child = "--child", model, backend, job, *batches, "--rounds", rounds
            _, host, tree = released.call(environments[name], "host.py", *child)
            share = host / tree + (backend == "cpu")
            ratio = f"1/{1 / share:.3g}" if 0 < share < 0.5 else f"{share:.3g}"
            figures.append(f"{name} {ratio} ({1e3 * host:.3g} ms beside a tree's {1e3 * tree:.3g})")
        what = (
            "host time over the cpu engine's tree" if backend == "cuda" else "over its trees alone"
        )
        how = {"plain": "", "refined": " with five refined levels", "regrouped": ", regrouped"}[job]
        goal = GOALS[model, backend, job]
        print(f"{model} on {backend}{how}, {what}: {'; '.join(figures)}; goal {goal}", flush=True)


def estimate_gains(environment, rounds):
    """The README's command on the cores, over the host's share of it on `cuda`, in CPU time."""
    for model, by_backend in README_SIZES.items():
        totals, figures = [], []
        for backend, sizes in by_backend.items():
            child = "--child", model, backend, "readme", *sizes, "--rounds", rounds
            fixed, each, _ = released.call(environment, "host.py", *child)
            totals.append(fixed + README_REPLICATES * each)
            figures.append(f"{backend} {fixed:.3g} s and {1e3 * each:.3g} ms each, from {sizes}")
        print(
            f"{model}, the README's command extrapolated to {README_REPLICATES:,} replicates: "
            f"{totals[0]:,.0f} s on the cores, {totals[1]:,.0f} s with an infinitely fast device, "
            f"{totals[0] / totals[1]:.3g} times less ({'; '.join(figures)}); "
            f"goal {README_GOALS[model]}",
            flush=True,
        )


def command_seconds(environment, *words):
    """CPU and wall time of the whole process."""

    def clocks():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()

    with tempfile.TemporaryDirectory() as folder:
        words = *source("HP35"), "--seed", 0, "--backend", "cpu", "-o", folder, *words
        command, before = [sys.executable, "-m", "bace_gpu", "run", *map(str, words)], clocks()
        subprocess.run(command, env=environment, cwd=folder, capture_output=True, check=True)
        return [end - start for start, end in zip(before, clocks(), strict=True)]


def compare_main_job(environments, replicates, rounds, *flags):
    def in_turn(n):
        return [command_seconds(e, *flags, "--bootstrap", n) for e in environments.values()]

    in_turn(25)  # compile
    times = np.median([in_turn(replicates) for _ in range(rounds)], axis=0)
    figures = (
        f"{clock} {old:.3g} s released, {new:.3g} s now, {old / new:.3g} times faster"
        for clock, old, new in zip(("CPU", "wall"), *times, strict=True)
    )
    name = " ".join([f"{replicates:,} HP35 replicates on all cores", *flags])
    print(f"{name}: {'; '.join(figures)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="add 10,000 replicates")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="these parts")
    parser.add_argument("--rounds", type=int, default=3, help="of each size of batch")
    parser.add_argument("--child", nargs=5, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        *case, small, large = arguments.child
        with contextlib.redirect_stderr(io.StringIO()):
            found = marginal(*case, int(small), int(large), arguments.rounds)
        print(json.dumps(found))
        return
    describe_machine()
    environments = released.environments()
    compare_marginals(environments, arguments.only, arguments.rounds)
    if "gain" in arguments.only:
        estimate_gains(environments["now"], arguments.rounds)
    if "main" in arguments.only:
        compare_main_job(environments, 1000, arguments.rounds, "--refine")  # as in the README
        compare_main_job(environments, 1000, arguments.rounds, "--states", "12")
    if arguments.long:
        compare_main_job(environments, 10_000, 1, "--states", "12")


if __name__ == "__main__":
    main()
