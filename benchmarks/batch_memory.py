"""What a batch of Trp-cage holds and writes for each replicate, beside the last release.

Two replicates are grown and refined. Copies of them then go through the checkpoint, the saved
ensemble and the vote, and the slope between two batch sizes gives the figures.
"""

import copy
import itertools
import json
import pickle
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import models
import released
from measure import describe_machine

import bace_gpu as bg
from bace_gpu._base.settings import Hardware, Rules
from bace_gpu._batch import checkpoint, coarse_grain
from bace_gpu._batch.checkpoint import Checkpoint
from bace_gpu._lumpings.voters import consensuses_of
from bace_gpu._trees.hierarchy import as_hierarchy

SIZES, FULL_SIZE, LEVELS = (300, 600), 10_000, [3, 2, 4, 6, 11]
warnings.simplefilter("ignore")


def batch(size, store=None):
    replicates = bg.bootstrap_counts(models.trpcage(), size, seed=1)
    return coarse_grain.run_batch(replicates, Rules(), Hardware("cpu"), None, store, False, LEVELS)


def grow(path):
    members = batch(2)
    consensuses_of(members, LEVELS, refine_at=LEVELS)  # so that the measured runs compile nothing
    Path(path).write_bytes(pickle.dumps(members))


def measure(path, size):
    originals = itertools.cycle(pickle.loads(Path(path).read_bytes()))

    def copies(sources, *_, **__):
        for source in sources:
            time.sleep(0.005)
            yield source, copy.deepcopy(next(originals))

    # As in a real run, a part then holds few replicates, however large the batch is.
    checkpoint._SECONDS_PER_PART = 0.1

    with tempfile.TemporaryDirectory() as folder, Checkpoint(folder) as store:
        with patch.object(coarse_grain, "grow_trees", copies):
            members = batch(int(size), store)
        saved = Path(folder, "ensemble.npz")
        bg.Ensemble(as_hierarchy(member.tree) for member in members).save(saved)
        consensuses_of(members, LEVELS, refine_at=LEVELS, threads=2)
        arrays = (array for member in members for array in member.tree)
        return {
            "the trees in memory": sum(getattr(array, "nbytes", 0) for array in arrays),
            "their refined labels": sum(
                level.labels.nbytes for member in members for level in member.refined.values()
            ),
            "peak memory": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
            "ensemble.npz": saved.stat().st_size,
            "the checkpoint": sum(part.stat().st_size for part in store.parts()),
        }


def slopes(environment):
    with tempfile.TemporaryDirectory() as folder:
        released.call(environment, "batch_memory.py", "grow", path := Path(folder, "members"))
        few, many = (
            released.call(environment, "batch_memory.py", "measure", path, size) for size in SIZES
        )
    return {name: (many[name] - few[name]) / (SIZES[1] - SIZES[0]) for name in few}


def main():
    describe_machine()
    then, now = map(slopes, released.environments().values())
    print(f"GB for {FULL_SIZE:,} replicates with five refined levels, from the sizes {SIZES}")
    print("what | released | now")
    for name in now:
        print(f"{name} | {then[name] * FULL_SIZE / 1e9:.2f} | {now[name] * FULL_SIZE / 1e9:.2f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps({"grow": grow, "measure": measure}[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
