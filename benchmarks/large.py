"""The large jobs, in CPU time and peak memory, beside the last release.

    python benchmarks/large.py                    # all three cases, in a quarter of an hour
    python benchmarks/large.py 2M --no-release    # one case, in half a minute

2M and 20M are so many frames of a walk on Trp-cage's chain, at lag 5. 100k is the command on a
count matrix of 100,000 states.
"""

import argparse
import json
import resource
import sys
import tempfile
import warnings

import released
from measure import cpu_seconds, describe_machine, least_seconds, run_process

LAG = 5
ONE_THREAD = {"backend": "cpu", "threads": 1}


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def on_a_walk(n_runs, replicates):
    """Runs in a child process, which imports either version."""
    import models

    import bace_gpu as bg

    warnings.simplefilter("ignore")
    runs, trpcage = list(models.walk(n_runs)), models.trpcage()
    # So that nothing is compiled while the clock runs.
    bg.analyze([run % 50 for run in runs[:30]], lag=LAG, bootstrap=2, **ONE_THREAD)
    bg.macro_model(trpcage, bg.coarse_grain(trpcage).labels(4), estimator="hummer-szabo")

    trees = [lambda: bg.coarse_grain(trpcage, backend="cpu")]
    before = least_seconds(trees, 3)
    options = {"bootstrap": replicates, "seed": 0} if replicates else {}
    job = cpu_seconds(lambda: bg.analyze(runs, lag=LAG, **options, **ONE_THREAD))
    found = {"job": job, "unit": min(before + least_seconds(trees, 3)), "peak": peak_gigabytes()}
    if not replicates:
        counts = bg.count_transitions(runs, LAG)
        found["tree"] = cpu_seconds(lambda: bg.coarse_grain(counts, backend="cpu"))
    return found


def two_million(environment):
    found = released.call(environment, "large.py", "--child", 500, 0)
    rest = found["job"] - found["tree"]
    return rest, (
        f"{rest:.3g} s apart from its tree, or {rest / found['unit']:.3g} Trp-cage trees of "
        f"{found['unit']:.2f} s (goal: 15); {found['peak']:.2f} GB"
    )


def twenty_million(environment):
    found = released.call(environment, "large.py", "--child", 5000, 4)
    return found["job"], f"{found['job']:.0f} s; {found['peak']:.2f} GB (goal: 2)"


def hundred_thousand(environment):
    def children_seconds():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    with tempfile.TemporaryDirectory() as folder:
        for n_states in 21_000, 100_000:  # the first only fills the cache of compiled code
            path = f"{folder}/{n_states}.npz"
            make = f"from models import *; sparse.save_npz({path!r}, synthetic({n_states}, 80))"
            run_process(sys.executable, "-c", make, cwd=released.TOP / "benchmarks")
            before = children_seconds()
            command = "-m", "bace_gpu", "run", path, "-o", str(n_states), "--backend", "cpu"
            wall, megabytes = run_process(sys.executable, *command, env=environment, cwd=folder)
    seconds = children_seconds() - before
    return seconds, f"{seconds:.3g} s ({wall:.3g} s on the clock); {megabytes / 1e3:.2f} GB"


CASES = {
    "2M": ("2 million frames, `analyze`", two_million),
    "20M": ("20 million frames, with 4 replicates (goal: a third)", twenty_million),
    "100k": ("100,000 states, the command (goal: a third)", hundred_thousand),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    parser.add_argument("--no-release", action="store_true", help="measure only this checkout")
    parser.add_argument("--child", nargs=2, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(on_a_walk(*arguments.child)))
        return
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    describe_machine()
    environments = released.environments()
    for title, case in map(CASES.get, arguments.cases or CASES):
        print(title, flush=True)
        seconds = {}
        for version in ["now"] if arguments.no_release else ["now", "released"]:
            seconds[version], words = case(environments[version])
            print(f"  {version}: {words}", flush=True)
        if not arguments.no_release:
            print(f"  now over released: {seconds['now'] / seconds['released']:.2f}")


if __name__ == "__main__":
    main()
