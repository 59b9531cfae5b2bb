"""Are the differences of `contrast` right where the truth is known? A part of calibration.py."""

import zlib

import numpy as np
from calibration_tables import COVERAGE, Table
from systems import System, planted

import bace_gpu as bg

REPLICATES = 200
THREE = planted("three basins", [0.6, 0.3, 0.1], leak=3e-3)
SHIFTED = planted("shifted", [0.35, 0.3, 0.35], leak=3e-3)
RARE = planted("a rare basin", [0.65, 0.349, 0.001], leak=6e-4)
BASINS = np.repeat(range(3), 12)


def without_last_basin(system):
    flows = (system.stationary[:, None] * system.matrix)[:24, :24]
    return System("two basins", flows, 2, system.lag)


# The first system and the other, each with its amount of data in the first one's timescales.
CASES = {
    "equal": ((THREE, 300), (THREE, 300), "25 medium"),
    "equal, one long run each": ((THREE, 100), (THREE, 100), "one long"),
    "equal, ten times the data for one": ((THREE, 1000), (THREE, 100), "25 medium"),
    "equal, ten times the data, a rare basin": ((RARE, 300), (RARE, 30), "one long"),
    "different": ((THREE, 300), (SHIFTED, 300), "25 medium"),
    "different, ten times the data for one": ((THREE, 1000), (SHIFTED, 100), "25 medium"),
    "one lacks a basin": ((THREE, 300), (without_last_basin(THREE), 300), "25 medium"),
}


def populations(system):
    return np.bincount(BASINS[: len(system.stationary)], system.stationary, 3)


def outcome(name, number):
    """Whether each kind of interval covers the truth, whether a macrostate was never visited, and
    whether the systems are called different."""
    (first, first_amount), (other, other_amount), how = CASES[name]
    generator = np.random.default_rng([zlib.crc32(name.encode()), number])
    runs = {"first": first.sample(how, first_amount, generator)}
    runs["other"] = other.sample(how, other_amount, generator)
    n = 1 + max(run.max() for some in runs.values() for run in some)
    options = {"lag": first.lag, "bootstrap": REPLICATES, "seed": number, "threads": 1}
    result = bg.contrast(runs, labels=BASINS[:n], backend="cpu", **options)
    change, k = result.differences["other"], result.labels.max() + 1
    ours, theirs = populations(other)[:k], populations(first)[:k]
    with np.errstate(divide="ignore", invalid="ignore"):
        energies = np.log(theirs / ours * ours[change.reference] / theirs[change.reference])
    energies[change.reference] = np.nan
    ratio = other.timescales[:1] / first.timescales[0]
    covered = [
        share_within(ours - theirs, change.population_intervals),
        share_within(energies, change.free_energy_intervals),
        share_within(ratio, change.timescale_ratio_intervals[:, :1]),
    ]
    differs = change.significant is not None and (
        change.significant.any() or change.timescale_significant
    )
    return [*covered, np.isnan(change.free_energies).any(), differs]


def share_within(truth, bounds):
    known = np.isfinite(truth) & ~np.isnan(bounds).any(axis=0)
    return ((bounds[0] <= truth) & (truth <= bounds[1]))[known].mean() if known.any() else np.nan


def contrasts(count):
    goals = dict.fromkeys(["populations", "free energies", "timescale ratio"], COVERAGE)
    for are_equal in True, False:
        title, alarms = ("Equal systems", (0, 0.07)) if are_equal else ("Unlike systems", None)
        table = Table(
            title, ["case"], goals | {"a macrostate missed": None, "called different": alarms}
        )
        for name in CASES:
            if name.startswith("equal") == are_equal:
                sets = range(count if are_equal else count // 2)
                undefined = ["timescale ratio"] * (name == "one lacks a basin")
                table.add([name], [outcome(name, number) for number in sets], undefined)
