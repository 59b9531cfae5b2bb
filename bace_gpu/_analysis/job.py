"""The order of the whole job: read, grow the trees, write them, analyse them, write the rest."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cache, partial

from .._base.errors import listening, warn
from .._base.settings import Hardware
from .._base.threads import in_background, one_blas_thread
from .._batch.checkpoint import Checkpoint, OtherRun
from .._batch.coarse_grain import run_batch, run_one
from .._data.bootstrap import Replicates, draws_of
from .._read.inputs import Inputs
from .._report.findings import BatchFacts, Findings
from .._trees.levels import suggest
from .._trees.tree import Member, Tree
from .components import describe_components
from .counting import Data, Models, count, facts_of, models_of
from .folder import Folder, names_for, opened
from .levels import add_levels
from .point_estimate import PointEstimate, estimate_model, estimate_sum
from .request import Request
from .result import Analysis, files_of, tree_files


def run_job(
    request: Request,
    read: Callable[[], Inputs],
    extra_files: Callable[[Findings], Mapping[str, bytes]] = lambda _: {},
) -> Analysis:
    with ExitStack() as stack:
        heard = stack.enter_context(listening())
        stack.enter_context(one_blas_thread())
        folder = None
        if request.output is not None:
            folder = stack.enter_context(opened(request.output, request.force))
        inputs = read()
        if folder is not None:
            folder.protect(inputs.files)
        findings = _find(count(inputs, request), request, folder)
        omissions = [message for message, is_omission in heard.items() if is_omission]
        findings = dataclasses.replace(findings, warnings=list(heard), omissions=omissions)
        to_assign = inputs.trajectories if request.assignments else None
        result = Analysis(findings, inputs.files, to_assign, extra_files(findings))
        if folder is not None:
            folder.finish(files_of(result))
    return result


def _find(data: Data, request: Request, folder: Folder | None) -> Findings:
    store = None if folder is None else folder.checkpoint
    disconnection = None if data.counts is None else describe_components(data, request.rules.trim)
    if disconnection is not None:
        warn(disconnection)
    tree = None if data.counts is None else _grow_one(data, request)
    seed = store.stored_seed() if store and request.seed is None else request.seed
    models = models_of(data, request, seed)
    if models is None:
        if request.on_cluster:
            warn("one model runs on this machine; --scheduler is for batches")
        if store is not None and store.parts() and not request.force:
            raise store.refusal("it was a batch, and this is one model")

    def reserve(ks: list[int]) -> None:
        if folder is not None:
            folder.reserve(names_for(ks, data.inputs.trajectories is not None, request.assignments))

    # The levels must be known first if each replicate is to be refined as soon as it is grown, or
    # if old results are at stake: those go only once nothing can be refused any more.
    refines = request.refine and models is not None
    is_careful = folder is not None and folder.has_old_results
    point = None
    if tree is not None and not request.wanted and (refines or is_careful):
        point = estimate_model(data, request, tree)
    ks = point.wanted if point else request.wanted
    reserve(ks)

    def estimate_and_test() -> PointEstimate | None:
        return None if tree is None else (point or estimate_model(data, request, tree)).test_lag()

    members, batch, get_point = [], None, estimate_and_test
    if models is not None:
        if store is not None and data.inputs.trajectories is not None:
            store.settings["lag"] = data.lag
        if store is not None and isinstance(models, Replicates):
            models = store.as_begun(models, request.rules)
        refine_at = point.refined if point else ks if request.refine and not request.regroup else []
        if request.hardware.threads != 1:
            get_point = in_background(estimate_and_test)
        members = _grow_batch(models, request, store, refine_at)
        batch = _batch(data, models, members)
        if tree is None:
            get_point = cache(partial(estimate_sum, data, request, models, batch.trees))
            if is_careful and (of_sum := get_point()):
                reserve(of_sum.wanted)
    if folder is not None:
        folder.write(tree_files(tree, batch, ks or ([] if tree is None else suggest([tree]))))

    facts = tree and facts_of(data, tree)
    found = Findings(request.settings(), data.source(), tree, facts, batch, disconnection)
    return found if (done := get_point()) is None else add_levels(found, done, models, members)


def _grow_one(data: Data, request: Request) -> Tree:
    # One model is quicker on a core, and the GPUs or the cluster are meant for the batch.
    hardware = request.hardware
    if request.bootstrap and (hardware.backend == "auto" or request.on_cluster):
        hardware = Hardware("auto", 1)
    tree = run_one(data.counts, request.rules, hardware)
    for k in request.wanted:
        tree.check_level(k)  # before the long part
    return tree


def _grow_batch(
    models: Models, request: Request, store: Checkpoint | None, refine_at: list[int]
) -> list[Member]:
    with ExitStack() as stack:
        client = request.scheduler or None
        if request.on_cluster and isinstance(client, str | None):
            from .._batch.cluster import connect

            client = stack.enter_context(connect(client, request.scheduler_file))
        arguments = models, request.rules, request.hardware, client, store, None, refine_at
        try:
            return run_batch(*arguments)
        except OtherRun:
            if store is None or not request.force:
                raise
        store.discard()
        return run_batch(*arguments)


def _batch(data: Data, models: Models, members: list[Member]) -> BatchFacts:
    trees = [member.tree for member in members]
    if not isinstance(models, Replicates):
        return BatchFacts(trees, None, None, False)
    window_unknown = data.counts is not None and data.window is None
    return BatchFacts(trees, models.seed, draws_of(models).sampler.description, window_unknown)
