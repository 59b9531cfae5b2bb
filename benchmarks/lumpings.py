"""The vote and refinement in CPU time, beside the last release.

With `--all`, refined labels and gains are compared on more models and levels.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import models
import numpy as np
import released
from measure import describe_machine, least_seconds
from scipy import io, sparse
from scipy.optimize import linear_sum_assignment

import bace_gpu as bg
from bace_gpu._base.files import digest
from bace_gpu._base.settings import Hardware, Rules
from bace_gpu._batch.coarse_grain import run_batch
from bace_gpu._lumpings.refine import refine_member
from bace_gpu._lumpings.voters import consensuses_of
from bace_gpu._trees import levels

LAG, K = 50, 12
VOTERS = {"HP35": 150, "Trp-cage": 10}
VOTE_GOALS = {"HP35": 0.15, "Trp-cage": 4}  # milliseconds for each further replicate
REFINEMENT_GOALS = {"HP35": 1, "Trp-cage": 0.5}  # over the time for the tree
LEVELS = {"HP35": [4, 6, 12, 30, 100], "Trp-cage": [12, 500], "CSN": [12], "ala2": [4, 12]}
MORE_LEVELS = {"HP35": [2, 8, 20, 50], "Trp-cage": [4, 30, 100], "CSN": [3, 6, 30, 100, 1000]}
FIVE_LEVEL_GOALS = {"HP35": 3.5, "Trp-cage": None}  # over a replicate without refinement
N_TIMED = {"HP35": 12, "Trp-cage": 2}  # replicates
warnings.simplefilter("ignore")


def counts_of(name):
    if name == "CSN":
        return sparse.load_npz(models.data_path("csn/counts.npz"))
    if name == "ala2":
        return io.mmread(models.data_path("ala2/tCounts.mtx"))
    return models.hp35() if name == "HP35" else models.trpcage()


def replicates_of(name, count):
    if name == "Trp-cage":
        return bg.bootstrap_counts(models.trpcage(), count, seed=1)
    frames = bg.read_trajectories(models.data_path("hp35/microstates.txt"))
    return bg.bootstrap_trajectories(frames, LAG, count, seed=1)


def use_ensemble(ensemble, ks):
    """What a run with `--states 12` asks of its trees: suggestions, bands and seven votes."""
    members = ensemble._members()
    levels.suggest(trees := [member.tree for member in members])
    levels.bands(trees, np.arange(1, 101), [16, 50, 84])
    return list(consensuses_of(members, ks, threads=1).values())


def time_vote(path, *ks):
    few, ks = bg.load(path), list(map(int, ks))
    many = bg.Ensemble(list(few) * 11)
    use_ensemble(few[:2], ks[:1])
    found = []
    times = least_seconds([lambda e=e: found.append(use_ensemble(e, ks)) for e in (few, many)], 3)
    further = (times[1] - times[0]) / (len(many) - len(few))
    return {"ms": 1e3 * further, "labels": found[0][0].labels.tolist()}


def time_refinement(name):
    small = counts_of("ala2")
    bg.refine(small, bg.coarse_grain(small, backend="cpu"), K)
    counts, trees = counts_of(name), []
    functions = [
        lambda: trees.append(bg.coarse_grain(counts, backend="cpu")),
        lambda: bg.refine(counts, trees[0], K),
    ]
    return least_seconds(functions, 15 if name == "HP35" else 2)


def fingerprint(refined):
    return [digest(refined.labels), refined.gain]


def time_five_levels(name, *ks):
    """The batch of the README's command, without and with its refined levels."""
    replicates, members = replicates_of(name, N_TIMED[name]), []

    def grow(refined):
        members[:] = run_batch(replicates, Rules(), Hardware("cpu", 1), None, None, False, refined)

    run_batch(replicates_of("HP35", 1), Rules(), Hardware("cpu", 1), None, None, False, [K])
    functions = [lambda: grow([]), lambda: grow(list(map(int, ks)))]
    times = least_seconds(functions, 5 if name == "HP35" else 2)
    found = [fingerprint(level) for member in members for level in member.refined.values()]
    return {"ms": [1e3 * seconds / len(replicates) for seconds in times], "levels": found}


