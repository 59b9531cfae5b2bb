"""What populations, kinetics and their tests add to a job, in CPU time on one core.

python benchmarks/kinetics.py            # HP35, Trp-cage and CSN
python benchmarks/kinetics.py --large    # also 100,000 microstates, and as many trajectories
"""

import argparse
import resource

import models
from measure import cpu_seconds, describe_machine, least_seconds, use_one_core

import bace_gpu as bg
from bace_gpu._base.threads import one_blas_thread
from bace_gpu._base.units import FRAMES
from bace_gpu._data.bootstrap import draws_of
from bace_gpu._data.counts import as_counts
from bace_gpu._kinetics.chapman import chapman_kolmogorov
from bace_gpu._kinetics.intervals import intervals
from bace_gpu._kinetics.lagged import LaggedCounts
from bace_gpu._kinetics.level import leading_level, level_kinetics, solve_ahead
from bace_gpu._kinetics.microstates import Microstates
from bace_gpu._kinetics.timescales import scan_lags


def report(what, value, unit, goal=None):
    verdict = "" if goal is None else f"  goal {goal:g}: {'met' if value <= goal else 'MISSED'}"
    print(f"{what:<66}{value:9.3g} {unit:<14}{verdict}", flush=True)


def kinetics(counts, tree, lumpings, runs=None, lag=1, replicates=None):
    """All that `analyze` asks of the kinetics."""
    lagged = None if runs is None else LaggedCounts(runs, lag)
    microstates = Microstates(counts, tree.kept, lag)
    leading_level(microstates, tree.labels, range(tree.n_macrostates[-1], tree.n_macrostates[0]))
    solve_ahead(microstates, lumpings)
    levels = [level_kinetics(microstates, labels, "hummer-szabo") for labels in lumpings]
    if replicates is not None:
        intervals(microstates, levels, draws_of(replicates), threads=1)
    if lagged is not None:
        scan_lags(lagged, FRAMES)
        for level in levels:
            chapman_kolmogorov(lagged, microstates, level, FRAMES)


def six_levels(tree):
    return list(dict.fromkeys([*tree.suggest_levels(), 12]))


def further_replicate(runs, lag, tree, k, few, many):
    """In milliseconds."""
    microstates = Microstates(as_counts(bg.count_transitions(runs, lag)), tree.kept, lag)
    levels = [level_kinetics(microstates, tree.labels(k), "hummer-szabo")]
    replicates = bg.bootstrap_trajectories(runs, lag, many, seed=0)
    short, long = (
        least_seconds([lambda n=n: intervals(microstates, levels, draws_of(replicates[:n]), 1)], 3)[
            0
        ]
        for n in (few, many)
    )
    return 1e3 * (long - short) / (many - few)


def hp35(large):
    runs = bg.read_trajectories(models.data_path("hp35/microstates.txt"))
    counts = as_counts(bg.count_transitions(runs, 50))
    tree, replicates = bg.coarse_grain(counts), bg.bootstrap_trajectories(runs, 50, 2, seed=0)
    lumpings = list(map(tree.labels, six_levels(tree)))
    fixed = least_seconds([lambda: kinetics(counts, tree, lumpings, runs, 50, replicates)], 3)[0]
    report("HP35, six levels with both tests", fixed, "s", 2)
    each = further_replicate(runs, 50, tree, 12, 1000, 6000)
    report("HP35, intervals of a further replicate at 12 states", each, "ms", 0.08)
    if large:
        pieces = list(runs[0][:1_500_000].reshape(100_000, 15))
        tree = bg.coarse_grain(bg.count_transitions(pieces, 5))
        report(
            "the same, cut into 100,000 runs", further_replicate(pieces, 5, tree, 12, 16, 96), "ms"
        )


def trpcage():
    counts = as_counts(models.trpcage())
    growing = least_seconds([lambda: bg.coarse_grain(counts, backend="cpu")], 2)[0]
    tree, replicates = bg.coarse_grain(counts), bg.bootstrap_counts(counts, 1, seed=0)
    report("Trp-cage, the tree", growing, "s")
    ks = six_levels(tree)
    for name, lumpings in {
        "six levels of the tree": list(map(tree.labels, ks)),
        "six refined levels, which do not nest": [bg.refine(counts, tree, k) for k in ks],
    }.items():
        fixed = least_seconds(
            [lambda of=lumpings: kinetics(counts, tree, of, None, 1, replicates)], 2
        )[0]
        report(f"Trp-cage, {name}", fixed / growing, "times the tree", 5)


def thousands_of_macrostates():
    for name in "csn", "trpcage":
        counts, times = as_counts(bg.read_counts(models.data_path(f"{name}/counts.npz"))), []
        for factor in None, 10:

            def job(counts=counts, factor=factor):
                tree = bg.coarse_grain(counts, backend="cpu", max_bayes_factor=factor)
                kinetics(counts, tree, list(map(tree.labels, tree.suggest_levels())))

            times.append(cpu_seconds(job))
        report(
            f"{name}, stopped at a Bayes factor of 10", times[1] / times[0], "times the usual", 3
        )


def hundred_thousand():
    counts, trees = as_counts(models.synthetic(100_000)), []
    growing = cpu_seconds(lambda: trees.append(bg.coarse_grain(counts, backend="cpu")))
    replicates = bg.bootstrap_counts(counts, 1, seed=0)
    fixed = cpu_seconds(
        lambda: kinetics(counts, trees[0], [trees[0].labels(12)], None, 1, replicates)
    )
    report("100,000 microstates without a gap, the tree", growing, "s")
    report("the same, kinetics and intervals at 12 states", fixed, "s")
    report("the same, peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, "GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="add the cases that take minutes")
    large = parser.parse_args().large
    describe_machine()
    use_one_core()
    hp35(large)
    trpcage()
    thousands_of_macrostates()
    if large:
        hundred_thousand()


if __name__ == "__main__":
    with one_blas_thread():  # as in `analyze`
        main()
