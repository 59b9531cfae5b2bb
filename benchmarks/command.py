"""The installed command, from start to exit: time and peak memory."""

import argparse
import os
import statistics
import sys
import tempfile
from pathlib import Path

from measure import describe_machine, run_process

COMMAND = Path(sys.executable).with_name("bace-gpu")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="add 100 and 1,000 Trp-cage replicates")
    arguments = parser.parse_args()
    data = Path(os.environ["BACE_GPU_DATA"])
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        cold = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}

        def run(name, *words, rounds=1):
            words = ("run", *words, "-o", f"{folder}/out", "--force") if words else ("--help",)
            times, peaks = zip(
                *(run_process(COMMAND, *words, env=cold) for _ in range(rounds)), strict=True
            )
            print(f"{name}: {statistics.median(times):.3g} s, {max(peaks):,.0f} MB", flush=True)

        small, trpcage = data / "hp35/counts_lag50.npz", data / "trpcage/counts.npz"
        run("--help", rounds=9)
        run("HP35's counts, first ever run", small)
        run("HP35's counts, later runs", small, rounds=9)
        bootstrap = ["--seed", 0, "--states", 12, "--backend", "cpu", "--bootstrap"]
        run("HP35, 1,000 replicates", data / "hp35/microstates.txt", "--lag", 50, *bootstrap, 1000)
        run("Trp-cage", trpcage)
        make = (
            f"import models; models.sparse.save_npz('{folder}/large', models.synthetic(10**5, 80))"
        )
        run_process(sys.executable, "-c", make, cwd=Path(__file__).parent)
        run("100,000 states, 80 non-zeros a row", f"{folder}/large.npz")
        if arguments.long:
            run("compiling the resampler", small, *bootstrap, 2)
            for count in 100, 1000:
                run(f"Trp-cage, {count:,} replicates", trpcage, *bootstrap, count)


if __name__ == "__main__":
    main()
