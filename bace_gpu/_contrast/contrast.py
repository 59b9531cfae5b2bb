"""Compares systems on shared microstates: one lumping for all, and then `analyze` for each."""

import secrets
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._analysis.choice import SharedChoice
from .._analysis.job import analyse_data, job_context, seed_of
from .._analysis.result import FreshOutput, files_of
from .._base.errors import warn
from .._data.counts import row_sums
from .._kinetics.differences import System, differences
from .._kinetics.spectrum import N_TIMESCALES
from .._read.options import PathName
from .._report.answer import all_doubts
from .._report.findings import Findings, Level
from .findings import ContrastFindings
from .one_clustering import clustering_doubts
from .pooled import shared_lumping
from .result import Contrast, contrast_of, system_folder
from .systems import SystemData, as_system, read_systems, requests_of

_NEGLIGIBLE = 0.05  # of a system's counts


def contrast(
    systems: Mapping[str, object],
    *,
    lag: int | None = None,
    bootstrap: int | None = None,
    seed: int | None = None,
    states: int | None = None,
    output: PathName | None = None,
    **options: Any,
) -> Contrast:
    """Compare systems, such as a wild type and its mutants, with error bars on the differences.

    The systems must share their microstates. Their counts are scaled alike and pooled, and the
    pooled model gives one lumping for all. Each system is then analysed on that lumping.

    Parameters
    ----------
    systems : dict
        By name, whatever `analyze` takes for one model. The others are compared with the first.
    states : int, optional
        The number of macrostates. By default, the fewest that keep each system's slow processes.
    lag, bootstrap, seed, output, **options
        The keywords of `analyze`, but for `reuse`. `labels` gives the shared lumping. `features`,
        `coordinates`, `topology`, `stride`, `block_length`, `dataset` and `lengths` may each be a
        dict by the systems' names.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> wild, mutant = [[5940, 60], [60, 3940]], [[2940, 60], [60, 6940]]
    >>> bg.contrast({"wild": wild, "mutant": mutant}, window=1, bootstrap=200, seed=0)
    <Contrast: In mutant, macrostate 1 has 70% of the population, against 40% in wild.>
    """
    options |= {"lag": lag, "bootstrap": bootstrap, "seed": seed, "states": states}
    request, requests = requests_of(systems, options | {"command": "contrast", "output": output})
    with job_context(request) as (heard, folder):
        store = None if folder is None else folder.checkpoint
        if request.bootstrap:
            seed = seed_of(request, store)
            request = replace(request, seed=secrets.randbits(32) if seed is None else seed)
        inputs = read_systems(systems, requests, request.seed)
        files = [path for system in inputs for path in system.data.files]
        if folder is not None:
            folder.protect(files)
        doubts = list(clustering_doubts({system.name: system.counts for system in inputs}))
        for doubt in doubts:
            warn(doubt)
        level, point, trees = shared_lumping(inputs, request, store)
        level.doubts[:0] = doubts
        outputs = {system.name: _analysed(system, level) for system in inputs}
        each = {name: output.findings for name, output in outputs.items()}
        changes = differences([_figures(system, each[system.name]) for system in inputs])
        for change in changes:
            change.doubts[:0] = level.doubts
        own = [f"{system.name}: {text}" for system in inputs for text in each[system.name].warnings]
        findings = ContrastFindings(
            request.settings(),
            request.seed if request.bootstrap else None,
            level,
            point is not None and isinstance(point.choice, SharedChoice),
            None if point is None else point.lumpings.tree,
            trees,
            each,
            dict(zip(list(each)[1:], changes, strict=True)),
            {system.name: system_folder(number) for number, system in enumerate(inputs)},
            [*heard, *own],
        )
        result = contrast_of(findings, outputs, files)
        if folder is not None:
            folder.finish(files_of(result))
    return result


def _analysed(system: SystemData, level: Level) -> FreshOutput:
    with as_system(system.name, system.heard) as heard:
        return analyse_data(replace(system.data, given=level.labels), system.request, heard)


def _figures(system: SystemData, findings: Findings) -> System:
    (level,) = findings.levels
    populations, timescales = level.populations[None], np.empty((1, 0))
    if level.model is not None:
        timescales = level.model.timescales[None, : min(level.model.active.sum() - 1, N_TIMESCALES)]
    if (bounds := level.intervals) and bounds.population_samples is not None:
        assert bounds.timescale_samples is not None
        populations = np.vstack([populations, bounds.population_samples])
        timescales = np.vstack([timescales, bounds.timescale_samples])
    # A macrostate that is visited but cut off from the rest is shown as 0. That is no measurement.
    is_cut_off = (level.labels >= 0) & (level.populations[level.labels] == 0)
    if np.average(is_cut_off, weights=row_sums(system.counts)) > _NEGLIGIBLE:
        populations, timescales = np.full((1, level.k), np.nan), np.empty((1, 0))
    amount = system.counts.sum() / (system.data.window or 1)
    n_blocks = findings.batch.n_blocks if findings.batch else np.inf
    doubts = [f"{system.name}: {doubt}" for doubt in all_doubts(findings)]
    return System(populations, timescales, amount, n_blocks, doubts)
