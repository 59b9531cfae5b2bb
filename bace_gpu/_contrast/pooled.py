"""The one lumping of a contrast. It comes from the systems' counts, scaled alike and added."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._analysis.choice import SharedChoice
from .._analysis.counting import Data, models_of
from .._analysis.given_labels import given_labels
from .._analysis.job import grow_batch, grow_one
from .._analysis.levels import level_of
from .._analysis.point_estimate import PointEstimate, estimate_model
from .._analysis.request import Request
from .._analysis.votes import Votes
from .._base.errors import about, warn
from .._batch.checkpoint import Checkpoint
from .._data.counts import as_counts
from .._read.counts import Batch
from .._read.inputs import Inputs
from .._report.findings import Level
from .._trees.tree import Tree
from .systems import SystemData, as_system

_POOLED = "the pooled model"


def shared_lumping(
    systems: list[SystemData], request: Request, store: Checkpoint | None
) -> tuple[Level, PointEstimate | None, list[Tree]]:
    """The level, the pooled model that gave it, and the trees of that model's replicates."""
    totals = np.array([system.counts.sum() for system in systems])
    scales = totals.mean() / totals
    counts = _pooled([system.counts for system in systems], scales)
    if request.labels is not None:
        labels = given_labels(request.labels, counts)
        k = int(labels.max()) + 1
        return Level(k, labels, "given", None, np.full(k, np.nan)), None, []

    first = systems[0].data
    data = Data(Inputs([_POOLED], [""], ""), counts, first.lag, first.window, first.unit)
    with about(_POOLED):
        point = estimate_model(data, request, tree := grow_one(data, request))
    choices, replicates = [], []
    for system in systems:
        # The system's own analysis gives these warnings again.
        with as_system(system.name, {}), about(None):
            replicates.append(models_of(system.data, system.request, system.request.seed))
            if not request.wanted:
                own = estimate_model(
                    system.data, system.request, grow_one(system.data, system.request)
                )
                choices += [own.choice] if own.choice and own.choice.n_slow else []
    if choices:
        shared = SharedChoice(choices, point.lumpings, request.regroup)
        if chosen := shared.levels(range(tree.fewest, tree.most + 1)):
            point.choice, point.chosen, point.suggested = shared, chosen, chosen
        else:
            warn("no level with few macrostates keeps the slow processes of every system")
    point.suggested = point.wanted[:1] or [tree.fewest]

    models, members = None, []
    if request.bootstrap:
        models = Batch(
            [partial(_replicate, replicates, scales, i) for i in range(request.bootstrap)]
        )
        if store is not None:
            store.settings["seed"] = request.seed
        with about(_POOLED):
            members = grow_batch(models, request, store, point.refined)
    with about(_POOLED):
        votes = Votes(point, models, members)
    level = level_of(point, votes, k := point.wanted[0])
    level.doubts.extend(filter(None, [votes.doubts.get(k)]))
    return level, point, [member.tree for member in members]


def _pooled(matrices: list[Any], scales: np.ndarray) -> sparse.csr_array:
    return as_counts(sum(matrix * scale for matrix, scale in zip(matrices, scales, strict=True)))


def _replicate(replicates: list[Any], scales: np.ndarray, index: int) -> sparse.csr_array:
    return _pooled([of_system[index] for of_system in replicates], scales)
