"""The report of a contrast: what changed, and then the systems side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from .._data.feature_sample import most_telling
from .._kinetics.spectrum import N_TIMESCALES
from .._report import svg
from .._report.checks import checks
from .._report.figure_list import Painter, landscape_painter
from .._report.level_tables import by_process, coloured, with_intervals
from .._report.markup import Markup, document, join, note, table, tag
from .._report.page import check_list, figure, landscape_caption
from .._report.wording import listed
from .figure import side_by_side
from .findings import ContrastFindings
from .text import caution, explanation, headline

_MOST_MACROSTATES = 30  # in a figure


def page_and_figures(findings: ContrastFindings) -> dict[str, str]:
    """By file name."""
    figures = {name: svg.draw(name, paint) for name, paint in _painters(findings)}
    others = list(findings.differences)
    named = listed(others) if len(others) <= 3 else f"{len(others)} systems"
    title = f"{named} beside {findings.first}"
    sentences = [headline(findings), *explanation(findings)]
    answer = [tag("p", text) for text in sentences]
    if doubts := caution(findings):
        answer.append(tag("p", tag("strong", doubts)))
    body = [
        tag("header", tag("h1", title)),
        tag("section", *answer, kind="answer"),
        *_differences(findings, figures),
        *_landscapes(findings, figures),
        *_systems(findings),
    ]
    files = {f"report-{name}.svg": text for name, text in figures.items()}
    return files | {"report.html": document(title, body)}


def _painters(findings: ContrastFindings) -> Iterator[tuple[str, Painter]]:
    levels, names = findings.levels, list(findings.systems)
    if findings.level.k <= _MOST_MACROSTATES:
        shares = {
            name: (
                100 * level.populations,
                100 * level.intervals.populations if level.intervals else None,
            )
            for name, level in levels.items()
        }
        yield "populations", partial(side_by_side, figures=shares, title="population (%)")
        energies = {
            name: (change.free_energies, change.free_energy_intervals)
            for name, change in findings.differences.items()
        }
        title = "change of free energy (kT)"
        yield "energies", partial(side_by_side, figures=energies, title=title, first_marker=1)

    # Each landscape has the same features and axes, so that they can be compared by eye.
    samples = {name: x.feature_sample for name, x in levels.items() if x.feature_sample}
    if samples:
        leading = next(iter(samples.values()))
        shown = [leading.names[i] for i in most_telling(leading, findings.level.labels)]
        samples = {name: x for name, x in samples.items() if set(shown) <= set(x.names)}
        for name, sample in samples.items():
            level = replace(levels[name], consensus=findings.level.consensus)
            features = list(map(sample.names.index, shown))
            paint = landscape_painter(level, features, beside=list(samples.values()))
            yield f"landscape{names.index(name)}", partial(_titled, paint, name)


def _titled(paint: Painter, title: str, ax: Axes) -> None:
    paint(ax)
    ax.set_title(title, loc="right")


def _differences(findings: ContrastFindings, figures: Mapping[str, str]) -> Iterator[Markup]:
    first, changes = findings.first, findings.differences
    states = {"state": list(map(coloured, range(findings.level.k)))}
    yield tag("h2", "Populations")
    yield from figure(figures, "populations", "Bars are 68% intervals.")
    columns: dict[str, Sequence[object]] = {}
    for name, level in findings.levels.items():
        bounds = 100 * level.intervals.populations if level.intervals else None
        columns[f"{name}, %"] = with_intervals(100 * level.populations, bounds)
    yield table(states | columns)
    columns = {}
    for name, change in changes.items():
        bounds = None if change.population_intervals is None else 100 * change.population_intervals
        cells = with_intervals(100 * change.populations, bounds)
        columns[f"{name} less {first}, points"] = _starred(cells, change.significant)
    yield table(states | columns)
    yield note(
        "Grey ranges are 68% intervals from pairs of replicates. A star marks a change that is "
        "significant at 95%, jointly over every population and slowest timescale on this page."
    )

    yield tag("h2", "Free energies")
    reference = next(iter(changes.values())).reference
    yield from figure(
        figures,
        "energies",
        f"How far each macrostate has risen above macrostate {reference}, compared with {first}. "
        "Below 0, it has become more stable.",
    )
    yield table(
        states
        | {
            f"{name} less {first}, kT": with_intervals(c.free_energies, c.free_energy_intervals)
            for name, c in changes.items()
        }
    )

    yield tag("h2", "Timescales")
    columns, unit = {}, findings.systems[first].source.time_unit
    for name, level in findings.levels.items():
        if level.model is not None:
            own = level.model.timescales[: min(level.model.active.sum() - 1, N_TIMESCALES)]
            bounds = level.intervals.timescales if level.intervals else None
            columns[f"{name}, {unit}"] = with_intervals(own, bounds)
    yield by_process(columns)
    columns = {}
    for name, change in changes.items():
        cells = with_intervals(change.timescale_ratios, change.timescale_ratio_intervals)
        columns[f"{name} over {first}"] = _starred(cells, [change.timescale_significant])
    yield by_process(columns)
    yield note(
        "Processes are paired by their rank. There is no ratio where the systems visit different "
        "macrostates."
    )


def _starred(cells: Sequence[Markup], flags: Sequence[object] | np.ndarray | None) -> list[Markup]:
    starred = np.flatnonzero([] if flags is None else [bool(flag) for flag in flags])
    return [join(tag("strong", "* "), c) if i in starred else c for i, c in enumerate(cells)]


def _landscapes(findings: ContrastFindings, figures: Mapping[str, str]) -> Iterator[Markup]:
    if any(name.startswith("landscape") for name in figures):
        yield tag("h2", "Landscapes")
    for number, (name, level) in enumerate(findings.levels.items()):
        caption = landscape_caption(replace(level, consensus=findings.level.consensus))
        yield from figure(figures, f"landscape{number}", f"{name}. {caption}")


def _systems(findings: ContrastFindings) -> Iterator[Markup]:
    yield tag("h2", "Can it be trusted?")
    yield note("A difference is no better than the two systems that it rests on.")
    for name, system in findings.systems.items():
        folder, source = findings.folders[name], system.source
        yield tag("h3", name)
        link = Markup(f'<a href="{folder}/report.html">Its own report</a>')
        yield note(f"Read as {source.overview}. ", link, f" is in the folder {folder}.")
        yield from check_list(list(checks(system)), system.warnings)
    own = {f"{name}: {text}" for name, one in findings.systems.items() for text in one.warnings}
    others = [
        t for t in dict.fromkeys([*findings.level.doubts, *findings.warnings]) if t not in own
    ]
    if others:
        yield tag("h3", "The shared lumping")
        yield from check_list([], others)
    seed = "" if findings.seed is None else f" The seed was {findings.seed}."
    yield note(
        f"labels{findings.level.k}.dat has the shared lumping, and differences.csv and "
        f"summary.json have these figures.{seed}"
    )
