"""Draws every picture of the manual into docs/pictures, in under a minute.

    python docs/draw_pictures.py [concepts] [contrast] [walkthrough]

The walkthrough's pictures need its data and the extra `structures`; that page says how to get both.
"""

import contextlib
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap
from PIL import Image

import bace_gpu as bg
from bace_gpu._report.figures.style import GREY, macrostate_colour

DOCS = Path(__file__).resolve().parent
PICTURES = DOCS / "pictures"
COLOURS = [macrostate_colour(0), macrostate_colour(1)]
# The molecule of the page on concepts has one coordinate, cut into 11 microstates.
STATES = np.arange(11)
LAG = 5


def run_examples(page):
    """The names that the page's own code defines, so that its pictures show what it computes."""
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S)
    names = {}
    exec("\n".join(blocks), names)
    return names


def keep_png(name):
    """With 256 colours, a plot takes a third of the bytes."""
    Image.open(name).convert("RGB").quantize(256).save(PICTURES / name, optimize=True)


def keep_svg(figure, name):
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(PICTURES / name, metadata={"Date": None})


def walkthrough():
    page = run_examples("walkthrough.md")
    level = page["level"]
    figure, axes = plt.subplot_mosaic(
        "LNN;L01", figsize=(10, 4), width_ratios=(1.7, 1, 1), layout="constrained"
    )
    bg.plot.landscape(level, ax=axes["L"])
    bg.plot.network(level.model, unit="ps", ax=axes["N"])
    axes["1"].sharex(axes["0"])
    axes["1"].sharey(axes["0"])
    for macrostate, frames in enumerate(page["structures"]):
        ax = axes[str(macrostate)]
        page["draw_molecule"](ax, frames[0])
        shape = "helical" if abs(level.feature_means["psi"][macrostate]) < 90 else "extended"
        ax.set_title(f"{macrostate}: {shape}")
    figure.savefig("dipeptide.png")
    for name in "dipeptide.png", "lag.png", "landscape.png", "structures.png":
        keep_png(name)


def contrast():
    run_examples("contrast.md")
    shutil.copy("out/report-populations.svg", PICTURES / "contrast.svg")


def concepts():
    runs = simulate(double_well(STATES))
    counts = bg.count_transitions(runs, LAG).toarray()
    draw_microstates(max(runs, key=np.var), counts)
    draw_bayes_factors(counts)
    draw_tree(counts)
    draw_replicates(runs)
    draw_crispness()


def double_well(x):
    """In kT, with the barrier on microstate 5."""
    return 3 * (((x - 5) / 3.5) ** 2 - 1) ** 2


def step_chances(energies):
    """A step to either neighbour is tried, and accepted by the Metropolis rule."""
    neighbours = abs(STATES[:, None] - STATES) == 1
    chances = 0.5 * neighbours * np.minimum(1, np.exp(energies[:, None] - energies))
    return chances + np.diag(1 - chances.sum(axis=1))


def simulate(energies):
    rng, chances = np.random.default_rng(0), step_chances(energies)
    runs = [[rng.choice([2, 8])] for _ in range(20)]
    for run in runs:
        for _ in range(500):
            run.append(rng.choice(STATES, p=chances[run[-1]]))
    return list(map(np.array, runs))


def panels(n, **options):
    return plt.subplots(1, n, figsize=(6.8, 2.5), layout="constrained", **options)


def draw_microstates(run, counts):
    figure, (energy, path, matrix) = panels(3, width_ratios=(1, 1.3, 1))
    x = np.linspace(-0.5, 10.5, 200)
    energy.plot(x, double_well(x), color=GREY)
    energy.vlines(STATES[1:] - 0.5, 0, 5, color="0.85", zorder=0)
    energy.set(title="The two wells", xlabel="microstate", ylabel="energy (kT)")
    energy.set(xticks=STATES[::2], xlim=(-0.5, 10.5), ylim=(0, 5))
    path.plot(run, color=GREY, linewidth=0.7)
    path.set(title="A run", xlabel="frame", ylabel="microstate")
    matrix.pcolormesh(STATES, STATES, np.log1p(counts), cmap="Greys")
    matrix.set(title="The counts", xlabel="to", ylabel="from", aspect="equal", ylim=(10.5, -0.5))
    matrix.set(xticks=STATES[::5], yticks=STATES[::5])
    keep_svg(figure, "microstates.svg")


