"""The content of `summary.json`, from which the report is also made."""

import math
import platform
import sys
from typing import Any

import numpy as np

from .._base.version import __version__
from .._data.counts import row_sums
from .._trees.hierarchy import as_tree
from .findings import N_TIMESCALES, Findings, Level

FORMAT_VERSION = 1


def summarise(findings: Findings) -> dict[str, Any]:
    tree, ensemble = findings.tree, findings.ensemble
    settings = {name: value for name, value in vars(findings.arguments).items() if name != "output"}
    packages = {name: sys.modules.get(name) for name in ("numpy", "scipy", "numba", "cupy")}
    summary = {
        "format_version": FORMAT_VERSION,
        "settings": settings | {"inputs": findings.data.names},
        "seed": None if ensemble is None else ensemble.seed,
        "versions": {"bace_gpu": __version__, "python": platform.python_version()}
        | {name: module.__version__ for name, module in packages.items() if module},
        "backend": (ensemble or tree).backend,  # type: ignore[union-attr]
        "model": None if tree is None else _model(findings),
        "ensemble": None
        if ensemble is None
        else {
            "size": len(ensemble),
            "resampling": findings.resampling,
            "trimmed_members": sum(
                as_tree(member).record.dropped_states > 0 for member in ensemble
            ),
            "largest_dropped_share": max(
                as_tree(member).record.dropped_share for member in ensemble
            ),
        },
        "suggested_levels": [{"k": k, "stability": s} for k, s in findings.suggested.items()],
        "levels": [_level(findings, level) for level in findings.levels],
    }
    return _plain(summary)


def _model(findings: Findings) -> dict[str, Any]:
    tree, counts, trajectories = findings.tree, findings.data.counts, findings.data.trajectories
    assert tree is not None
    assert counts is not None
    seen = row_sums(counts) + counts.sum(axis=0) > 0
    outside = ~(np.repeat(tree.kept, np.diff(counts.indptr)) & tree.kept[counts.indices])
    lengths = np.array([len(frames) for frames in trajectories or ()])
    return {
        "n_states": tree.n_states,
        "n_kept": np.count_nonzero(tree.kept),
        "n_without_counts": np.count_nonzero(~seen),
        "left_out": np.flatnonzero(seen & ~tree.kept),
        "left_out_share": counts.data[outside].sum() / counts.data.sum(),
        "total_counts": counts.data.sum(),
        "fewest_macrostates": tree.n_macrostates[-1],
        "n_trajectories": len(lengths),
        "n_frames": int(lengths.sum()),
        "n_too_short": np.count_nonzero(lengths <= (findings.arguments.lag or 0)),
    }


def _level(findings: Findings, level: Level) -> dict[str, Any]:
    tree, consensus, model = findings.tree, level.consensus, level.model
    gains = None if consensus is None else consensus.refinement_gains
    intervals = level.population_interval, level.timescale_interval
    return {
        "k": level.k,
        "lumping": "consensus" if consensus else "tree" if level.refined is None else "refined",
        "tree_log_evidence": None
        if tree is None
        else tree.log_evidence[tree.n_macrostates[0] - level.k],
        "refinement_gain": level.gain,
        "mean_replicate_refinement_gain": None if gains is None else gains.mean(),
        "replicates_used": consensus and consensus.n_used,
        "stability": consensus and consensus.stability,
        "sure_share": consensus and findings.sure_share(consensus),
        "sizes": np.bincount(level.labels[level.labels >= 0]),
        "estimator": model.estimator,
        "populations": model.populations,
        "population_intervals": None if intervals[0] is None else intervals[0].T,
        "timescale_unit": "frames" if findings.arguments.lag else "lag times",
        "timescales": model.timescales[:N_TIMESCALES],
        "timescale_intervals": None if intervals[1] is None else intervals[1].T,
    }


def _plain(value: Any) -> Any:
    """What strict JSON can hold: NaN and infinity become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
