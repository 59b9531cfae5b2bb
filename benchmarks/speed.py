"""One model on one core: the CPU time of the whole warm `coarse_grain` call.

By default beside the last release, in turns with it. The flags add the other comparisons.
"""

import argparse
import json
import logging
import statistics
import subprocess
import sys
import zlib
from contextlib import ExitStack
from functools import cache, partial

import models
import numpy as np
import released
from measure import cpu_seconds, describe_machine, in_turns, use_one_core

import bace_gpu as bg

ours = partial(bg.coarse_grain, backend="cpu")


def hp35_replicates():
    frames = np.loadtxt(models.data_path("hp35/microstates.txt"), dtype=int)
    return list(bg.bootstrap_trajectories([frames], 50, 10, seed=1))


def walk_counts(n_runs, lag):
    return bg.count_transitions(list(models.walk(n_runs)), lag)


def full_rows(draw):
    return draw(np.random.default_rng(0), (1000, 1000))


SPARSE = {
    "2,000 states in a cube": lambda: [models.synthetic(2000, seed=7)],
    "2,000 states in a plane": lambda: [models.plane(2000)],
    "2,000 states in basins": lambda: [models.basins(2000)],
    "2,000 states linked at random": lambda: [models.scattered(2000)],
}
WALKS = {
    "the walk at lag 5": lambda: [walk_counts(500, 5)],
    "the walk at lag 25": lambda: [walk_counts(500, 25)],
    "the walk of 20 million frames at lag 5": lambda: [walk_counts(5000, 5)],
}
# For each row: its models, and the number of turns.
ROWS = {
    "ten replicates of HP35": (hp35_replicates, 9),
    "Trp-cage": (lambda: [models.trpcage()], 5),
    **{name: (make, 1 if "million" in name else 3) for name, make in WALKS.items()},
    **{name: (make, 15) for name, make in SPARSE.items()},
    "1,000 full rows, uniform": (lambda: [full_rows(lambda rng, n: rng.integers(1, 100, n))], 1),
    "1,000 full rows, Poisson": (lambda: [full_rows(lambda rng, n: rng.poisson(20, n))], 1),
    "1,000 states, 1/n added": (lambda: [models.synthetic(1000).toarray() + 1e-3], 3),
    "1,000 states, 1 added": (lambda: [models.synthetic(1000).toarray() + 1], 3),
    "a star of 800, classic rules": (lambda: [models.star(800)], 1),
}


def serve():
    """For each row's name that comes in, answer with its time and a checksum of its trees."""
    batch_of = cache(lambda name: ROWS[name][0]())
    for line in sys.stdin:
        name, trees = line.strip(), []
        solve = partial(ours, variant="classic" if "classic" in name else "paper")
        batch = batch_of(name)
        solve(models.star(30))
        time = cpu_seconds(partial(trees.extend, map(solve, batch)))
        made = b"".join(tree.merges.tobytes() + tree.log_bayes_factors.tobytes() for tree in trees)
        print(json.dumps([time, zlib.crc32(made)]), flush=True)


