"""How systems on one lumping differ from the first of them, and whether that is beyond chance."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, stdtrit

from .._data.counts import Floats
from .intervals import ENOUGH_REPLICATES
from .replicated import central

_CONFIDENCE = 0.95
_MISSED_VISITS = -np.log(0.32)  # the 68% upper limit of a Poisson mean, when none is seen


@dataclass(frozen=True, eq=False)
class Difference:
    """One system less the first, in the result of `contrast`.

    Each interval has the 16th and 84th percentile over pairs of replicates along a new first axis.
    Without a bootstrap, the intervals and the two tests are None.

    Attributes
    ----------
    populations, population_intervals : arrays, shapes (k,) and (2, k)
    free_energies, free_energy_intervals : arrays, shapes (k,) and (2, k)
        In kT: the change of each macrostate's free energy above that of macrostate `reference`.
        NaN for a macrostate that one of the two systems never visits.
    reference : int
        The first system's most populated macrostate, among those that all systems visit.
    timescale_ratios, timescale_ratio_intervals : arrays, shapes (p,) and (2, p)
        This system's over the first's, slowest first. NaN if the two visit different macrostates,
        since their processes are then not the same.
    significant : bool array, shape (k,)
        Whether each population differs, at 95% jointly over all the tests of the contrast.
    timescale_significant : bool
        The same for the slowest timescale.
    doubts : list of str
        Those of the two systems, each with its name.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> wild, mutant = [[5940, 60], [60, 3940]], [[2940, 60], [60, 6940]]
    >>> result = bg.contrast({"wild": wild, "mutant": mutant}, window=1, bootstrap=200, seed=0)
    >>> change = result.differences["mutant"]
    >>> print(change.populations.round(2), change.free_energies.round(2), change.significant)
    [-0.3  0.3] [ 0.   -1.25] [ True  True]
    """

    populations: Floats
    free_energies: Floats
    timescale_ratios: Floats
    reference: int
    population_intervals: Floats | None = None
    free_energy_intervals: Floats | None = None
    timescale_ratio_intervals: Floats | None = None
    significant: NDArray[np.bool_] | None = None
    timescale_significant: bool | None = None
    doubts: list[str] = field(default_factory=list)


class System(NamedTuple):
    """The figures of one system. Row 0 is that of the data, and each other row of a replicate."""

    populations: Floats  # (1 + replicates, k); NaN if there is no equilibrium
    timescales: Floats  # (1 + replicates, p)
    amount: float  # of data, in any unit that the systems share
    n_blocks: float  # that the bootstrap resamples; infinite for a count matrix
    doubts: list[str]


def differences(systems: Sequence[System]) -> list[Difference]:
    """One for each system after the first."""
    first, *others = systems
    is_shared = np.all([~(system.populations[0] <= 0) for system in systems], axis=0)
    reference = int(np.argmax(np.nan_to_num(first.populations[0]) + is_shared))
    tests = [_Test(first, other) for other in others]
    limit = _critical_value([test for test in tests if test.is_possible])
    return [_difference(test, reference, limit) for test in tests]


class _Test:
    """Compares two systems in each population and in the logarithm of the slowest timescale."""

    def __init__(self, first: System, other: System) -> None:
        self.first, self.other = first, other
        self.rows = min(len(first.populations), len(other.populations))
        self.is_possible = self.rows > ENOUGH_REPLICATES
        self.same_macrostates = np.array_equal(first.populations[0] > 0, other.populations[0] > 0)

    def deviations(self) -> Floats:
        """Of each pair of replicates from the data, in standard errors: what chance alone does."""
        first, other = self._figures()
        changes = other[: self.rows] - first[: self.rows]
        return _ratio(changes[1:] - changes[0], np.sqrt(_variance(changes[1:])))

    def passes(self, limit: float) -> NDArray[np.bool_]:
        first, other = self._figures()
        blocks = np.array([[self.first.n_blocks], [self.other.n_blocks]])
        amounts = np.array([[self.first.amount], [self.other.amount]])
        # A bootstrap of n blocks gives a variance that is too small by (n - 1) / n.
        variances = np.array([_variance(first[1:]), _variance(other[1:])]) / (1 - 1 / blocks)
        # A system that has hardly seen a macrostate seems far too sure of it. Were the two equal,
        # each would have the same variance for its amount of data, so that is a floor.
        if_equal = (amounts**2 * variances).sum(axis=0) / amounts.sum() * (1 / amounts).sum()
        total = variances.sum(axis=0)
        z = _ratio(np.abs(other[0] - first[0]), np.sqrt(np.maximum(total, if_equal)))
        # Few blocks make the variance itself uncertain (Welch's degrees of freedom).
        with np.errstate(invalid="ignore", divide="ignore"):
            freedom = total**2 / (variances**2 / (blocks - 1)).sum(axis=0)
        return z > stdtrit(np.clip(np.nan_to_num(freedom, nan=1), 1, 1e6), ndtr(limit))

    def _figures(self) -> tuple[Floats, Floats]:
        def of(system: System) -> Floats:
            logs = np.full(len(system.populations), np.nan)
            if self.same_macrostates and system.timescales.shape[1]:
                slowest = system.timescales[:, 0]
                np.log(slowest, out=logs, where=(slowest > 0) & np.isfinite(slowest))
            return np.column_stack([system.populations, logs])

        return of(self.first), of(self.other)


def _critical_value(tests: Sequence[_Test]) -> float:
    """The largest deviation of all figures that chance exceeds only once in twenty times."""
    if not tests:
        return np.inf
    rows = min(test.rows for test in tests) - 1
    largest = np.abs(np.hstack([test.deviations()[:rows] for test in tests])).max(axis=1)
    return max(1.96, float(np.quantile(largest, _CONFIDENCE)))  # one figure alone needs 1.96


def _difference(test: _Test, reference: int, limit: float) -> Difference:
    first, other, rows = test.first, test.other, test.rows
    populations = other.populations[:rows] - first.populations[:rows]
    width = min(first.timescales.shape[1], other.timescales.shape[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(first.populations[:rows] / other.populations[:rows])
        logs[~np.isfinite(logs)] = np.nan
        ratios = other.timescales[:rows, :width] / first.timescales[:rows, :width]
    ratios[~np.isfinite(ratios) | (not test.same_macrostates)] = np.nan
    figures = populations, logs - logs[:, [reference]], ratios
    bounds = [central(values[1:]) if rows > 1 else None for values in figures]
    if bounds[0] is not None:
        widened = bounds[0] + [-_could_miss(first, other), _could_miss(other, first)]
        bounds[0] = widened.clip(-1, 1)
    passes = test.passes(limit) if test.is_possible else None
    return Difference(
        *(figures[0][0], figures[1][0], figures[2][0], reference),
        *(bounds[0], bounds[1], bounds[2]),
        significant=None if passes is None else passes[:-1],
        timescale_significant=None if passes is None else bool(passes[-1]),
        doubts=[*first.doubts, *other.doubts],
    )


def _could_miss(system: System, other: System) -> Floats:
    """The population that may have gone unseen in each macrostate that only `other` visits."""
    # With n visits of random length, a population p has a variance of 2 p² / n.
    one_visit = _ratio(_variance(other.populations[1:]), 2 * other.populations[0])
    limit = _MISSED_VISITS * one_visit * other.amount / system.amount
    return np.where(system.populations[0] == 0, limit, 0)


def _variance(samples: Floats) -> Floats:
    """Along the first axis, passing over NaN; NaN if all are."""
    known = np.ma.masked_invalid(samples)
    return np.ma.filled(known.var(axis=0), np.nan)


def _ratio(values: Floats, errors: Floats) -> Floats:
    """0 where either is unknown, or where nothing varies."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(errors > 1e-12, np.nan_to_num(values / errors), 0)
