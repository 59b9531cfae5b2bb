"""The CPU time that the checkpoint takes for each HP35 replicate, beside the first release's.

A part is written once a second, so its fixed cost is shared by that second's replicates.
"""

import json
import statistics
import sys
import tempfile
import time
import warnings

import models
import released
from measure import describe_machine

import bace_gpu as bg

GOAL_MS = 0.03
PER_PART = {"two cores": 130, "a GPU or a cluster": 1000}
LEVEL = 12

warnings.filterwarnings("ignore", "trim=")


def milliseconds(checkpoint, job, members, per_part):
    times = []
    with tempfile.TemporaryDirectory() as folder, checkpoint(folder) as store:
        for part in range(15):
            jobs = [job(None, part * per_part + place) for place in range(per_part)]
            start = time.process_time()
            with store.saving():
                for place, one in enumerate(jobs):
                    store.add(one, members[place % len(members)])
            times.append(time.process_time() - start)
    return 1000 * statistics.median(times) / per_part


def measure(which):
    replicates = bg.bootstrap_counts(models.hp35(), 8, seed=0)
    if which == "released":
        from bace_gpu._checkpoint import Checkpoint
        from bace_gpu._jobs import CountSource

        kinds = {"trees": bg.coarse_grain_batch(replicates, backend="cpu")}
    else:
        from bace_gpu._base.settings import Hardware, Rules
        from bace_gpu._batch.checkpoint import Checkpoint
        from bace_gpu._batch.coarse_grain import run_batch
        from bace_gpu._batch.sources import CountSource

        kinds = {
            name: run_batch(replicates, Rules(), Hardware("cpu"), None, None, False, levels)
            for name, levels in (("trees", ()), ("refined", (LEVEL,)))
        }
    return {
        pace: {name: milliseconds(Checkpoint, CountSource, kinds[name], size) for name in kinds}
        for pace, size in PER_PART.items()
    }


def main():
    describe_machine()
    found = {
        name: released.call(environment, "checkpoint.py", name)
        for name, environment in released.environments().items()
    }
    for pace, size in PER_PART.items():
        now, then = found["now"][pace], found["released"][pace]
        print(
            f"{size} replicates a second ({pace}): {now['trees']:.3f} ms each, and "
            f"{now['refined']:.3f} with a refined level (goal {GOAL_MS}; released "
            f"{then['trees']:.3f})"
        )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
