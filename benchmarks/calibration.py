"""Are the intervals, the leading level and the warnings right where the truth is known?

    python benchmarks/calibration.py            # a tenth of the data sets, in some minutes
    python benchmarks/calibration.py --full     # the tables of docs/calibration.md, in an hour

Each data set goes through the functions that `analyze` calls, for the leading level alone. That
spares the replicates' trees, which only some of the tables need.
"""

import argparse
import re
import warnings

import numpy as np
from calibration_contrasts import contrasts
from calibration_lags import hidden_dynamics, markovian, one_long_run_among_short_ones
from calibration_tables import COVERAGE, RARE, RIGHT, Table, data_sets, within
from scipy.optimize import linear_sum_assignment
from systems import FEATURELESS, METASTABLE, SAMPLINGS, SHALLOW, UNEVEN

import bace_gpu as bg
from bace_gpu._analysis.counting import count as count_inputs
from bace_gpu._analysis.point_estimate import estimate_model
from bace_gpu._analysis.request import Request
from bace_gpu._analysis.result import summary_of
from bace_gpu._base.units import FRAMES
from bace_gpu._data.bootstrap import draws_of
from bace_gpu._kinetics.chapman import chapman_kolmogorov
from bace_gpu._kinetics.doubts import is_minor
from bace_gpu._kinetics.intervals import intervals
from bace_gpu._kinetics.level import level_kinetics
from bace_gpu._kinetics.timescales import scan_lags
from bace_gpu._read.inputs import read_inputs
from bace_gpu._trees.hierarchy import as_tree

AMPLE, SCANT = 300, 30  # slowest timescales of data
REPLICATES = 200


class Job:
    """One data set, as `analyze` treats it."""

    def __init__(self, system, runs):
        self.system, request = system, Request(lag=system.lag)
        data = count_inputs(read_inputs(list(runs), request.reading, True), request)
        self.counts = data.counts
        self.point = estimate_model(
            data, request, as_tree(bg.coarse_grain(self.counts, backend="cpu"))
        )
        self.microstates, self.lagged = self.point.microstates, self.point.lagged
        self.k = next(iter(self.point.chosen), None)

    def level(self, estimator="hummer-szabo"):
        """The leading one; without one, that of the true number of basins."""
        lumpings = self.point.lumpings
        labels = lumpings.regrouped if self.k in self.point.regrouped else lumpings.cut
        return level_kinetics(self.microstates, labels(self.k or self.system.basins), estimator)

    def judge(self, level, replicates):
        """The share of the populations in their intervals, whether the slowest timescale is in
        its own, and whether the user is told that the data are too few."""
        (bounds,) = intervals(self.microstates, [level], draws_of(replicates), threads=1)
        if bounds is None:
            return np.nan, np.nan, True
        doubts = [doubt for doubt in level.doubts + bounds.doubts if not is_minor(doubt)]
        return (
            within(true_populations(self.system, level), bounds.populations).mean(),
            within(self.system.timescales[0], bounds.timescales[:, 0]),
            self.k is None or bool(doubts),
        )


def true_populations(system, level):
    seen = np.flatnonzero(level.labels >= 0)
    return np.bincount(level.labels[seen], system.stationary[seen])


def is_warned(result):
    return any(re.search("few transitions|once or twice", words) for words in result.warnings)


def well_sampled(count):
    goals = {"populations": COVERAGE, "timescale": COVERAGE, "warned": None, "level": RIGHT}
    goals |= {"lag flagged": RARE, "test failed": RARE}
    table = Table(f"{AMPLE} slowest timescales of data", ["system", "sampling"], goals)
    for system in METASTABLE:
        for how in SAMPLINGS:
            outcomes = []
            for number, runs in data_sets(system, how, AMPLE, count):
                job = Job(system, runs)
                level = job.level()
                replicates = bg.bootstrap_trajectories(runs, system.lag, REPLICATES, number)
                alarms = [np.nan, np.nan]
                if number < (count + 1) // 2:  # these take most of the time
                    test = chapman_kolmogorov(job.lagged, job.microstates, level, FRAMES)
                    alarms = [
                        scan_lags(job.lagged, FRAMES, count=1).converged is False,
                        test.passed is False,
                    ]
                outcomes.append([*job.judge(level, replicates), job.k == system.basins, *alarms])
            table.add([system.name, how], outcomes)


