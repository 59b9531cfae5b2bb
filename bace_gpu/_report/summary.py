"""The content of `summary.json`."""

import dataclasses
import math
import platform
import sys
from importlib import metadata
from typing import Any

import numpy as np

from .._base.version import __version__
from .._kinetics.spectrum import N_TIMESCALES
from .answer import headline, slowest_timescale
from .columns import columns_of
from .findings import BatchFacts, Findings, Level

FORMAT_VERSION = 1
MOST_FOR_MATRICES = 100  # macrostates; beyond, the matrices would be most of the file

Json = Any


def summarise(findings: Findings) -> dict[str, Json]:
    source, batch, spectrum = findings.source, findings.batch, findings.spectrum
    slowest = slowest_timescale(findings) if findings.levels else None
    summary = {
        "format_version": FORMAT_VERSION,
        "settings": {**findings.settings, "inputs": source.names},
        "read_as": source.read_as,
        "fingerprint": findings.fingerprint,
        "seed": findings.seed,
        "versions": versions(findings),
        "backend": findings.backend,
        "model": findings.facts and dataclasses.asdict(findings.facts),
        "ensemble": batch and _batch(batch),
        "metastable": findings.metastable,
        "time_unit": source.time_unit,
        "microstate_timescales": spectrum and spectrum.timescales[:N_TIMESCALES],
        "processes_above_gap": spectrum and spectrum.ladder.n_above_gap,
        "ladder": spectrum and [rung.k for rung in spectrum.ladder.rungs],
        "headline": headline(findings),
        "slowest": slowest and slowest._asdict(),
        "warnings": findings.warnings,
        "suggested_levels": [{"k": k, "stability": s} for k, s in findings.suggested.items()],
        "levels": [_level(findings, level) for level in findings.levels],
        "implied_timescales": None,
        "ck_test": None,
    }
    if (scan := findings.lag_scan) is not None:
        summary["implied_timescales"] = {
            "lags": scan.lags,
            "timescales": scan.timescales,
            "intervals": as_pairs(scan.interval),
            "extrapolated": scan.extrapolated,
            "extrapolated_interval": scan.extrapolated_interval,
            "converged": scan.converged,
            "verdict": scan.verdict,
        }
    if (test := findings.ck_test) is not None:
        k = findings.levels[0].k
        summary["ck_test"] = {"k": k, "passed": test.passed, "verdict": test.verdict}
    return as_json(summary)


def versions(findings: Findings) -> dict[str, str]:
    found = {"bace_gpu": __version__, "python": platform.python_version()}
    for name in "numpy", "scipy", "numba":
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    if "cuda" in findings.backend and (cupy := sys.modules.get("cupy")):
        found["cupy"] = cupy.__version__
    return found


def _batch(batch: BatchFacts) -> dict[str, Json]:
    return {
        "size": batch.size,
        "resampling": batch.resampling,
        "trimmed_members": sum(tree.record.dropped_states > 0 for tree in batch.trees),
        "largest_dropped_share": max(
            (tree.record.dropped_share for tree in batch.trees), default=0
        ),
    }


def _level(findings: Findings, level: Level) -> dict[str, Json]:
    tree, consensus, model, bounds = findings.tree, level.consensus, level.model, level.intervals
    gains = consensus.refinement_gains if consensus else None
    columns, tree_evidence = [c for c in columns_of(level) if c.key], level.tree_log_evidence
    if tree is not None and level.lumping != "given":
        tree_evidence = tree.log_evidence[tree.most - level.k]
    matrices, matrix_bounds = (model, bounds) if level.k <= MOST_FOR_MATRICES else (None, None)
    return {
        "k": level.k,
        "lumping": level.lumping,
        "regrouped": level.regrouped,
        "crispness": level.crispness,
        "log_evidence": level.log_evidence,
        "tree_log_evidence": tree_evidence,
        "refinement_gain": level.refinement_gain,
        "mean_replicate_refinement_gain": None if gains is None else gains.mean(),
        "replicates_used": consensus and consensus.n_used,
        "replicates_in_intervals": bounds and bounds.n_used,
        "sure_share": level.sure_share,
        "estimator": level.estimator,
        **{column.key: column.values for column in columns},
        **{
            f"{c.interval_name}_intervals": as_pairs(c.interval) for c in columns if c.interval_name
        },
        "timescale_unit": findings.source.time_unit,
        "timescales": model.timescales[:N_TIMESCALES] if model else [],
        "timescale_intervals": bounds and as_pairs(bounds.timescales),
        "timescales_kept": level.timescales_kept[:N_TIMESCALES],
        "transition_matrix": matrices and matrices.transition_matrix,
        "transition_matrix_intervals": matrix_bounds and as_pairs(matrix_bounds.transition_matrix),
        "mfpt": matrices and matrices.mfpt,
        "mfpt_intervals": matrix_bounds and as_pairs(matrix_bounds.mfpt),
        "feature_means": level.feature_means,
        "feature_deviations": level.feature_deviations,
        "doubts": level.doubts,
    }


def as_pairs(bounds: np.ndarray | None) -> np.ndarray | None:
    """From lower and upper bounds to a pair for each value."""
    return None if bounds is None else np.moveaxis(bounds, 0, -1)


def as_json(value: object) -> Json:
    """What strict JSON can hold: NaN and infinity become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
