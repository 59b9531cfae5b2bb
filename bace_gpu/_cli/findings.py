"""From trees to the answer that the command reports."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import warn
from .._base.machine import usable_cores
from .._base.progress import progress_bar
from .._base.threads import map_ahead
from .._batch.ensemble import Ensemble
from .._data.bootstrap import Replicates, draws_of
from .._data.counts import row_sums
from .._data.lumping import Labels, lump_dense
from .._kinetics.macro import MacroModel, estimate
from .._lumpings.consensus import Consensus
from .._trees.hierarchy import Hierarchy, as_tree
from .._trees.levels import suggest
from .inputs import Data

N_TIMESCALES = 10
SURE = 0.9  # the confidence from which a microstate counts as surely assigned


@dataclass
class Level:
    k: int
    labels: Labels  # the answer: the consensus, else the refined lumping, else the tree's
    model: MacroModel
    consensus: Consensus | None
    refined: Labels | None
    gain: float | None
    # The 16th and 84th percentiles over the replicates, for this one lumping.
    population_interval: NDArray[np.float64] | None = None
    timescale_interval: NDArray[np.float64] | None = None


@dataclass
class Findings:
    arguments: Namespace
    data: Data
    tree: Hierarchy | None
    ensemble: Ensemble | None
    resampling: str | None
    counts: sparse.csr_array | None  # of the one model, or pooled over a batch of one size
    suggested: dict[int, float | None] = field(default_factory=dict)  # with their stability
    levels: list[Level] = field(default_factory=list)

    def sure_share(self, consensus: Consensus) -> float:
        """The share of the assigned population that is assigned surely."""
        weights = row_sums(self.counts)
        return float(
            weights[consensus.confidence >= SURE].sum() / weights[consensus.labels >= 0].sum()
        )


def analyse(
    arguments: Namespace,
    data: Data,
    tree: Hierarchy | None,
    models: Sequence[Any] | None,
    ensemble: Ensemble | None,
) -> Findings:
    resampling = draws_of(models).sampler.description if isinstance(models, Replicates) else None
    findings = Findings(arguments, data, tree, ensemble, resampling, data.counts)
    if tree is not None:
        suggested = tree.suggest_levels()
    else:
        assert ensemble is not None
        assert models is not None
        if len({member.n_states for member in ensemble}) > 1:
            warn("the models differ in size, so only their trees are written, and no consensus")
            return findings
        findings.counts = sum((models[i] for i in range(1, len(models))), models[0])
        suggested = suggest(list(map(as_tree, ensemble)))

    wanted = list(dict.fromkeys(arguments.states or suggested))
    votes: dict[int, Consensus] = {}
    for k in dict.fromkeys([*wanted, *suggested]) if ensemble is not None else ():
        assert ensemble is not None
        if tree is None or any(as_tree(member).has_level(k) for member in ensemble):
            refine_on = models if arguments.refine and k in wanted else None
            votes[k] = ensemble.consensus(k, refine_on=refine_on, threads=arguments.threads)
        else:
            warn(f"no replicate can be cut at {k} states, so that level has no consensus")
    findings.suggested = {
        k: float(votes[k].stability.mean()) if k in votes else None for k in suggested
    }
    findings.levels = [_level(findings, k, votes.get(k)) for k in wanted]
    if models is not None:
        _add_intervals(findings.levels, models, arguments)
    return findings


def _level(findings: Findings, k: int, consensus: Consensus | None) -> Level:
    tree, refined, gain = findings.tree, None, None
    if tree is not None and findings.arguments.refine:
        from .._lumpings.refine import refine_member

        moved, gain = refine_member(findings.counts, as_tree(tree), k)
        refined = as_tree(tree).spread(moved)
    if consensus is not None:
        labels = consensus.labels
    else:
        assert tree is not None
        labels = tree.labels(k) if refined is None else refined
    lumped, lag = lump_dense(findings.counts, labels), findings.arguments.lag or 1
    model = estimate(lumped, lag, "mle")
    if not model.active.all():  # the counts alone give no equilibrium over all macrostates
        model = estimate(lumped, lag, "symmetrized")
    return Level(k, labels, model, consensus, refined, gain)


def _add_intervals(levels: list[Level], models: Sequence[Any], arguments: Namespace) -> None:
    def figures(index: int) -> list[NDArray[np.float64]]:
        counts, rows = models[index], []
        for level in levels:
            model = estimate(
                lump_dense(counts, level.labels), arguments.lag or 1, level.model.estimator
            )
            rows.append(np.concatenate([model.populations, model.timescales[:N_TIMESCALES]]))
        return rows

    samples = []
    results = map_ahead(figures, range(len(models)), arguments.threads or usable_cores())
    with closing(results), progress_bar("error bars", len(models)) as advance:
        for rows in results:
            samples.append(rows)
            advance(1)
    for level, drawn in zip(levels, zip(*samples, strict=True), strict=True):
        # A replicate that lacks a process has no timescale for it, and is passed over there.
        bounds = np.transpose(
            [_central(column[~np.isnan(column)]) for column in np.transpose(drawn)]
        )
        level.population_interval, level.timescale_interval = np.hsplit(bounds, [level.k])


def _central(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.percentile(values, [16, 84], method="nearest") if len(values) else np.full(2, np.nan)
