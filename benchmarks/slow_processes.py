"""BACE, refined, regrouped and PCCA+ on the real models: which keeps the slow processes?

Each lumps into the leading number of macrostates. "Kept" is the least share of a slow timescale,
on all the data. "VAMP-2" is the score, on one half of the data, of a lumping that was made on the
other half, both ways round. "Scant" is the same after training on a tenth of that half.
"""

import warnings

import models
import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MaximumLikelihoodMSM

import bace_gpu as bg

CASES = [
    ("ala2/Assignments.h5", 1, 4),
    ("ala2/Assignments.h5", 5, 3),
    ("hp35/dihedral_microstates.txt", 10, 3),
    ("hp35/dihedral_microstates.txt", 50, 3),
    ("hp35/microstates.txt", 10, 2),
    ("hp35/microstates.txt", 50, 2),
    ("hp35/microstates.txt", 50, 4),
    ("dipeptide/microstates.npz", 5, 2),
    ("trpcage/counts.npz", None, 2),
]
METHODS = {"BACE": {}, "refined": {"refine": True}, "regrouped": {"regroup": True}, "PCCA+": None}
MOST_FOR_PCCA = 2000  # states; deeptime's is dense


def lumping(counts, k, options):
    if options is not None:
        return bg.analyze(counts, states=k, **options).levels[0].labels
    if counts.shape[0] > MOST_FOR_PCCA:
        return None
    connected = TransitionCountModel(counts.toarray().astype(float)).submodel_largest()
    model, labels = MaximumLikelihoodMSM().fit_fetch(connected), np.full(counts.shape[0], -1)
    labels[connected.state_symbols] = model.pcca(k).assignments
    return labels


def kept(counts, labels, k):
    microstates = bg.analyze(counts, states=1).microstate_timescales[: k - 1]
    projected = bg.macro_model(counts, labels, estimator="hummer-szabo").timescales
    return min(np.pad(projected, (0, k))[: k - 1] / microstates)


def vamp2(counts, labels):
    """The squared singular values of the lumped counts, whitened on both sides, in sum."""
    member = labels[:, None] == np.arange(labels.max() + 1)
    lumped = member.T @ counts @ member
    return (lumped**2 / np.maximum(np.outer(lumped.sum(axis=1), lumped.sum(axis=0)), 1)).sum()


def held_out(runs, lag, n, k, options, share):
    halves = [runs[::2], runs[1::2]] if len(runs) > 1 else np.array_split(runs[0][None], 2, axis=1)
    scores = []
    for train, test in halves, halves[::-1]:
        train = [frames[: int(share * len(frames))] for frames in train]
        labels = lumping(bg.count_transitions(train, lag, n_states=n), k, options)
        scores.append(vamp2(bg.count_transitions(list(test), lag, n_states=n).toarray(), labels))
    return np.mean(scores)


def main():
    warnings.simplefilter("ignore")
    names = ", ".join(METHODS)
    print(f"| data, lag | k | kept: {names} | VAMP-2 | VAMP-2, scant |\n{'|---' * 5}|")
    for name, lag, k in CASES:
        path = models.data_path(name)
        runs = bg.read_trajectories(path) if lag else None
        counts = bg.count_transitions(runs, lag) if lag else bg.read_counts(path)
        lumpings = [lumping(counts, k, options) for options in METHODS.values()]
        cells = [[kept(counts, labels, k) for labels in lumpings if labels is not None]]
        for share in (1, 0.1) if lag else ():
            n = counts.shape[0]
            cells.append([held_out(runs, lag, n, k, how, share) for how in METHODS.values()])
        shown = (", ".join(f"{figure:.2f}" for figure in cell) for cell in cells)
        print(f"| `{name}`, {lag} | {k} | {' | '.join(shown)} |", flush=True)


if __name__ == "__main__":
    main()
