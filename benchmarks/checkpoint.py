"""The CPU time that the checkpoint takes for each HP35 replicate, beside the last release's.

A part is written once a second, so its fixed cost is shared by that second's replicates.
"""

import json
import statistics
import sys
import tempfile
import time
import warnings
from itertools import product
from types import SimpleNamespace

import models
import released
from measure import describe_machine

import bace_gpu as bg
from bace_gpu._base.settings import Hardware, Rules
from bace_gpu._batch.checkpoint import Checkpoint
from bace_gpu._batch.coarse_grain import run_batch

PER_PART = {"two cores": 130, "a GPU or a cluster": 1000}
LEVELS = {"none": [], "one": [12], "five": [2, 7, 14, 6, 10]}

warnings.filterwarnings("ignore", "trim=")


def milliseconds(members, per_part):
    times = []
    with tempfile.TemporaryDirectory() as folder, Checkpoint(folder) as store:
        for part in range(15):
            sources = [SimpleNamespace(index=part * per_part + place) for place in range(per_part)]
            start = time.process_time()
            with store.saving():
                for place, one in enumerate(sources):
                    store.add(one, members[place % len(members)])
            times.append(time.process_time() - start)
    return 1000 * statistics.median(times) / per_part


def measure():
    replicates = bg.bootstrap_counts(models.hp35(), 8, seed=0)
    kinds = {
        name: run_batch(replicates, Rules(), Hardware("cpu"), None, None, False, levels)
        for name, levels in LEVELS.items()
    }
    return {
        pace: {name: milliseconds(kinds[name], size) for name in kinds}
        for pace, size in PER_PART.items()
    }


def main():
    describe_machine()
    environments = released.environments().values()
    then, now = (released.call(one, "checkpoint.py", "measure") for one in environments)
    print("replicates a second | refined levels | released, ms | now, ms")
    for (pace, size), name in product(PER_PART.items(), LEVELS):
        print(f"{size} ({pace}) | {name} | {then[pace][name]:.3f} | {now[pace][name]:.3f}")


if __name__ == "__main__":
    print(json.dumps(measure())) if sys.argv[1:] else main()