def whole_job(count):
    goals = {"populations": COVERAGE, "timescale": COVERAGE, "level": RIGHT}
    table = Table("Through `analyze`, with refinement and the vote", ["system", "sampling"], goals)
    for system, how in zip(METASTABLE, SAMPLINGS, strict=True):
        outcomes = []
        for number, runs in data_sets(system, how, AMPLE, count):
            options = {"bootstrap": REPLICATES // 2, "seed": number, "refine": True}
            level = bg.analyze(list(runs), lag=system.lag, backend="cpu", **options).levels[0]
            outcomes.append(
                [
                    within(true_populations(system, level), level.intervals.populations).mean(),
                    within(system.timescales[0], level.intervals.timescales[:, 0]),
                    level.k == system.basins,
                ]
            )
        table.add([system.name, how], outcomes)


def through_analyze(title, systems, count):
    goals = {"populations": COVERAGE, "timescale": None, "headline's timescale": COVERAGE}
    goals |= {"level": RIGHT, "regrouped": None, "90% kept": None, "warned": None}
    table = Table(title, ["system", "basins"], goals)
    for system in systems:
        outcomes, truth = [], system.timescales[0]
        for number, runs in data_sets(system, "one long", AMPLE, count):
            options = {"bootstrap": REPLICATES // 4, "seed": number, "threads": 1}
            result = bg.analyze(list(runs), lag=system.lag, backend="cpu", **options)
            level = result.levels[0]
            low, high = summary_of(result)["slowest"]["interval"] or [np.nan] * 2
            outcomes.append(
                [
                    within(true_populations(system, level), level.intervals.populations).mean(),
                    within(truth, level.intervals.timescales[:, 0]),
                    within(truth, [low or np.inf, high or np.inf]),  # JSON has null for infinity
                    level.k == system.basins,
                    level.regrouped,
                    level.timescales_kept[: system.basins - 1].min() >= 0.9,
                    is_warned(result),
                ]
            )
        table.add([system.name, str(system.basins)], outcomes)


def narrow_gaps(count):
    through_analyze("Shallow wells, one long run", SHALLOW, count)


def uneven_barriers(count):
    through_analyze("Rare basins and ladders, one long run", UNEVEN, count)


def featureless(count):
    goals = dict.fromkeys(SAMPLINGS, RARE) | {"scant": None, "scant and not warned": (0, 0)}
    table = Table("Called metastable", ["system"], goals)
    for system in FEATURELESS:
        outcomes = [
            [Job(system, runs).point.ladder.n_slow > 0 for _, runs in data_sets(*case, count)]
            for case in ((system, how, AMPLE) for how in SAMPLINGS)
        ]
        scant = []
        for _, runs in data_sets(system, "one long", SCANT, count):
            result = bg.analyze(runs, lag=system.lag, backend="cpu", threads=1)
            scant.append([found := bool(result.metastable), found and not is_warned(result)])
        table.add([system.name], np.column_stack([*outcomes, scant]))


def poorly_sampled(count):
    names = "populations", "timescale", "warned", "level", "far off", "far off and not warned"
    table = Table("One short run", ["system", "timescales of data"], dict.fromkeys(names))
    for system in METASTABLE:
        for amount in 10, 30:
            outcomes = []
            for number, runs in data_sets(system, "one long", amount, count):
                job = Job(system, runs)
                level = job.level()
                replicates = bg.bootstrap_trajectories(runs, system.lag, REPLICATES, number)
                *covered, warned = job.judge(level, replicates)
                ratios = level.populations / true_populations(system, level)
                far_off = bool(((ratios > 3) | (ratios < 1 / 3)).any())
                right = job.k == system.basins
                outcomes.append([*covered, warned, right, far_off, far_off and not warned])
            table.add([system.name, str(amount)], outcomes)


def count_matrices(count):
    goals = {"populations": None, "timescale": None}
    goals |= {"populations, `window=`": COVERAGE, "timescale, `window=`": COVERAGE}
    table = Table("Sliding-window counts of one long run", ["system"], goals)
    for system in METASTABLE:
        outcomes = []
        for number, runs in data_sets(system, "one long", AMPLE, count):
            job, row = Job(system, runs), []
            level = job.level()
            for window in None, system.lag:
                replicates = bg.bootstrap_counts(job.counts, REPLICATES // 2, number, window=window)
                row += job.judge(level, replicates)[:2]
            outcomes.append(row)
        table.add([system.name], outcomes)


def confidences(count):
    edges = [0, 0.6, 0.8, 0.9, 0.99, 1.01]
    names = "under 0.6", "0.6 to 0.8", "0.8 to 0.9", "0.9 to 0.99", "above"
    title = "Microstates that a new simulation puts in the same macrostate, by confidence"
    table = Table(title, ["system"], dict.fromkeys(names))
    for system in METASTABLE[2:]:
        outcomes, k, n = [], system.basins, len(system.matrix)
        sets = data_sets(system, "25 medium", AMPLE, 2 * count)
        for (number, runs), (_, others) in zip(sets, sets, strict=True):
            replicates = bg.bootstrap_trajectories(runs, system.lag, 50, number, n_states=n)
            vote = bg.coarse_grain_batch(replicates, backend="cpu", threads=1).consensus(k)
            anew = bg.coarse_grain(bg.count_transitions(others, system.lag, n_states=n)).labels(k)
            both = (vote.labels >= 0) & (anew >= 0)
            shared = np.zeros((k, k))
            np.add.at(shared, (vote.labels[both], anew[both]), system.stationary[both])
            same = linear_sum_assignment(shared, maximize=True)[1][vote.labels] == anew
            band = np.digitize(vote.confidence, edges)[:, None] == np.arange(1, len(edges))
            outcomes.extend(np.where(band, same[:, None], np.nan)[both])
        table.add([system.name], outcomes)


# With the number of data sets a case in a full run.
PARTS = {
    well_sampled: 120,
    whole_job: 60,
    narrow_gaps: 60,
    uneven_barriers: 60,
    featureless: 60,
    poorly_sampled: 60,
    count_matrices: 60,
    confidences: 60,
    hidden_dynamics: 120,
    one_long_run_among_short_ones: 120,
    markovian: 120,
    contrasts: 200,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="ten times as many data sets")
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part, count in PARTS.items():
        if not arguments.only or part.__name__ in arguments.only:
            part(count if arguments.full else count // 10)
    chance = "" if arguments.full else "; with so few data sets, many miss by chance"
    print(f"\n{Table.misses} figures miss their goals (starred){chance}")


if __name__ == "__main__":
    main()
