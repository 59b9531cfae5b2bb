"""A user's program against the first release, which uses every public name and flag.

`stored/results.json` is what that release made of it. Neither may change.
"""

import contextlib
import io
import json
import sys
import warnings
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bace_gpu as bg
from bace_gpu.compat import bace

STORED = Path(__file__).parent / "stored"
WALK = STORED / "walk.npy"  # 24 trajectories in three basins of four states, numbered from 1


def plain(value):
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def fields(result, names):
    return {name: getattr(result, name) for name in names.split()}


def of_tree(tree):
    names = "merges log_bayes_factors n_macrostates log_evidence kept n_states backend variant"
    return fields(tree, names)


def of_consensus(consensus):
    return fields(consensus, "labels confidence membership stability n_used refinement_gains")


def of_model(model):
    return fields(model, "counts transition_matrix populations timescales active estimator")


def library():
    dtrajs = bg.read_trajectories(
        [WALK], dataset=None, layout="rows", column=None, decimal=None, allow_pickle=False
    )
    counts = bg.count_transitions(dtrajs, 2, n_states=14)
    np.savetxt("counts.txt", counts.toarray())
    tree = bg.coarse_grain(counts, backend="cpu", variant="paper", trim="connected")
    labels = tree.labels(3)
    blocks = bg.bootstrap_trajectories(dtrajs, 2, 6, seed=5, block_length=100, n_states=14)
    ensemble = bg.coarse_grain_batch(
        blocks,
        backend="cpu",
        variant="paper",
        trim="ergodic",
        min_states=2,
        max_bayes_factor=None,
        threads=2,
        devices=None,
        client=None,
        checkpoint="parts",
        progress=False,
    )
    consensus = ensemble.consensus(5)
    tree.save("tree.npz")
    ensemble.save("ensemble.npz")
    axes = Figure().subplots(3)
    drawn = [
        bg.plot.levels(tree, ensemble, mark=[3], max_states=10, ax=axes[0]),
        bg.plot.dendrogram(tree, 3, leaves=8, ax=axes[1]),
        bg.plot.membership(consensus, ax=axes[2]),
    ]
    factors, lumpings = bace(counts.toarray(), 3, chunk_size=10, n_procs=1)
    methods = "approximate", "dirichlet", "reversible"
    return {
        "counts": bg.read_counts(
            "counts.txt", dataset=None, decimal=".", header=False, allow_pickle=False
        ),
        "tree": of_tree(bg.load("tree.npz")),
        "stopped": of_tree(bg.coarse_grain(counts, backend="numpy", max_bayes_factor=1e4)),
        "classic": of_tree(bg.coarse_grain(counts, variant="classic", trim="none", min_states=2)),
        "labels": labels,
        "levels": tree.suggest_levels(count=3, max_states=6),
        "linkage": tree.to_linkage(monotonic=True),
        "replicates": [blocks.seed, len(blocks[1:]), blocks[1:][2]],
        "ensemble": [ensemble.seed, ensemble.backend, *map(of_tree, bg.load("ensemble.npz"))],
        "consensus": of_consensus(consensus),
        "refined consensus": of_consensus(ensemble.consensus(3, refine_on=blocks, threads=1)),
        "coassignment": bg.Ensemble(list(ensemble)).coassignment(4),
        "ensemble levels": ensemble.suggest_levels(),
        "refined": bg.refine(counts, tree, 3),
        "evidence": [bg.log_evidence(counts, labels, m, start=1) for m in methods],
        "compared": bg.compare(counts, labels, tree.labels(4), "reversible", start=1),
        "models": [
            of_model(bg.macro_model(counts, labels, lag=2)),
            of_model(bg.macro_model(counts, labels, estimator="symmetrized")),
        ],
        "assigned": bg.assign(dtrajs, labels)[3][:20],
        "plots": [ours is given for ours, given in zip(drawn, axes, strict=True)],
        "compat": [factors, lumpings[3]],
        "classes": [
            isinstance(tree, bg.Hierarchy),
            isinstance(blocks, bg.Replicates),
            isinstance(consensus, bg.Consensus),
            isinstance(bg.macro_model(counts, labels), bg.MacroModel),
            issubclass(bg.InputError, ValueError),
            issubclass(bg.BackendError, RuntimeError),
        ],
    }


