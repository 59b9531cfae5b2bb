"""The vote and refinement in CPU time, beside the first release.

With `--all`, the evidence that refinement gains is compared on more models and levels.
"""

import json
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import models
import numpy as np
import released
from measure import describe_machine, least_seconds
from scipy import io, sparse
from scipy.optimize import linear_sum_assignment

import bace_gpu as bg

LAG, K = 50, 12
VOTERS = {"HP35": 150, "Trp-cage": 10}
VOTE_GOALS = {"HP35": 0.15, "Trp-cage": 4}  # milliseconds for each further replicate
REFINEMENT_GOALS = {"HP35": 1, "Trp-cage": 0.5}  # over the time for the tree
LEVELS = {"HP35": [4, 6, 12, 30, 100], "Trp-cage": [12, 500], "CSN": [12], "ala2": [4, 12]}
MORE_LEVELS = {"HP35": [2, 8, 20, 50], "Trp-cage": [4, 30, 100], "CSN": [3, 6, 30, 100, 1000]}
N_REFINED = 20  # replicates of HP35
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


def use_ensemble(ensemble, ks, version):
    """What a run with `--states 12` asks of its trees: suggestions, bands and seven votes."""
    shown, percentiles = np.arange(1, 101), [16, 50, 84]
    if version == "released":
        from bace_gpu import _charts

        ensemble._best_levels()
        for rows, percentile in product(_charts._curves(ensemble, shown), percentiles):
            _charts._percentile(rows, percentile)
        return [ensemble.consensus(k) for k in ks]
    from bace_gpu._lumpings.voters import consensuses_of
    from bace_gpu._trees import levels

    members = ensemble._members()
    levels.suggest(trees := [member.tree for member in members])
    levels.bands(trees, shown, percentiles)
    return list(consensuses_of(members, ks, threads=1).values())


def time_vote(version, path, *ks):
    few, ks = bg.load(path), list(map(int, ks))
    factor, rounds = (3, 1) if version == "released" else (11, 3)
    many = bg.Ensemble(list(few) * factor)
    use_ensemble(few[:2], ks[:1], version)
    found = []
    times = least_seconds(
        [lambda e=e: found.append(use_ensemble(e, ks, version)) for e in (few, many)], rounds
    )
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


def gains(*flags):
    found = {}
    for name, ks in LEVELS.items():
        counts = counts_of(name)
        tree = bg.coarse_grain(counts, backend="cpu")
        for k in sorted(ks + MORE_LEVELS.get(name, []) * ("--all" in flags)):
            refined = bg.log_evidence(counts, bg.refine(counts, tree, k))
            found[f"{name} at {k}"] = refined - tree.log_evidence[-k]
    replicates = replicates_of("HP35", N_REFINED)
    consensus = bg.coarse_grain_batch(replicates, backend="cpu").consensus(K, refine_on=replicates)
    return found | {
        f"mean of {N_REFINED} HP35 replicates at {K}": consensus.refinement_gains.mean()
    }


def share_that_differs(tree, labels, others):
    """Whatever the macrostates' numbers."""
    overlap = np.zeros((K + 1, K + 1))
    np.add.at(overlap, (labels, others), tree._tree.all_weights())
    return max(0, 1 - overlap[linear_sum_assignment(overlap, maximize=True)].sum() / overlap.sum())


def verdict(value, goal):
    return f"{goal} {'met' if value <= goal else 'MISSED'}"


def main():
    describe_machine()
    versions = released.environments()

    def in_both(task, *words):
        return [
            released.call(environment, "lumpings.py", task, *(w or version for w in words))
            for version, environment in versions.items()
        ]

    print("seven votes, suggestions and bands: CPU ms for each further replicate")
    print("model | released | now | goal | population placed otherwise at 12")
    with tempfile.TemporaryDirectory() as folder:
        for name, count in VOTERS.items():
            ensemble = bg.coarse_grain_batch(replicates_of(name, count), backend="cpu")
            ensemble.save(path := Path(folder, "ensemble.npz"))
            ks = [K, *[k for k in ensemble[0].suggest_levels(7) if k != K][:6]]
            then, now = in_both("time_vote", None, path, *ks)
            differ = f"{share_that_differs(ensemble[0], then['labels'], now['labels']):.3%}"
            goal = verdict(now["ms"], VOTE_GOALS[name])
            print(f"{name} | {then['ms']:.2f} | {now['ms']:.3f} | {goal} | {differ}", flush=True)

    print(f"\nrefinement at {K} states: CPU ms, and over the same version's time for the tree")
    print("model | released | now | released ratio | ratio now | goal")
    for name, goal in REFINEMENT_GOALS.items():
        (old_tree, old), (tree, new) = in_both("time_refinement", name)
        ratios = f"{old / old_tree:.2f} | {new / tree:.2f} | {verdict(new / tree, goal)}"
        print(f"{name} | {1e3 * old:.1f} | {1e3 * new:.1f} | {ratios}", flush=True)

    print("\nlog evidence gained\nlevel | released | now | change")
    then, now = in_both("gains", *sys.argv[1:])
    for level, gain in then.items():
        print(f"{level} | {gain:,.0f} | {now[level]:,.0f} | {round(now[level] - gain):+,}")


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (time_vote, time_refinement, gains)}
    if sys.argv[1:] and sys.argv[1] in tasks:
        print(json.dumps(tasks[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
