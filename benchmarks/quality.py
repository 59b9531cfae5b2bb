"""Five lumpings of HP35 into 12 macrostates, in the spirit of the paper's table."""

import warnings

import models
import numpy as np
from deeptime.markov.msm import MaximumLikelihoodMSM

import bace_gpu as bg

LAG, K, REPLICATES = 50, 12, 100
warnings.filterwarnings("ignore", "trim=")


def count(frames, n):
    return bg.count_transitions(frames, LAG, n_states=n)


def lumpings(frames, n):
    counts = count(frames, n)
    tree = bg.coarse_grain(counts)
    replicates = bg.bootstrap_trajectories(frames, LAG, REPLICATES, seed=0, n_states=n)
    ensemble = bg.coarse_grain_batch(replicates, backend="cpu")
    model = MaximumLikelihoodMSM(lagtime=LAG).fit_fetch(frames.astype(np.int32))
    pcca = np.full(n, -1)
    pcca[model.count_model.state_symbols] = model.pcca(K).assignments
    return {
        "BACE": tree.labels(K),
        "BACE, refined": bg.refine(counts, tree, K),
        "consensus": ensemble.consensus(K).labels,
        "consensus, refined": ensemble.consensus(K, refine_on=replicates).labels,
        "PCCA+": pcca,
        "MPP (saw all the data)": np.loadtxt(models.data_path("hp35/mpp12.txt"), int),
    }


def held_out(train, test, labels):
    """The log likelihood of `test` under the posterior mean of the Dirichlet form on `train`."""
    member = labels[:, None] == np.unique(labels)
    lumped = member.T @ train @ member + 1 / member.shape[1]
    weights = train.sum(axis=1) + 1
    within = weights / (member @ (weights @ member))
    between = member @ (lumped / lumped.sum(axis=1, keepdims=True)) @ member.T
    return (test * np.log(between * within)).sum()


def main():
    frames = bg.read_trajectories(models.data_path("hp35/microstates.txt"))[0] - 1
    n, halves = frames.max() + 1, np.array_split(frames, 2)
    counts, whole = count(frames, n), lumpings(frames, n)
    likelihood = dict.fromkeys(whole, 0.0)
    for train, test in halves, halves[::-1]:
        trained = lumpings(train, n)
        known = np.all([labels >= 0 for labels in trained.values()], axis=0)  # to all methods
        matrices = [count(half, n).toarray()[np.ix_(known, known)] for half in (train, test)]
        for name, labels in trained.items():
            likelihood[name] += held_out(*matrices, labels[known])

    print(
        "lumping | states | log10 evidence over BACE's: approximate, reversible | held-out | "
        "slowest"
    )
    for name, labels in whole.items():
        factors = [
            bg.compare(counts, labels, whole["BACE"], m) for m in ("approximate", "reversible")
        ]
        slowest = bg.macro_model(
            counts, np.unique(labels, return_inverse=True)[1], lag=LAG
        ).timescales[0]
        print(
            f"{name} | {len(set(labels))} | {factors[0]:+,.0f} | {factors[1]:+,.0f} | "
            f"{(likelihood[name] - likelihood['BACE']) / np.log(10):+,.0f} | {slowest:,.0f}"
        )
    print(
        f"microstates' slowest: {bg.macro_model(counts, np.arange(n), lag=LAG).timescales[0]:,.0f}"
    )


if __name__ == "__main__":
    main()
