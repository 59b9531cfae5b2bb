"""The kinetics of one level, and how much of the slow processes a level keeps."""

import bisect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from .._base.errors import one_of
from .._base.settings import ESTIMATORS
from .._data.counts import Floats
from .._data.lumping import Labels, lump, lump_dense
from . import linalg, spectrum
from .doubts import doubts_about
from .hummer_szabo import Projection, solve_together
from .macro import MacroModel, effective_counts, estimate, projected, stranded
from .metastability import MOST_PROCESSES, dwell_times
from .microstates import Microstates

# Above these numbers of macrostates, a model would cost many times what its tree did.
MOST_PROJECTED, MOST_COUNTED = 100, 500
KEPT = 0.7  # a lumping that keeps a smaller share of a timescale has lost that process
FAITHFUL = 0.9  # at this share, what is lost is about as small as a usual error bar


@dataclass(frozen=True, eq=False)
class Kinetics:
    labels: Labels
    estimator: str  # the one used: "mle" gives way to "symmetrized" if it leaves a macrostate out
    populations: Floats  # NaN if there is no equilibrium
    doubts: list[str]
    model: MacroModel | None = None  # None without an equilibrium, or with too many macrostates
    timescales_kept: Floats = field(default_factory=lambda: np.empty(0))
    projection: Projection | None = None
    transitions: float = np.inf  # the fewest, each way, that a population rests on


def solve_ahead(microstates: Microstates, lumpings: Iterable[Labels]) -> None:
    """Prepare the projections on several lumpings together, which is quicker for a large model."""
    if microstates.obstacle is None:
        few = (labels for labels in lumpings if labels.max() < MOST_PROJECTED)
        pairs = ((microstates.covered_by(labels), labels) for labels in few)
        solve_together(Projection(*pair) for pair in pairs if pair[0].obstacle is None)


def level_kinetics(microstates: Microstates, labels: Labels, estimator: str) -> Kinetics:
    """`labels` has one for each input state, and -1 for those left out."""
    one_of("estimator", estimator, ESTIMATORS)
    if estimator == "hummer-szabo":
        return _by_projection(microstates, labels)
    by_counts = _counted_populations if labels.max() >= MOST_COUNTED else _counted_model
    found = by_counts(microstates, labels, estimator)
    if found.estimator != estimator and not np.isnan(found.populations).all():
        found.doubts.append(
            "the estimator is symmetrized, which assumes data from equilibrium, because mle would "
            "leave out a macrostate that is not connected both ways"
        )
    return found


def _counted_model(microstates: Microstates, labels: Labels, estimator: str) -> Kinetics:
    lumped = lump_dense(microstates.counts, labels)
    if not linalg.are_irreducible(lumped[None])[0]:
        estimator = "symmetrized"
    model = estimate(lumped, microstates.lag, estimator)
    if microstates.obstacle is not None and (stranded(model).size or not model.active.any()):
        return _without_equilibrium(labels, estimator, microstates.obstacle)
    transitions = np.full(len(lumped), np.inf)
    if model.active.any():
        counts = effective_counts(lumped, estimator) / (2 if estimator == "symmetrized" else 1)
        own = Microstates(sparse.csr_array(counts), model.active, 1, microstates.window)
        transitions[model.active] = Projection(own, np.arange(len(lumped))).transitions_behind()
    return _with_model(microstates, labels, model, transitions, None)


def shares_kept(microstates: Microstates, labels: Labels, slow: Floats) -> Floats:
    """The share of each of the `slow` dwell times that the projection on a lumping keeps."""
    shares, covered = np.zeros(len(slow)), microstates.covered_by(labels)
    if covered.obstacle is None:
        eigenvalues = np.linalg.eigvals(Projection(covered, labels).chain.matrices)
        times = dwell_times(spectrum.processes(eigenvalues[0]))[: len(slow)] * microstates.lag
        shares[: len(times)] = times / slow[: len(times)]
    return shares


def smallest_level_keeping(
    microstates: Microstates, slow: Floats, labels_at: Callable[[int], Labels], ks: range
) -> int | None:
    """The first of the rising `ks` whose lumping keeps the `slow` dwell times; at most 50."""

    def keeps(k: int) -> bool:
        return bool(shares_kept(microstates, labels_at(k), slow).min() >= KEPT)

    # Splitting a macrostate loses no process, so the search can stride and then bisect.
    candidates = range(max(ks.start, len(slow) + 1), min(ks.stop, MOST_PROCESSES + 2))
    start = 0
    while start < len(candidates):
        last = min(start + start // 2, len(candidates) - 1)
        if keeps(candidates[last]):
            return candidates[bisect.bisect_left(candidates, True, start, last, key=keeps)]
        start = last + 1
    return None


def _by_projection(microstates: Microstates, labels: Labels) -> Kinetics:
    covered = microstates.covered_by(labels)
    if (obstacle := microstates.obstacle or covered.obstacle) is not None:
        return _without_equilibrium(labels, "hummer-szabo", obstacle)
    k = int(labels.max()) + 1
    if k > MOST_PROJECTED:
        populations = np.bincount(labels[covered.states], covered.stationary, k).astype(np.float64)
        return Kinetics(labels, "hummer-szabo", populations, [_too_many(MOST_PROJECTED)])
    projection = Projection(covered, labels)
    model = projected(lump_dense(microstates.counts, labels), projection)
    transitions = np.full(k, np.inf)
    transitions[model.active] = projection.transitions_behind()
    return _with_model(microstates, labels, model, transitions, projection)


def _counted_populations(microstates: Microstates, labels: Labels, estimator: str) -> Kinetics:
    lumped = lump(microstates.counts, labels)
    macrostates = Microstates(lumped, None, microstates.lag)
    if estimator == "symmetrized" or len(macrostates.states) < lumped.shape[0]:
        estimator = "symmetrized"
        macrostates = Microstates(sparse.csr_array(lumped + lumped.T), None, microstates.lag)
    if macrostates.obstacle is not None:
        return _without_equilibrium(labels, estimator, microstates.obstacle or macrostates.obstacle)
    return Kinetics(labels, estimator, macrostates.populations(), [_too_many(MOST_COUNTED)])


def _with_model(
    microstates: Microstates,
    labels: Labels,
    model: MacroModel,
    transitions: Floats,
    projection: Projection | None,
) -> Kinetics:
    ours = model.timescales[: spectrum.N_TIMESCALES]
    theirs = np.append(microstates.timescales, np.full(len(ours), np.nan))[: len(ours)]
    with np.errstate(divide="ignore", invalid="ignore"):
        kept = np.where(ours == theirs, 1, ours / theirs)
    doubts = doubts_about(model, transitions, microstates.window)
    figures = model, kept, projection, float(transitions.min())
    return Kinetics(labels, model.estimator, model.populations, doubts, *figures)


def _without_equilibrium(labels: Labels, estimator: str, reason: str) -> Kinetics:
    return Kinetics(labels, estimator, np.full(labels.max() + 1, np.nan), [reason])


def _too_many(limit: int) -> str:
    return (
        f"a level of more than {limit} macrostates gets populations alone, without intervals; "
        "`macro_model` makes its whole model"
    )