def draw_bayes_factors(counts):
    figure, axes = panels(2, sharey=True)
    for ax, pair in zip(axes, [(1, 2), (2, 8)], strict=True):
        rows = counts[list(pair)]
        chances, pooled = rows / rows.sum(axis=1, keepdims=True), rows.sum(axis=0) / rows.sum()
        seen = rows > 0
        score = rows[seen] @ np.log(chances[seen] / np.broadcast_to(pooled, rows.shape)[seen])
        for state, row, shift, grey in zip(pair, chances, (-0.2, 0.2), ("0.2", "0.7"), strict=True):
            ax.bar(STATES + shift, row, 0.4, color=grey, label=f"from {state}")
        ax.set(title=f"log Bayes factor {score:,.0f}", xlabel="microstate one lag later")
        ax.set(xticks=STATES)
        ax.legend(frameon=False, loc="upper center", handlelength=0.8)
    axes[0].set_ylabel("chance")
    keep_svg(figure, "bayes-factors.svg")


def draw_tree(counts):
    figure, ax = panels(1)
    bg.plot.dendrogram(bg.coarse_grain(counts), 2, ax=ax)
    keep_svg(figure, "tree.svg")


def draw_replicates(runs):
    ensemble = bg.coarse_grain_batch(bg.bootstrap_trajectories(runs, LAG, 200, seed=0))
    consensus, shown = ensemble.consensus(2), np.arange(1, 13)
    figure, (votes, confidence) = panels(2)
    labels = [ensemble[number - 1].labels(2) for number in shown]
    votes.pcolormesh(STATES, shown, labels, cmap=ListedColormap(COLOURS), ec="white", lw=0.5)
    votes.set(title="The first 12 replicates", ylabel="replicate", yticks=[1, 4, 8, 12])
    confidence.bar(STATES, consensus.confidence, color=np.take(COLOURS, consensus.labels))
    confidence.set(title="The vote of all 200", ylabel="confidence")
    for ax in votes, confidence:
        ax.set(xlabel="microstate", xticks=STATES)
    keep_svg(figure, "replicates.svg")


def draw_crispness():
    figure, axes = panels(2, sharey=True)
    landscapes = {"A barrier": double_well(STATES), "No barrier": np.zeros(len(STATES))}
    for ax, (name, energies) in zip(axes, landscapes.items(), strict=True):
        weights = np.exp(-energies) / np.exp(-energies).sum()
        chances = step_chances(energies)
        level = bg.analyze(1e5 * weights[:, None] * chances, states=2, regroup=True).levels[0]
        values, vectors = np.linalg.eig(chances)
        slow = vectors[:, np.argsort(values)[-2]]
        slow *= np.sign(slow[-1]) / np.sqrt(weights @ slow**2)
        for macrostate, colour in enumerate(COLOURS):
            own = level.labels == macrostate
            mean = np.average(slow[own], weights=weights[own])
            ax.hlines(mean, STATES[own][0] - 0.5, STATES[own][-1] + 0.5, colour)
            ax.scatter(STATES[own], slow[own], 600 * weights[own], colour)
        ax.set(title=f"{name}: crispness {level.crispness:.2f}", xlabel="microstate", xticks=STATES)
    axes[0].set_ylabel("slowest eigenvector")
    keep_svg(figure, "crispness.svg")


if __name__ == "__main__":
    pages = {draw.__name__: draw for draw in (concepts, contrast, walkthrough)}
    os.environ["BACE_GPU_DATA"] = os.path.abspath(os.environ.get("BACE_GPU_DATA", "."))
    for name in sys.argv[1:] or pages:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            pages[name]()
