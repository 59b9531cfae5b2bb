"""Time and memory of reading, beside the last release, and how both grow with the file.

    python benchmarks/reading.py [--large | --features]

`--large` adds 10^8 frames, which take 1 GB of temporary files and a few minutes. HP35 needs
BACE_GPU_DATA. `--features` reads 20 million frames of two angles instead, in about a minute.
"""

import argparse
import json
import os
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import released
from measure import describe_machine

STRETCH = 50_000  # frames; larger files repeat one stretch, since only their size matters
SIZES = 250_000, 2_000_000
FEATURE_FRAMES = 20_000_000
NOISE = 1.1  # a ratio of times that the same code can show


def stretch():
    rng = np.random.default_rng(0)
    return rng.integers(500, size=STRETCH + 1)[np.cumsum(rng.random(STRETCH) > 0.8)].tolist()


def as_rows(labels, width):
    rows = (labels[start : start + width] for start in range(0, len(labels), width))
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def by_time(labels, line):
    return "".join(line.format(time, label) for time, label in enumerate(labels))


def in_columns(labels, number):
    return as_rows(np.reshape(labels, (number, -1)).T.ravel().tolist(), number)


def tidy(labels, name):
    """Runs of 1,000 frames."""
    return "".join(f"{name}{t // 1000},{t % 1000},{label}\n" for t, label in enumerate(labels))


# The header, and the text of one stretch.
TEXTS = {
    "a label a line": ("", lambda labels: as_rows(labels, 1)),
    "time and state": ("", lambda labels: by_time(labels, "{}.0 {}\n")),
    "rows of 1,000": ("", lambda labels: as_rows(labels, 1000)),
    "20 columns": ("", lambda labels: in_columns(labels, 20)),
    "named runs": ("run,frame,state\n", lambda labels: tidy(labels, "wt")),
    "numbered runs": ("run,frame,state\n", lambda labels: tidy(labels, "")),
    "Grace sets": ("", lambda labels: by_time(labels, "{} {}\n") + "&\n"),
}


def write(path, form, frames):
    with open(path, "wb") as stream:
        if form == ".npy":
            header = {"descr": "<i4", "fortran_order": False, "shape": (frames,)}
            np.lib.format.write_array_header_1_0(stream, header)
            content = np.array(stretch(), "<i4").tobytes()
        else:
            header, make = TEXTS[form]
            stream.write(header.encode())
            content = make(stretch()).encode()
        for _ in range(frames // STRETCH):
            stream.write(content)
    return path


def peak_megabytes():
    """This program's own peak: `getrusage` would count the parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def measure(path, rounds):
    """In a child: the best CPU time, the memory that reading adds, and what was read."""
    from bace_gpu import read_trajectories

    warnings.simplefilter("ignore")
    before, times = peak_megabytes(), []
    for _ in range(rounds):
        start = time.process_time()
        runs = read_trajectories(path)
        times.append(time.process_time() - start)
        found = [len(runs), sum(map(len, runs)), sum(int(run.sum()) for run in runs)]
        del runs
    print(json.dumps([min(times), peak_megabytes() - before, found]))


def measure_features(path):
    """In a child: the CPU time, the memory that reading adds, and the size of the features."""
    from bace_gpu._read.features import read_features

    before, start = peak_megabytes(), time.process_time()
    runs = read_features(path, [FEATURE_FRAMES // 2] * 2, 500).runs
    size = sum(run.nbytes for run in runs) / 1e6
    print(json.dumps([time.process_time() - start, peak_megabytes() - before, size]))


def features(folder):
    describe_machine()
    path, now = folder / "input", released.environments()["now"]
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (STRETCH, 2)).astype(np.float32)
    print(f"\nTwo features of {FEATURE_FRAMES:,} frames; goal: about one copy's memory")
    for form in ".npy", ".npz", "COLVAR", "COLVAR, restarted":
        with open(path, "wb") as stream:
            half = np.tile(angles, (FEATURE_FRAMES // STRETCH // 2, 1))
            if form == ".npy":
                np.save(stream, np.vstack([half, half]))
            elif form == ".npz":
                np.savez(stream, half, half)
            else:
                text = "".join(f"{t}.0 {x:.4f} {y:.4f}\n" for t, (x, y) in enumerate(angles))
                parts = 2 if "restarted" in form else 1
                for _ in range(parts):
                    stream.write(b"#! FIELDS time phi psi\n")
                    stream.writelines([text.encode()] * (FEATURE_FRAMES // STRETCH // parts))
        seconds, added, size = released.call(now, "reading.py", "--measure-features", path)
        print(f"{form:20}{seconds:6.1f} s{added:6.0f} MB{added / size:6.2f} copies", flush=True)


def beside_the_release(name, path, rounds):
    old, new = (
        released.call(environment, "reading.py", "--measure", path, rounds)
        for environment in released.environments().values()
    )
    if old[2] != new[2]:
        sys.exit(f"{name}: the release read {old[2]}, and this checkout {new[2]}")
    ratio = new[0] / old[0]
    print(
        f"{name:36}{old[0]:8.3f} s{new[0]:8.3f} s{ratio:7.2f}{old[1]:7.0f} MB{new[1]:6.0f} MB"
        f"  {'met' if ratio <= NOISE else 'MISSED'}",
        flush=True,
    )
    return new


def main(large, folder):
    describe_machine()
    path, now = folder / "input", released.environments()["now"]
    print(f"\nCPU time and added memory; goal: a ratio of at most 1, or {NOISE} with noise")
    print(f"{'':36}{'released':>10}{'now':>10}{'ratio':>7}{'released':>10}{'now':>9}")
    if "BACE_GPU_DATA" in os.environ:
        beside_the_release("HP35", Path(os.environ["BACE_GPU_DATA"], "hp35/microstates.txt"), 5)
    growth = {}
    for form in TEXTS:
        small = released.call(now, "reading.py", "--measure", write(path, form, SIZES[0]), 3)
        write(path, form, SIZES[1])
        big = beside_the_release(f"{form}, {SIZES[1]:,} frames", path, 2)
        growth[form] = small, big
    for form in ["a label a line", ".npy"] if large else []:
        huge = beside_the_release(
            f"{form}, 10^8 frames", write(path, form, 10**8), 1 + 4 * (form == ".npy")
        )
        if form in growth:
            growth[f"{form}, to 10^8"] = growth[form][1], huge

    print("\nPer frame, in a small file and a large one; goal: neither grows more than 1.5 times")
    for form, results in growth.items():
        nanoseconds = [1e9 * seconds / found[1] for seconds, _, found in results]
        sizes = [1e6 * megabytes / found[1] for _, megabytes, found in results]
        linear = nanoseconds[1] <= 1.5 * nanoseconds[0] and sizes[1] <= 1.5 * sizes[0]
        print(
            f"{form:36}{nanoseconds[0]:6.0f} to {nanoseconds[1]:4.0f} ns"
            f"{sizes[0]:6.0f} to {sizes[1]:3.0f} bytes  {'met' if linear else 'MISSED'}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also read 10^8 frames")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--features", action="store_true", help="read features, and no labels")
    parser.add_argument("--measure-features", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure[0], int(arguments.measure[1]))
    elif arguments.measure_features:
        measure_features(arguments.measure_features)
    else:
        with tempfile.TemporaryDirectory() as temporary:
            if arguments.features:
                features(Path(temporary))
            else:
                main(arguments.large, Path(temporary))
