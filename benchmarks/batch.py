"""A bootstrap batch: the share that is not the engine's, and the gain from a second thread."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import models
from measure import describe_machine, in_turns, seconds

import bace_gpu as bg
from bace_gpu._engines.cpu import paper

warnings.filterwarnings("ignore", "trim=")


def run(replicates, threads=1):
    bg.coarse_grain_batch(replicates, backend="cpu", threads=threads, progress=False)


def share_outside_the_engine(replicates):
    solve, inside = paper.solve, []

    def timed(*arguments):
        results = []
        inside.append(seconds(lambda: results.append(solve(*arguments))))
        return results[0]

    paper.solve = timed
    total = seconds(partial(run, replicates))
    paper.solve = solve
    return 1 - sum(inside) / total


def main():
    describe_machine()
    dtrajs = bg.read_trajectories(models.data_path("hp35/microstates.txt"))
    batches = {
        "HP35 trajectories": bg.bootstrap_trajectories(dtrajs, 50, 200, seed=0),
        "HP35 counts": bg.bootstrap_counts(models.hp35(), 200, seed=0),
        "Trp-cage counts": bg.bootstrap_counts(models.trpcage(), 8, seed=0),
    }
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for name, replicates in batches.items():

            def in_processes(replicates=replicates):
                list(pool.map(run, [replicates[::2], replicates[1::2]]))

            run(replicates[:1])
            in_processes()
            ways = [partial(run, replicates), partial(run, replicates, 2), in_processes]
            one, two, apart = in_turns(ways, rounds=5)
            print(
                f"{name}: {share_outside_the_engine(replicates):.1%} outside the engine; "
                f"{len(replicates) / one:.3g} models a second on one thread; two threads "
                f"{one / two:.2f} times that, two processes {one / apart:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
