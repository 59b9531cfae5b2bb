"""A user's program against version 0.2, which uses every name and flag that it added.

`stored/0.2/results.json` is what that release made of it. Neither may change.
"""

import json
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bace_gpu as bg

from .program import STORED as ALL_STORED
from .program import WALK, command, fields, of_consensus, of_model, of_tree, plain

STORED = ALL_STORED / "0.2"
FINISHED = "run walk.npy --lag 2 --bootstrap 30 --seed 1 --states 3 4 --refine --assignments"
HALF_FINISHED = "run walk.npy --lag 2 --bootstrap 10 --states 3 --refine"
COMMANDS = {
    "finished": f"{FINISHED} --frame-time 0.5ns",
    "suggested": "run walk.npy --lag 1 --estimator symmetrized",
    "joined": "run joined.npy --lag 2 --lengths lengths.txt --states 3 --estimator mle",
    "runs": "run runs.csv --lag 1 --column state --run-column run --states 3",
    "window": "run flipped.npy --transpose --window 2 --bootstrap 20 --seed 2 --states 3",
    "edges": "run edges.txt --layout edges --states 2",
}


def of_level(level):
    names = "k labels lumping sizes sure_share refined refinement_gain populations estimator"
    bounds = "populations timescales transition_matrix free_energies mfpt n_used n_left_out"
    frame = "macrostate file trajectory frame microstate"
    return fields(level, f"{names} timescales_kept doubts") | {
        "consensus": level.consensus and of_consensus(level.consensus),
        "model": of_model(level.model) | fields(level.model, "free_energies mfpt lag projection"),
        "intervals": level.intervals and fields(level.intervals, bounds),
        "frames": [fields(one, frame) for one in level.frames],
        "unpacked frames": [(a, b, c, d, e) for a, b, c, d, e in level.frames],
    }


def of_timescales(result):
    return fields(result, "lags lag_times timescales interval unit lag converged verdict")


def of_ck_test(result):
    names = "lags lag_times predicted observed predicted_interval observed_interval unit"
    return fields(result, f"{names} passed verdict")


def analysis():
    options = {"bootstrap": 25, "seed": 4, "block_length": 100, "refine": True, "threads": 1}
    return bg.analyze(list(np.load(WALK)), lag=2, states=[3, 5], frame_time="2 ps", **options)


def library():
    dtrajs, result = np.load(WALK), analysis()
    result.save("saved", force=True)
    counts, labels = bg.count_transitions(dtrajs, 2), result.levels[0].labels
    timescales = bg.implied_timescales(
        dtrajs, [1, 2, 4], lag=2, n_timescales=2, bootstrap=50, seed=1, frame_time="1 ns"
    )
    test = bg.ck_test(
        dtrajs, labels, 2, steps=[1, 3], estimator="mle", bootstrap=50, seed=1, block_length=200
    )
    axes = Figure().subplots(4)
    drawn = [
        bg.plot.network(result.levels[0].model, ax=axes[0]),
        bg.plot.implied_timescales(timescales, ax=axes[1]),
        bg.plot.ck_test(test, ax=axes[2]),
        bg.plot.membership(result.levels[0].consensus, populations=counts.sum(axis=1), ax=axes[3]),
    ]
    batch = bg.analyze([bg.count_transitions(half, 2) for half in np.split(dtrajs, 2)], states=3)
    return {
        "analysis": fields(result, "metastable microstate_timescales warnings summary"),
        "tree": of_tree(result.tree),
        "ensemble": list(map(of_tree, result.ensemble[:3])),
        "levels": list(map(of_level, result.levels)),
        "its tests": [of_timescales(result.implied_timescales), of_ck_test(result.ck_test)],
        "saved": sorted(path.name for path in Path("saved").iterdir()),
        "leading level": of_level(bg.analyze(counts, window=2).levels[0]),
        "batch": [batch.tree, len(batch.ensemble), of_level(batch.levels[0])],
        "implied timescales": of_timescales(timescales),
        "ck test": of_ck_test(test),
        "projection": of_model(bg.macro_model(counts, labels, lag=2, estimator="hummer-szabo")),
        "window": bg.bootstrap_counts(counts, 2, seed=1, window=2)[1],
        "plots": [ours is given for ours, given in zip(drawn, axes, strict=True)],
        "class": isinstance(result, bg.Analysis),
    }


def write_inputs():
    dtrajs = np.load(WALK)
    np.save("walk.npy", dtrajs)
    np.save("joined.npy", dtrajs.ravel())
    np.savetxt("lengths.txt", list(map(len, dtrajs)), "%d")
    lines = (f"r{run},{state}\n" for run, frames in enumerate(dtrajs) for state in frames)
    Path("runs.csv").write_text("run,state\n" + "".join(lines))
    counts = bg.count_transitions(dtrajs, 2)
    np.save("flipped.npy", counts.toarray().T)
    np.savetxt("edges.txt", np.column_stack([*counts.nonzero(), counts.data]), "%d")


def run(name):
    """The status, the tables by column, and the summary."""
    status, tables = command(COMMANDS[name], name), {}
    for path in Path(name).iterdir():
        if path.suffix == ".dat":
            tables[path.name] = np.loadtxt(path)
        elif path.suffix == ".csv":
            table = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
            tables[path.name] = {column: table[column] for column in table.dtype.names}
        elif path.name.startswith("assignments"):
            tables[path.name] = np.load(path)["arr_1"][:30]
    summary = json.loads(Path(name, "summary.json").read_text())
    return {"status": status, "tables": tables, "summary": summary}


def results():
    """Writes into the current folder."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        write_inputs()
        return plain({"library": library(), "commands": {name: run(name) for name in COMMANDS}})
