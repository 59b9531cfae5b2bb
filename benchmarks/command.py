"""The command, from start to exit: time and peak memory, beside the last release."""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

import released
from measure import describe_machine, run_process

HERE = Path(__file__).parent
# In a process of its own, since Linux counts a parent's peak memory.
MAKE_INPUTS = """if True:
    import sys, numpy as np, models
    models.sparse.save_npz(sys.argv[1] + "/large", models.synthetic(10**5, 80))
    rng = np.random.default_rng(0)
    basins = np.cumsum(rng.random((30, 3000)) < 0.01, axis=1) % 3
    frames = 20 * basins + rng.integers(20, size=basins.shape)
    np.save(sys.argv[1] + "/close", frames)
    np.save(sys.argv[1] + "/far", 10_000 * frames)
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="add 100,000 states and Trp-cage's 100")
    parser.add_argument("--cold", action="store_true", help="add the first ever run")
    arguments = parser.parse_args()
    environments = released.environments()
    data = Path(environments["now"]["BACE_GPU_DATA"])
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:

        def once(words, environment):
            words = (
                ("run", *words, "-o", "out", "--force", "--backend", "cpu") if words else ("-h",)
            )
            return run_process(
                sys.executable,
                "-W",
                "ignore",
                "-m",
                "bace_gpu",
                *words,
                env=environment,
                cwd=folder,
            )

        def run(name, *words, rounds=3, beside=False, **variables):
            chosen = {n: e | variables for n, e in environments.items() if beside or n == "now"}
            results = [[once(words, e) for e in chosen.values()] for _ in range(rounds)]
            said = [
                f"{version} {statistics.median(t for t, _ in runs):.3g} s, {runs[-1][1]:,.0f} MB"
                for version, runs in zip(chosen, zip(*results, strict=True), strict=True)
            ]
            size = sum(path.stat().st_size for path in Path(folder).glob("out/*")) / 1e6
            print(f"{name}: {'; '.join(said)}; {size:.1f} MB written", flush=True)

        run_process(sys.executable, "-c", MAKE_INPUTS, folder, cwd=HERE)
        small, csn = data / "hp35/counts_lag50.npz", data / "csn/counts.npz"
        trpcage, frames = data / "trpcage/counts.npz", data / "hp35/microstates.txt"
        bootstrap = ["--seed", 0, "--bootstrap"]
        run("--help", rounds=5, beside=True)
        if arguments.cold:
            cache = {"NUMBA_CACHE_DIR": f"{folder}/cache"}
            run("HP35's counts, first ever run", small, rounds=1, beside=True, **cache)
        run("HP35's counts", small, rounds=7, beside=True)
        run("HP35's trajectory", frames, "--lag", 50, beside=True)
        for name, path in ("CSN", csn), ("Trp-cage", trpcage):
            run(name, path)
            run(f"{name}, stopped at a factor of 10", path, "--max-bayes-factor", 10)
        for name in "close", "far":
            run(
                f"60 states numbered {name}, 100 replicates",
                f"{name}.npy",
                "--lag",
                1,
                *bootstrap,
                100,
            )
        if arguments.long:
            run("100,000 states, 80 non-zeros a row", "large.npz", rounds=1)
            run("Trp-cage, 100 replicates", trpcage, "--states", 12, *bootstrap, 100, rounds=1)


if __name__ == "__main__":
    main()