def beside_the_release(names):
    def ask(server, name):
        print(name, file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    def in_trees(then, now, unit_then, unit_now):
        return (
            f"; in Trp-cage trees, released {then / unit_then:.1f}, now {now / unit_now:.1f}, "
            f"or {now / unit_then:.1f} of the release's"
        )

    medians = {}
    command = [sys.executable, "-W", "ignore", __file__, "--serve"]
    start = partial(subprocess.Popen, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with ExitStack() as stack:
        environments = released.environments().values()
        servers = [stack.enter_context(start(env=env, text=True)) for env in environments]
        for name in names:
            _, turns = ROWS[name]
            answers = np.array([[ask(server, name) for server in servers] for _ in range(turns)])
            times, checksums = answers[..., 0], answers[..., 1]
            then, now = medians[name] = np.median(times, axis=0)
            print(
                f"{name}: released {then:.3g} s, now {now:.3g} s, "
                f"{np.median(times[:, 0] / times[:, 1]):.2f} times faster"
                + (in_trees(then, now, *medians["Trp-cage"]) if name in WALKS else "")
                + ("" if len(np.unique(checksums)) == 1 else "; THE TREES DIFFER"),
                flush=True,
            )


def beside_enspara(name, counts, rounds, repeats, goal=None):
    from enspara.msm import bace as enspara

    dense = counts.toarray().astype(float)
    paper, classic, theirs = [], [], []
    for turn in range(rounds + 1):  # ours both before and after each of enspara's runs
        paper += [cpu_seconds(lambda: ours(counts)) for _ in range(repeats)]
        classic.append(cpu_seconds(lambda: ours(counts, variant="classic")))
        if turn < rounds:
            theirs.append(cpu_seconds(lambda: enspara.bace(dense, 2, n_procs=1)))
    paper, classic, theirs = map(statistics.median, (paper, classic, theirs))
    print(
        f"{name}: enspara {theirs:.4g} s; paper {paper:.3g} s, {theirs / paper:,.0f} times"
        + (f" (goal {goal})" if goal else "")
        + f"; classic {classic:.3g} s, {theirs / classic:,.0f} times",
        flush=True,
    )


def ratio(name, first, second, rounds):
    a, b = in_turns([first, second], rounds)
    print(f"{name}: {a:.3g} s against {b:.3g} s, {a / b:.2f} times", flush=True)


def scaling():
    for name, counts, rounds in ("HP35", models.hp35(), 41), ("Trp-cage", models.trpcage(), 5):
        ratio(f"{name} / 50", partial(ours, counts / 50), partial(ours, counts), rounds)
    hubs = (partial(ours, models.hub(n)) for n in (4000, 2000))
    ratio("a hub of 4,000 tied leaves against 2,000", *hubs, rounds=1)
    stars = (partial(ours, models.star(n), variant="classic") for n in (3000, 1500))
    ratio("a star of 3,000 against 1,500, classic rules", *stars, rounds=1)
    bare = models.synthetic(1000)
    with_prior = partial(ours, bare.toarray() + 1e-3)
    ratio("1,000 states with 1/n added against without", with_prior, partial(ours, bare), rounds=5)
    sizes = (partial(ours, models.synthetic(n)) for n in (100_000, 10_000))
    ratio("100,000 states against 10,000", *sizes, rounds=3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    flag = partial(parser.add_argument, action="store_true")
    parser.add_argument("--only", default="", help="the rows whose names hold this text")
    flag("--scaling", help="sizes, hubs, fractional counts and priors, in about a minute")
    flag("--enspara", help="HP35 and the models of 2,000 states, in about three minutes")
    flag("--trpcage", help="Trp-cage beside enspara, which needs 6 to 20 minutes")
    flag("--walk", help="the walk at lag 5 beside enspara, which needs 20 minutes or more")
    flag("--serve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve()
    logging.disable(logging.INFO)
    describe_machine()
    use_one_core()
    if not (arguments.scaling or arguments.enspara or arguments.trpcage or arguments.walk):
        names = {name for name in ROWS if arguments.only in name}
        names |= {"Trp-cage"} if names & WALKS.keys() else set()
        return beside_the_release([name for name in ROWS if name in names])

    for variant in "paper", "classic":
        ours(models.star(30), variant=variant)
    if arguments.scaling:
        scaling()
    if arguments.enspara:
        if arguments.only in "HP35":
            beside_enspara("HP35", models.hp35(), rounds=7, repeats=10)
        for name, make in SPARSE.items():
            if arguments.only in name:
                beside_enspara(name, *make(), rounds=1, repeats=10, goal=400)
    if arguments.trpcage:
        beside_enspara("Trp-cage", models.trpcage(), rounds=1, repeats=15)
    if arguments.walk:
        beside_enspara("the walk at lag 5", walk_counts(500, 5), rounds=1, repeats=5)


if __name__ == "__main__":
    main()