def replicates():
    """Whole trajectories, blocks, small counts, large counts and fractional counts."""
    dtrajs = np.load(WALK)
    counts = bg.count_transitions(dtrajs, 1)
    return {
        "trajectories": list(bg.bootstrap_trajectories(dtrajs, 3, 2, seed=1)),
        "blocks": list(bg.bootstrap_trajectories(dtrajs[:4], 3, 2, seed=2**70)),
        "small counts": list(bg.bootstrap_counts(np.minimum(counts.toarray(), 60), 2, seed=3)),
        "large counts": list(bg.bootstrap_counts(counts, 2, seed=4)),
        "fractions": list(bg.bootstrap_counts(counts / 7, 2, 5)),
    }


COMMANDS = {
    "trajectories": f"run {WALK} --lag 2 --bootstrap 8 --seed 1 --block-length 100 --states 3 5 "
    "--layout rows --backend cpu --threads 1 --trim ergodic --variant paper --min-states 2",
    "refined": f"run {WALK} --lag 2 --bootstrap 4 --seed 1 --states 3 --refine --force",
    "one column": f"run {WALK} --lag 1 --column 5 --states 2 --trim none --allow-pickle",
    "counts": "run named.npz --dataset C --states 3 --variant classic --max-bayes-factor 1e300",
    "batch": "run counts.csv counts.csv --decimal , --no-header --states 3 --backend numpy",
    "header": "run numbered.txt --header --states 3 --bootstrap 3 --seed 0",
    "demo": "demo --bootstrap 2 --seed 1 --states 5",
}
# Flags that need a device or a cluster to succeed, and so are only shown to be understood.
REFUSED = {
    "devices": "run numbered.txt --header --devices 99 --backend cuda",
    "scheduler": "run missing.txt --scheduler tcp://127.0.0.1:1",
}


def command(words, folder):
    """The exit status, from the function behind the installed script."""
    (script,) = entry_points(group="console_scripts", name="bace-gpu")
    main = sys.modules[script.load().__module__].main
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return main([*words.split(), "-o" if folder != "demo" else "--output", folder])


def write_inputs():
    counts = bg.count_transitions(np.load(WALK), 2).toarray()[1:, 1:]
    np.savez("named.npz", C=counts, D=counts.T)
    rows = (";".join(f"{count},0" for count in row) for row in counts)
    Path("counts.csv").write_text("\n".join(rows))
    numbered = np.pad(counts, (1, 0))
    numbered[0] = numbered[:, 0] = np.arange(13)
    np.savetxt("numbered.txt", numbered, "%d")


def run(name, more=""):
    """The status, the names of the files, their tables and the summary."""
    status = command(f"{COMMANDS[name]} {more}", name)
    files = sorted(Path(name).iterdir())
    tables = {
        path.name: np.loadtxt(path, delimiter=",", skiprows=1)
        if path.suffix == ".csv"
        else np.loadtxt(path)
        for path in files
        if path.suffix == ".dat" or path.name.startswith("consensus")
    }
    summary = json.loads(Path(name, "summary.json").read_text())
    summary["settings"]["inputs"] = [Path(p).name for p in summary["settings"]["inputs"]]
    return {
        "status": status,
        "files": [p.name for p in files],
        "tables": tables,
        "summary": summary,
    }


def results():
    """Writes into the current folder."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        write_inputs()
        found = {"library": library(), "replicates": replicates()}
        found["commands"] = {name: run(name) for name in COMMANDS}
        found["refused"] = {name: command(words, name) for name, words in REFUSED.items()}
    return plain(found)
