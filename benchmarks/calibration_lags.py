"""The parts of `calibration.py` on the test of the lag and on the bootstrap's blocks."""

import re

import numpy as np
from calibration_tables import COVERAGE, RARE, RIGHT, Table, data_sets, within
from systems import METASTABLE, SAMPLINGS, planted, wells

import bace_gpu as bg
from bace_gpu._base.units import FRAMES
from bace_gpu._data.bootstrap import draws_of
from bace_gpu._data.counts import as_counts
from bace_gpu._kinetics.intervals import intervals
from bace_gpu._kinetics.lagged import LaggedCounts
from bace_gpu._kinetics.level import level_kinetics
from bace_gpu._kinetics.microstates import Microstates
from bace_gpu._kinetics.timescales import block_advice, scan_lags

AMOUNT = 100  # slowest timescales of data
REPLICATES = 200


class Hidden:
    """A chain that is seen through microstates which join some of its states."""

    def __init__(self, name, system, microstate, basin, lag):
        self.name, self.system, self.lag = name, system, lag
        self.microstate, self.basin = microstate, basin
        self.populations = np.bincount(basin[microstate], system.stationary)

    def sample(self, how, amount, generator):
        return [self.microstate[run] for run in self.system.sample(how, amount, generator)]


def shared_microstate(name, populations, n_joined):
    """Planted basins, where the rarest states of the first two fall into one microstate."""
    system = planted(name, populations, leak=1.5e-3)
    microstate = np.arange(len(system.matrix))
    rarest = np.argsort(system.stationary[:24].reshape(2, 12), axis=1)[:, :n_joined] + [[0], [12]]
    microstate[rarest] = rarest[0, 0]
    return Hidden(name, system, microstate, np.arange(len(microstate)) // 12, system.lag)


def coarse_cells(name, depths, width, lag):
    """Two wells, seen through cells of which one column lies across the barrier."""
    system = wells(name, [(-0.62, 0), (0.62, 0)], depths)
    row, column = np.divmod(np.arange(144), 12)
    across = np.abs(column - 5.5) < width / 2
    return Hidden(name, system, row // 3 * 12 + np.where(across, 5, column), column // 6, lag)


class Mislabelled(Hidden):
    """Planted basins, where a few frames show a state that is drawn from equilibrium."""

    def __init__(self, name, populations, share):
        system, states = planted(name, populations, leak=7e-4), np.arange(12 * len(populations))
        super().__init__(name, system, states, states // 12, system.lag)
        self.share = share

    def sample(self, how, amount, generator):
        runs = super().sample(how, amount, generator)
        for run in runs:
            wrong = generator.random(len(run)) < self.share
            run[wrong] = generator.choice(self.microstate, wrong.sum(), p=self.system.stationary)
        return runs


HIDDEN = [
    Mislabelled("planted, 0.2% of the frames mislabelled", [0.6, 0.4], 0.002),
    coarse_cells("two wells, narrow cells across the barrier", [6, 5.5], 2, lag=2),
    coarse_cells("deeper wells, narrow cells", [7, 6.5], 2, lag=2),
    coarse_cells("deeper wells, wide cells", [7, 6.5], 4, lag=20),
    shared_microstate("planted, a microstate in two basins", [0.6, 0.4], 1),
]


def covered(runs, lag, labels, truth, seed, block_length=None):
    """The share of the true populations that lie in their intervals."""
    counts = as_counts(bg.count_transitions(runs, lag, n_states=len(labels)))
    microstates = Microstates(counts, None, lag, lag)
    level = level_kinetics(microstates, labels, "hummer-szabo")
    options = {"block_length": block_length, "n_states": len(labels)}
    replicates = bg.bootstrap_trajectories(runs, lag, REPLICATES, seed, **options)
    (bounds,) = intervals(microstates, [level], draws_of(replicates), threads=1)
    return np.nan if bounds is None else within(truth, bounds.populations).mean()


def hidden_dynamics(count):
    goals = {"timescale short by": None, "flagged": RIGHT, "called converged": RARE}
    goals |= {"timescale": None, "two-lag timescale": COVERAGE}
    goals |= {"populations": None, "populations, advised blocks": COVERAGE}
    table = Table("Hidden dynamics, one long run", ["system"], goals)
    for hidden in HIDDEN:
        outcomes, lag, truth = [], hidden.lag, hidden.system.timescales[0]
        for number, runs in data_sets(hidden, "one long", AMOUNT, count):
            lagged = LaggedCounts(runs, lag)
            scan = scan_lags(lagged, FRAMES, count=1)
            at = scan.lags.tolist().index(lag)
            advised = re.search(r"--block-length (\d+)", block_advice(scan, lagged, FRAMES) or "")
            populations = runs, lag, hidden.basin, hidden.populations, number
            outcomes.append(
                [
                    1 - scan.timescales[at, 0] / truth,
                    scan.converged is False,
                    scan.converged is True,
                    within(truth, scan.interval[:, at, 0]),
                    within(truth, scan.extrapolated_interval),
                    covered(*populations),
                    covered(*populations, advised and int(advised[1])),
                ]
            )
        table.add([hidden.name], outcomes)


def one_long_run_among_short_ones(count):
    goals = {"populations, whole runs": None, "populations, blocks": COVERAGE}
    table = Table("One long run beside 20 short ones", ["system"], goals)
    for system in METASTABLE[:2]:
        outcomes, labels = [], np.arange(len(system.matrix)) // 12
        truth = np.bincount(labels, system.stationary)
        for number, runs in data_sets(system, "one long", 3 * AMOUNT, count):
            runs += system.sample("many short", 10, np.random.default_rng(number))
            populations = runs, system.lag, labels, truth, number
            outcomes.append([covered(*populations, len(runs[0])), covered(*populations)])
        table.add([system.name], outcomes)


def markovian(count):
    goals = {"flagged": RARE, "converged": None, "unknown": None, "two-lag timescale": COVERAGE}
    table = Table("Markovian chains, all four pooled", ["sampling"], goals)
    for how in SAMPLINGS:
        outcomes = []
        for system in METASTABLE:
            for _, runs in data_sets(system, how, AMOUNT, max(1, count // 4)):
                scan = scan_lags(LaggedCounts(runs, system.lag), FRAMES, count=1)
                verdicts = [scan.converged is verdict for verdict in (False, True, None)]
                truth = system.timescales[0]
                outcomes.append([*verdicts, within(truth, scan.extrapolated_interval)])
        table.add([how], outcomes)