def refined_levels(*flags):
    found = {}
    for name, ks in LEVELS.items():
        counts = counts_of(name)
        tree = bg.coarse_grain(counts, backend="cpu")._tree
        for k in sorted(ks + MORE_LEVELS.get(name, []) * ("--all" in flags)):
            found[f"{name} at {k}"] = fingerprint(refine_member(counts, tree, k))
    return found


def share_that_differs(tree, labels, others):
    """Whatever the macrostates' numbers."""
    overlap = np.zeros((K + 1, K + 1))
    np.add.at(overlap, (labels, others), tree._tree.all_weights())
    return max(0, 1 - overlap[linear_sum_assignment(overlap, maximize=True)].sum() / overlap.sum())


def verdict(value, goal):
    return f"{goal} {'met' if value <= goal else 'MISSED'}"


def same(then, now):
    return "the same" if then == now else "DIFFER"


def main():
    describe_machine()
    versions = released.environments()

    def in_both(task, *words):
        return [
            released.call(environment, "lumpings.py", task, *words)
            for environment in versions.values()
        ]

    print("seven votes, suggestions and bands: CPU ms for each further replicate")
    print("model | released | now | goal | population placed otherwise at 12")
    with tempfile.TemporaryDirectory() as folder:
        for name, count in VOTERS.items():
            ensemble = bg.coarse_grain_batch(replicates_of(name, count), backend="cpu")
            ensemble.save(path := Path(folder, "ensemble.npz"))
            ks = [K, *[k for k in ensemble[0].suggest_levels(7) if k != K][:6]]
            then, now = in_both("time_vote", path, *ks)
            differ = f"{share_that_differs(ensemble[0], then['labels'], now['labels']):.3%}"
            goal = verdict(now["ms"], VOTE_GOALS[name])
            print(f"{name} | {then['ms']:.2f} | {now['ms']:.3f} | {goal} | {differ}", flush=True)

    print(f"\nrefinement at {K} states: CPU ms, and over the same version's time for the tree")
    print("model | released | now | released ratio | ratio now | goal")
    for name, goal in REFINEMENT_GOALS.items():
        (old_tree, old), (tree, new) = in_both("time_refinement", name)
        ratios = f"{old / old_tree:.2f} | {new / tree:.2f} | {verdict(new / tree, goal)}"
        print(f"{name} | {1e3 * old:.1f} | {1e3 * new:.1f} | {ratios}", flush=True)

    print("\na replicate without and with its five suggested levels refined: CPU ms")
    print("model | released | now | released ratio | ratio now | goal | labels and gains")
    for name, goal in FIVE_LEVEL_GOALS.items():
        ks = bg.coarse_grain(counts_of(name), backend="cpu").suggest_levels(5)
        then, now = in_both("time_five_levels", name, *ks)
        (old_plain, old), (plain, new) = then["ms"], now["ms"]
        times = f"{old_plain:.1f}, {old:.1f} | {plain:.1f}, {new:.1f}"
        ratios = f"{old / old_plain:.2f} | {new / plain:.2f}"
        goal = verdict(new / plain, goal) if goal else "none"
        print(f"{name} | {times} | {ratios} | {goal} | {same(then['levels'], now['levels'])}")

    print("\nlevel | log evidence gained | labels and gain")
    then, now = in_both("refined_levels", *sys.argv[1:])
    for level, (_, gain) in now.items():
        print(f"{level} | {gain:,.0f} | {same(then[level], now[level])}")


if __name__ == "__main__":
    tasks = {
        task.__name__: task
        for task in (time_vote, time_refinement, time_five_levels, refined_levels)
    }
    if sys.argv[1:] and sys.argv[1] in tasks:
        print(json.dumps(tasks[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
