"""The report's tables for one level."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from .._kinetics.spectrum import N_TIMESCALES
from .columns import columns_of
from .figures.style import macrostate_colour
from .findings import Findings, Level
from .markup import Markup, folded, join, note, table, tag
from .text_files import frame_columns
from .wording import number, span

_MOST_ROWS, _MOST_IN_MATRIX = 100, 20
_PROCESSES_BEYOND = 2  # of the microstates, so that the table shows what the level leaves out
_ESTIMATORS = {
    "hummer-szabo": "the microstates' stationary distribution, and the Hummer-Szabo projection of "
    "their kinetics",
    "mle": "maximum likelihood: the row-normalised lumped counts, without detailed balance. It "
    "shortens timescales, and its populations are wrong unless the data are from equilibrium",
    "symmetrized": "the row-normalised sum of the lumped counts and their transpose; it assumes "
    "data from equilibrium",
}

Values = NDArray[np.float64]


def populations(level: Level) -> Iterator[Markup]:
    rows = np.sort(np.argsort(-level.populations, kind="stable")[:_MOST_ROWS])
    states = {"state": list(map(coloured, rows.tolist()))}
    cells: dict[str, Sequence[object]] = {}
    of_features: dict[str, Sequence[object]] = {}
    remarks: list[str] = []
    for column in columns_of(level):
        if column.title and column.values is not None and not np.isnan(column.values).all():
            scale = column.scale
            bounds = None if column.interval is None else scale * column.interval[:, rows]
            shown = with_intervals(scale * column.values[rows], bounds)
            (cells if column.key else of_features)[column.title] = shown
            remarks += filter(None, [column.remark])
    if level.estimator and not np.isnan(level.populations).all():
        remarks.append(f"Estimator: {_ESTIMATORS[level.estimator]}.")
    if level.intervals is not None:
        remarks.append(
            f"Grey ranges are 68% intervals for this one lumping, from {level.intervals.n_used:,} "
            "replicates."
        )
    if level.crispness is not None and level.k > 1:
        remarks.append(f"Crispness, which is 1 for sharp borders: {level.crispness:.2f}.")
    if len(rows) < level.k:
        remarks.append(f"These are the most populated; macrostates{level.k}.csv has all.")
    yield table(states | cells)
    yield note(" ".join(remarks + _gains(level)))
    if of_features:
        yield table(states | of_features)


def timescales(findings: Findings, level: Level) -> Iterator[Markup]:
    if level.model is None or findings.spectrum is None or level.k < 2:
        return
    own, micro = level.model.timescales[:N_TIMESCALES], findings.spectrum.timescales
    bounds = level.intervals.timescales if level.intervals else None
    unit = findings.source.time_unit
    columns: dict[str, Sequence[object]] = {
        f"macrostates, {unit}": with_intervals(own, bounds),
        f"microstates, {unit}": with_intervals(micro[: len(own) + _PROCESSES_BEYOND], None),
        "kept": ["" if np.isnan(share) else f"{share:.0%}" for share in level.timescales_kept],
    }
    yield by_process(columns)


def by_process(columns: Mapping[str, Sequence[object]]) -> Markup:
    return table({"process": range(1, max(map(len, columns.values()), default=0) + 1), **columns})


def details(findings: Findings, level: Level) -> Iterator[Markup]:
    """What few readers want at once, folded away."""
    model, bounds, k = level.model, level.intervals, level.k
    if model is not None and 1 < k <= _MOST_IN_MATRIX:
        meaning = "The chance to go from the row's macrostate to the column's in one lag."
        if model.projection is not None and (model.projection < 0).any():
            meaning += " The projection's negative entries are shown as 0, in rescaled rows."
        yield folded(
            "Transition matrix",
            _matrix(model.transition_matrix, bounds.transition_matrix if bounds else None),
            note(meaning),
        )
        yield folded(
            f"Mean first-passage times, {findings.source.time_unit}",
            _matrix(model.mfpt, bounds.mfpt if bounds else None),
            note(
                "From the row's macrostate to the column's, in this Markov model. First passages "
                "in the trajectories count quick recrossings, and can be several times shorter."
            ),
        )
    if level.frames and k <= _MOST_ROWS:
        firsts = {frame.macrostate: frame for frame in reversed(level.frames)}
        yield folded(
            "Representative frames",
            table(frame_columns(sorted(firsts.values())), "text"),
            note(
                "The middle of the longest stay in each macrostate's surest microstate. "
                f"Trajectories and frames count from 0; frames{k}.csv has more."
                + f" structures{k}-I.pdb holds those of macrostate I, superposed."
                * (f"structures{k}-0.pdb" in findings.files)
            ),
        )


def coloured(macrostate: int) -> Markup:
    """Its number, beside the colour that it has in the figures."""
    return join(Markup(f'<i style="background:{macrostate_colour(macrostate)}"></i>'), macrostate)


def _gains(level: Level) -> list[str]:
    if level.regrouped:  # the gain is that of BACE's own lumping
        return []
    gains = {"the data": level.refinement_gain}
    if level.consensus is not None and level.consensus.refinement_gains is not None:
        gains["the mean replicate"] = float(level.consensus.refinement_gains.mean())
    parts = [f"{number(gain)} nats for {what}" for what, gain in gains.items() if gain is not None]
    return [f"Refinement raised the log evidence by {' and '.join(parts)}."] if parts else []


def _matrix(values: Values, bounds: Values | None) -> Markup:
    columns: dict[str, Sequence[object]] = {"from \\ to": range(len(values))}
    for j, column in enumerate(values.T):
        columns[str(j)] = with_intervals(column, None if bounds is None else bounds[..., j])
    return table(columns, "matrix")


def with_intervals(values: Values, bounds: Values | None) -> list[Markup]:
    """A cell for each value, with its interval in small print."""
    cells = []
    for place, value in enumerate(values):
        cell = join(number(value))
        if bounds is not None:
            known = not np.isnan(bounds[:, place]).any() and bounds[:, place].any()
            cell = join(cell, " ", tag("small", span(bounds[:, place]) if known else ""))
        cells.append(cell)
    return cells
