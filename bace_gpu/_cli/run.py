"""`bace-gpu run`: from files to a folder of results."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from .._base.errors import InputError, warn
from .._base.settings import Hardware, Rules
from .._batch.checkpoint import Checkpoint, OtherRun
from .._batch.coarse_grain import run_batch, run_one
from .._batch.ensemble import Ensemble
from .._data.bootstrap import bootstrap_counts, bootstrap_trajectories
from .._trees.hierarchy import as_hierarchy
from .._trees.tree import Grown
from . import outputs
from .findings import Findings, analyse
from .inputs import Data, read_inputs


def main(arguments: Namespace) -> int:
    run_job(arguments, lambda: read_inputs(arguments))
    return 0


def run_job(
    arguments: Namespace,
    read: Callable[[], Data],
    extra_files: Callable[[Findings], dict[str, bytes]] = lambda _: {},
) -> None:
    rules = Rules(
        arguments.variant, arguments.trim, arguments.min_states, arguments.max_bayes_factor
    )
    hardware = Hardware(arguments.backend, arguments.threads, arguments.devices)
    folder = arguments.output
    with ExitStack() as stack:
        if not folder.exists():
            stack.callback(_remove_if_empty, folder)
        store = stack.enter_context(Checkpoint(folder))
        if (old := outputs.results_in(folder)) and not arguments.force and not store.parts():
            raise InputError(
                f"{folder} holds another run's results ({old[0].name}); choose another folder, "
                "or replace them with --force"
            )
        data = read()
        tree = None
        if data.counts is not None:
            # One model is quicker on a core, and the GPUs or the cluster are meant for the batch.
            for_batch = arguments.bootstrap and (hardware.backend == "auto" or arguments.scheduler)
            local = Hardware("auto", 1) if for_batch else hardware
            tree = as_hierarchy(run_one(data.counts, rules, local))
            for k in arguments.states or ():
                tree.labels(k)  # refuse a level that does not exist before the long part
        models = _models(arguments, data, store)
        ensemble = None
        if models is not None:
            members = _grow(arguments, models, rules, hardware, store)
            ensemble = Ensemble(
                (as_hierarchy(m.tree) for m in members), seed=getattr(models, "seed", None)
            )
        elif store.parts() and not arguments.force:
            raise store.refusal("it was a batch, and this is one model")
        findings = analyse(arguments, data, tree, models, ensemble)
        outputs.write(folder, findings, extra_files(findings))
        store.clear()
    print(outputs.short_result(folder, findings))


def _models(arguments: Namespace, data: Data, store: Checkpoint) -> Sequence[Any] | None:
    if arguments.block_length and not (arguments.bootstrap and data.trajectories):
        raise InputError("--block-length needs --bootstrap and --lag")
    if not arguments.bootstrap:
        if arguments.scheduler and data.batch is None:
            warn("one model runs on this machine; --scheduler is for batches")
        return data.batch
    if data.batch is not None:
        raise InputError("--bootstrap resamples one model, and these inputs are already a batch")
    seed = store.stored_seed() if arguments.seed is None else arguments.seed
    if data.trajectories is None:
        warn(
            "resampling a count matrix treats its transitions as independent, so for "
            "sliding-window counts the error bars are too narrow; prefer trajectories and --lag"
        )
        return bootstrap_counts(data.counts, arguments.bootstrap, seed)
    store.settings["lag"] = arguments.lag
    return bootstrap_trajectories(
        data.trajectories,
        arguments.lag,
        arguments.bootstrap,
        seed,
        block_length=arguments.block_length,
    )


def _grow(
    arguments: Namespace, models: Sequence[Any], rules: Rules, hardware: Hardware, store: Checkpoint
) -> list[Grown]:
    with ExitStack() as stack:
        client = None
        if arguments.scheduler:
            from .._batch.cluster import connect

            client = stack.enter_context(connect(arguments.scheduler))
        try:
            return run_batch(models, rules, hardware, client, store, None)
        except OtherRun:
            if not arguments.force:
                raise
        store.clear()
        return run_batch(models, rules, hardware, client, store, None)


def _remove_if_empty(folder: Any) -> None:
    with suppress(OSError):
        folder.rmdir()
