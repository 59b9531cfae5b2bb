"""One model on one core: the whole warm `coarse_grain` call, beside enspara."""

import argparse
import logging
import statistics
from functools import partial

import models
from enspara.msm import bace as enspara
from measure import describe_machine, in_turns, seconds, use_one_core

import bace_gpu as bg

ours = partial(bg.coarse_grain, backend="cpu")


def beside_enspara(name, counts, rounds, repeats):
    dense = counts.toarray().astype(float)
    paper, classic, theirs = [], [], []
    for turn in range(rounds + 1):  # ours both before and after each of enspara's runs
        paper += [seconds(lambda: ours(counts)) for _ in range(repeats)]
        classic.append(seconds(lambda: ours(counts, variant="classic")))
        if turn < rounds:
            theirs.append(seconds(lambda: enspara.bace(dense, 2, n_procs=1)))
    paper, classic, theirs = map(statistics.median, (paper, classic, theirs))
    print(
        f"{name}: enspara {theirs:.4g} s; paper {paper:.3g} s, {theirs / paper:,.0f} times; "
        f"classic {classic:.3g} s, {theirs / classic:,.0f} times",
        flush=True,
    )


def ratio(name, first, second, rounds):
    a, b = in_turns([first, second], rounds)
    print(f"{name}: {a:.3g} s against {b:.3g} s, {a / b:.2f} times", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trpcage", action="store_true", help="enspara needs 6 to 20 minutes")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    describe_machine()
    use_one_core()
    hp35, trpcage, synthetic = models.hp35(), models.trpcage(), models.synthetic(2000)
    ours(hp35, variant="classic")
    bg.refine(hp35, ours(hp35), 12)

    beside_enspara("HP35", hp35, rounds=7, repeats=10)
    beside_enspara(f"synthetic, {synthetic.nnz / 2000:.0f} a row", synthetic, rounds=2, repeats=10)
    for name, counts, rounds in ("HP35", hp35, 41), ("Trp-cage", trpcage, 5):
        ratio(f"{name} / 50", partial(ours, counts / 50), partial(ours, counts), rounds)
    ratio(
        "a hub of 4,000 tied leaves against 2,000",
        *(partial(ours, models.hub(n)) for n in (4000, 2000)),
        rounds=1,
    )
    sizes = (partial(ours, models.synthetic(n)) for n in (100_000, 10_000))
    ratio("100,000 states against 10,000", *sizes, rounds=7)
    refine = partial(bg.refine, trpcage, ours(trpcage), 500)
    ratio("refining Trp-cage at 500 against its tree", refine, partial(ours, trpcage), rounds=3)
    if arguments.trpcage:
        beside_enspara("Trp-cage", trpcage, rounds=1, repeats=15)


if __name__ == "__main__":
    main()
