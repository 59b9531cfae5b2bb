"""Rebuilds the results of a folder of release 0.1 or 0.2 from its summary and its tables.

Those folders have no exact record. What they do not hold becomes NaN or None.
"""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from .._base.units import parse_frame_time
from .._data.counts import Floats
from .._kinetics.chapman import CKTest
from .._kinetics.intervals import Intervals
from .._kinetics.macro import MacroModel
from .._kinetics.timescales import ImpliedTimescales
from .._lumpings.consensus import Consensus
from .._report.findings import Frame, Level
from .._report.summary import Json


def record_of(folder: Path, summary: Json) -> dict[str, Any]:
    """The same keys as `stored.unpack` gives."""
    settings, levels = summary["settings"], summary["levels"]
    per_frame = parse_frame_time(settings.get("frame_time")).per_frame
    lag = settings["lag"] or settings.get("window") or 1
    unit, timescales = summary.get("time_unit"), summary.get("microstate_timescales")
    scan, test = summary.get("implied_timescales"), summary.get("ck_test")
    # A fitted model told its own lag, which the summary does not have.
    is_lag_known = unit in (None, "lag times") or settings["lag"] or settings.get("window")
    lag_time = lag * per_frame if is_lag_known else np.nan
    ks = ", ".join(str(level["k"]) for level in levels) or "none"
    return {
        "levels": [_level(folder, level, summary, lag_time) for level in levels],
        "metastable": summary.get("metastable"),
        "microstate_timescales": None if timescales is None else _floats(timescales),
        "microstate_populations": None,
        "implied_timescales": scan and _lag_scan(scan, lag, per_frame, unit),
        "ck_test": test and _ck_test(test, unit),
        "warnings": summary.get("warnings", []),
        "text": f"a run of bace_gpu {summary['versions']['bace_gpu']}, with the levels {ks}",
    }


def _floats(values: Json, shape: tuple[int, ...] = ()) -> Floats:
    """Null becomes NaN, and so does a whole array that is missing."""
    return np.full(shape, np.nan) if values is None else np.array(values, np.float64)


def _bounds(pairs: Json, shape: tuple[int, ...]) -> Floats:
    """From a pair for each value to lower and upper bounds."""
    return np.moveaxis(_floats(pairs or None, (*shape, 2)), -1, 0)


def _level(folder: Path, level: Json, summary: Json, lag_time: float) -> Level:
    k, refined_file = level["k"], folder / f"refined{level['k']}.dat"
    refined = _labels(refined_file) if level["refinement_gain"] is not None else None
    consensus = _consensus(folder, level) if level["lumping"] == "consensus" else None
    labels = refined if consensus is None else consensus.labels
    return Level(
        k,
        _labels(folder / f"map{k}.dat") if labels is None else labels,
        level["lumping"],
        consensus,
        _floats(level["populations"], (k,)),
        refined,
        level["refinement_gain"],
        level["estimator"],
        _model(level, lag_time),
        _intervals(level, summary),
        _floats(level.get("timescales_kept", [])),
        level["sure_share"],
        _frames(folder / f"frames{k}.csv") if f"frames{k}.csv" in summary.get("files", ()) else [],
        level.get("doubts", []),
    )


def _labels(path: Path) -> Any:
    return np.loadtxt(path, np.int64, ndmin=1)


def _consensus(folder: Path, level: Json) -> Consensus:
    path = folder / f"consensus{level['k']}.csv"
    _, labels, confidence = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).T
    membership = np.broadcast_to(np.nan, (len(labels), level["k"]))
    stability, n_used = _floats(level["stability"]), level["replicates_used"]
    return Consensus(labels.astype(np.int64), membership, confidence, stability, n_used)


def _model(level: Json, lag_time: float) -> MacroModel | None:
    if level.get("free_energies", "not in 0.1") is None:
        return None
    k, populations = level["k"], _floats(level["populations"])
    timescales = np.append(_floats(level["timescales"]), np.full(k, np.nan))[: k - 1]
    counts, matrix = _floats(None, (k, k)), _floats(level.get("transition_matrix"), (k, k))
    figures = counts, matrix, populations, timescales, populations > 0
    model = MacroModel(*figures, level["estimator"], lag_time)
    vars(model)["mfpt"] = _floats(level.get("mfpt"), (k, k))  # in place of computing it
    return model


def _intervals(level: Json, summary: Json) -> Intervals | None:
    if level["population_intervals"] is None:
        return None
    k, size = level["k"], summary["ensemble"]["size"]
    n_used = level.get("replicates_in_intervals", size)
    return Intervals(
        _bounds(level["population_intervals"], (k,)),
        _bounds(level["timescale_intervals"], (0,)),
        _bounds(level.get("transition_matrix_intervals"), (k, k)),
        _bounds(level.get("free_energy_intervals"), (k,)),
        _bounds(level.get("mfpt_intervals"), (k, k)),
        n_used,
        size - n_used,
    )


def _frames(path: Path) -> list[Frame]:
    with open(path, encoding="utf-8", newline="") as stream:
        _, *rows = csv.reader(stream)
    return [Frame(int(row[0]), row[1], *map(int, row[2:5])) for row in rows]


def _lag_scan(scan: Json, lag: int, per_frame: float, unit: str) -> ImpliedTimescales:
    lags, interval = np.array(scan["lags"]), scan["intervals"] and _bounds(scan["intervals"], ())
    figures = lags, lags * per_frame, _floats(scan["timescales"]), interval
    return ImpliedTimescales(*figures, unit, lag, scan["converged"], scan["verdict"])


def _ck_test(test: Json, unit: str) -> CKTest:
    lags, chances = np.empty(0, np.int64), np.empty((0, test["k"], test["k"]))
    return CKTest(
        lags, np.empty(0), chances, chances, None, None, unit, test["passed"], test["verdict"]
    )
