"""Fill an image's built-in cache, by running the command on small made-up inputs.

The Dockerfile runs this. Numba compiles for a fixed level of x86-64 processor, whatever the machine
that builds the image, and Matplotlib lists its fonts.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from numba.core.codegen import get_host_cpu_features

from bace_gpu._base.caches import VARIABLES, built_in_cache
from bace_gpu._compiled.cache import PORTABLE_CPU, runs_portable_code

# Small and large models or batches take different paths, as do the bootstraps and the variants.
COMMANDS = [
    "demo --bootstrap 1000 --refine",
    "run walk.txt --lag 5 --bootstrap 40 --refine --states 4 200 --assignments",
    "run counts.txt --window 5 --bootstrap 40 --regroup --states 4",
    "run counts.txt --variant classic --trim ergodic",
]
N_STATES, N_BASINS, N_FRAMES = 3000, 4, 1_000_000


def write_inputs(folder):
    """A walk that takes short steps within a basin and rarely jumps, and its coarser counts."""
    random, size = np.random.default_rng(0), N_STATES // N_BASINS
    basins = np.cumsum(random.random(N_FRAMES) < 0.002) % N_BASINS
    walk = basins * size + np.cumsum(random.integers(-3, 4, N_FRAMES)) % size
    np.savetxt(folder / "walk.txt", walk, "%d")
    counts = np.zeros((N_STATES // 10,) * 2, int)
    np.add.at(counts, (walk[:-5] // 10, walk[5:] // 10), 1)
    np.savetxt(folder / "counts.txt", counts, "%d")


def main():
    settings = {VARIABLES[name]: str(built_in_cache(name)) for name in ("Numba", "Matplotlib")}
    settings |= {"NUMBA_CPU_NAME": PORTABLE_CPU, "NUMBA_CPU_FEATURES": ""}
    commands = [f"{command} --backend cpu" for command in COMMANDS]
    if not runs_portable_code(get_host_cpu_features()):
        print(f"this processor cannot run {PORTABLE_CPU} code, so the image gets no compiled code")
        settings = {VARIABLES["Matplotlib"]: settings[VARIABLES["Matplotlib"]]}
        commands = ["run counts.txt --backend numpy --states 4"]
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        # Nothing of root's may be left in /cache, which any user must be able to write.
        environment = os.environ | dict.fromkeys([*VARIABLES.values(), "XDG_CACHE_HOME"], folder)
        for number, command in enumerate(commands):
            words = [sys.executable, "-m", "bace_gpu", *command.split(), "-o", f"out{number}"]
            subprocess.run(words, cwd=folder, env=environment | settings, check=True)


if __name__ == "__main__":
    main()
