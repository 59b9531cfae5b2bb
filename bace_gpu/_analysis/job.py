"""The order of the whole job: read, grow the trees, write them, analyse them, write the rest."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial

from .._base.errors import Heard, listening, warn
from .._base.settings import Hardware
from .._base.threads import in_background, one_blas_thread
from .._batch.checkpoint import Checkpoint, OtherRun
from .._batch.coarse_grain import run_batch, run_one, warn_about_trees
from .._data.bootstrap import Replicates
from .._read.inputs import Inputs
from .._report.findings import Findings
from .._trees.levels import suggest
from .._trees.tree import Member, Tree
from .components import describe_components
from .counting import Data, Models, batch_facts, count, facts_of, models_of, with_extras
from .folder import Folder, names_for, opened
from .levels import add_levels
from .point_estimate import PointEstimate, estimate_model, estimate_sum, optional
from .request import Request
from .result import Analysis, FreshOutput, analysis_of, assignment_files, files_of, tree_files
from .reuse import EarlierRun


def run_job(
    request: Request,
    read: Callable[[], Inputs],
    extra_files: Callable[[Findings], Mapping[str, bytes]] = lambda _: {},
) -> Analysis:
    with job_context(request) as (heard, folder):
        earlier = None if request.reuse is None else EarlierRun(request)
        request = request if earlier is None else earlier.request
        data = with_extras(count(read(), request), request)
        if folder is not None:
            folder.protect(data.files)
        output = analyse_data(data, request, heard, folder, earlier)
        output.extra_files |= extra_files(output.findings)
        result = analysis_of(output)
        if folder is not None:
            folder.finish(files_of(result))
    return result


def analyse_data(
    data: Data,
    request: Request,
    heard: Heard,
    folder: Folder | None = None,
    earlier: EarlierRun | None = None,
) -> FreshOutput:
    """All that lies between reading and saving. `heard` is where the warnings are collected."""
    findings = _find(data, request, folder, earlier)
    files: dict[str, bytes] = {}
    # These are made now, since the caller is free to change the inputs before saving.
    if request.assignments and data.inputs.trajectories is not None:
        files |= assignment_files(data.inputs.trajectories, findings.levels)
    if data.coordinates is not None:
        with optional("the structures"):
            files |= data.coordinates.pdb_files(findings.levels)
    omissions = [message for message, is_omission in heard.items() if is_omission]
    findings = replace(findings, warnings=list(heard), omissions=omissions, files=sorted(files))
    return FreshOutput(findings, data.files, files)


@contextmanager
def job_context(request: Request) -> Iterator[tuple[Heard, Folder | None]]:
    """Collects the warnings, and locks the output folder if there is one."""
    with ExitStack() as stack:
        heard = stack.enter_context(listening())
        stack.enter_context(one_blas_thread())
        if request.output is None:
            yield heard, None
        else:
            yield heard, stack.enter_context(opened(request.output, request.force))


def _find(
    data: Data, request: Request, folder: Folder | None, earlier: EarlierRun | None
) -> Findings:
    store, settings = None if folder is None else folder.checkpoint, request.settings()
    disconnection = None if data.counts is None else describe_components(data, request.rules.trim)
    if disconnection is not None:
        warn(disconnection)
    if data.given is not None:
        request = replace(request, states=[data.given_k, *request.wanted])
    reused_tree, reused = (None, []) if earlier is None else (earlier.tree, earlier.trees)
    tree = None if data.counts is None else grow_one(data, request, reused_tree)
    models = models_of(data, request, seed_of(request, store))
    if earlier is not None:
        earlier.check_data(data, models)
    # A given lumping needs the replicates for its intervals, but not their trees.
    grows = models is not None and not reused and (tree is None or request.wanted != [data.given_k])
    if not grows:
        _check_without_batch(request, store)

    def reserve(ks: list[int]) -> None:
        if folder is not None:
            folder.reserve(names_for(ks, data, request))

    # The levels must be known first if each replicate is to be refined as soon as it is grown, or
    # if old results are at stake: those go only once nothing can be refused any more.
    is_careful = folder is not None and folder.has_old_results
    point = None
    if tree is not None and not request.wanted and ((request.refine and grows) or is_careful):
        point = estimate_model(data, request, tree)
    ks = point.wanted if point else request.wanted
    reserve(ks)

    def estimate_and_test() -> PointEstimate | None:
        return None if tree is None else (point or estimate_model(data, request, tree)).test_lag()

    members, get_point = [Member(member, {}) for member in reused], estimate_and_test
    if reused:
        warn_about_trees(reused)
    elif grows and models is not None:
        if store is not None and data.inputs.trajectories is not None:
            store.settings["lag"] = data.lag
        if store is not None and isinstance(models, Replicates):
            models = store.as_begun(models, request.rules)
        own = [k for k in ks if request.refine and not request.regroup and k != data.given_k]
        if request.hardware.threads != 1:
            get_point = in_background(estimate_and_test)
        members = grow_batch(models, request, store, point.refined if point else own)
    batch = None if models is None else batch_facts(data, models, members)
    facts = tree and facts_of(data, tree)
    found = Findings(settings, data.source(), tree, facts, batch, disconnection)
    if tree is None:
        get_point = cache(partial(estimate_sum, data, request, found.trees))
        if is_careful and (of_sum := get_point()):
            reserve(of_sum.wanted)
    if folder is not None:
        early = ks or ([] if tree is None else suggest([tree]))
        folder.write(tree_files(tree, found.trees, found.seed, early))
    found = replace(found, fingerprint=data.fingerprint)
    return found if (done := get_point()) is None else add_levels(found, done, models, members)


def seed_of(request: Request, store: Checkpoint | None) -> int | None:
    """An interrupted run goes on with the seed that it drew."""
    return store.stored_seed() if store and request.seed is None else request.seed


def _check_without_batch(request: Request, store: Checkpoint | None) -> None:
    if request.on_cluster:
        warn("one model runs on this machine; --scheduler is for batches")
    if store is not None and store.parts() and not request.force:
        raise store.refusal("it was a batch, and this is one model")


def grow_one(data: Data, request: Request, reused: Tree | None = None) -> Tree:
    # One model is quicker on a core, and the GPUs or the cluster are meant for the batch.
    hardware = request.hardware
    if request.bootstrap and (hardware.backend == "auto" or request.on_cluster):
        hardware = Hardware("auto", 1)
    if reused is not None:
        warn_about_trees([reused])
    tree = reused or run_one(data.counts, request.rules, hardware)
    for k in request.wanted:
        if k != data.given_k:
            tree.check_level(k)  # before the long part
    return tree


def grow_batch(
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
