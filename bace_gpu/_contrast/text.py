"""A contrast in words, as `summary.json`, and as `differences.csv`."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.errors import plural
from .._kinetics.differences import Difference
from .._report.answer import main_doubts
from .._report.summary import FORMAT_VERSION, Json, as_json, as_pairs, versions
from .._report.text_files import csv_text, inert_text
from .._report.wording import listed, macrostates, number, percent, span
from .findings import ContrastFindings

_MOST_DOUBTS = 3


def headline(findings: ContrastFindings) -> str:
    """What changed, in one sentence: the largest significant change, if there is one."""
    changes, first = findings.differences, findings.first
    tested = {name: change for name, change in changes.items() if change.significant is not None}
    if changed := [name for name, change in tested.items() if _has_changed(change)]:
        name = max(changed, key=lambda name: _sizes(changes[name]).max())
        return f"In {name}, {next(_what_changed(findings, name))}."
    if len(tested) == len(changes) == 1:
        return f"No difference between {listed([first, *changes])} is significant."
    if len(tested) == len(changes):  # the others were not compared with each other
        return f"None of the {len(changes)} other systems differs significantly from {first}."
    if findings.seed is None:
        return "Whether the systems differ is not known without --bootstrap."
    untested = [name for name in changes if name not in tested]
    return f"These data cannot tell whether {listed([first, *untested])} differ."


def explanation(findings: ContrastFindings) -> list[str]:
    """A few sentences on each system, and then on the lumping."""
    return [*(_about(findings, name) for name in findings.differences), _lumping(findings)]


def caution(findings: ContrastFindings) -> str | None:
    doubts = [doubt.partition(";")[0] for doubt in findings.level.doubts]
    by_doubt: dict[str, list[str]] = {}
    for name, system in findings.systems.items():
        own = main_doubts(system) or ["no barrier was found"] * (system.metastable is False)
        if system.batch and system.batch.may_be_too_sure:
            own.insert(0, "chance may pass for a difference, since --window was not given")
        for doubt in filter(None, [system.disconnection, *own]):
            by_doubt.setdefault(doubt.partition(";")[0], []).append(name)
    doubts += [f"in {listed(names)}, {doubt}" for doubt, names in by_doubt.items()]
    return f"Before you quote this: {'; and '.join(doubts[:_MOST_DOUBTS])}." if doubts else None


def short_result(findings: ContrastFindings) -> str:
    sentences = filter(None, [*explanation(findings), caution(findings)])
    read = (f"{name} was read as: {one.source.overview}" for name, one in findings.systems.items())
    return "\n".join([headline(findings), *(f"  {text}" for text in sentences), *read])


def summarise(findings: ContrastFindings) -> dict[str, Json]:
    level, first = findings.level, findings.systems[findings.first]
    systems = [
        {
            "name": name,
            "folder": findings.folders[name],
            "populations": own.populations,
            "population_intervals": own.intervals and as_pairs(own.intervals.populations),
            "timescales": own.model and own.model.timescales,
            "timescale_intervals": own.intervals and as_pairs(own.intervals.timescales),
        }
        for name, own in findings.levels.items()
    ]
    differences = {
        name: {
            key: as_pairs(value) if key.endswith("_intervals") else value
            for key, value in dataclasses.asdict(change).items()
        }
        for name, change in findings.differences.items()
    }
    summary = {
        "format_version": FORMAT_VERSION,
        "settings": dict(findings.settings),
        "seed": findings.seed,
        "versions": versions(first),
        "headline": headline(findings),
        "k": level.k,
        "lumping": level.lumping,
        "regrouped": level.regrouped,
        "stability": level.consensus and level.consensus.stability,
        "time_unit": first.source.time_unit,
        "systems": systems,
        "differences": differences,
        "warnings": findings.warnings,
    }
    return as_json(summary)


def differences_csv(findings: ContrastFindings) -> str:
    """A row for each figure of each system. `index` is a macrostate, or a process from 0."""
    names = "system", "quantity", "index", "value", "low", "high", "significant"
    rows: list[tuple[Any, ...]] = []
    for name, level in findings.levels.items():
        own = level.intervals.populations if level.intervals else None
        figures: list[tuple[Any, ...]] = [("population", level.populations, own, [])]
        if change := findings.differences.get(name):
            tests = [] if change.significant is None else change.significant.tolist()
            slowest = [] if change.timescale_significant is None else [change.timescale_significant]
            figures += [
                ("population_difference", change.populations, change.population_intervals, tests),
                (
                    "free_energy_difference_kT",
                    change.free_energies,
                    change.free_energy_intervals,
                    [],
                ),
                (
                    "timescale_ratio",
                    change.timescale_ratios,
                    change.timescale_ratio_intervals,
                    slowest,
                ),
            ]
        for quantity, values, bounds, passed in figures:
            for i, value in enumerate(values.tolist()):
                low, high = (np.nan, np.nan) if bounds is None else bounds[:, i].tolist()
                verdict = str(passed[i]).lower() if i < len(passed) else ""
                rows.append((inert_text(name), quantity, i, value, low, high, verdict))
    return csv_text(dict(zip(names, zip(*rows, strict=True), strict=True)))


def _has_changed(change: Difference) -> bool:
    return bool(change.timescale_significant or np.any(change.significant))


def _sizes(change: Difference) -> np.ndarray:
    """Of the significant changes of population. Of two equal ones, the gain counts as larger."""
    sizes = np.nan_to_num(np.abs(change.populations) + 1e-9 * change.populations)
    return np.where(False if change.significant is None else change.significant, sizes, 0)


def _what_changed(findings: ContrastFindings, name: str) -> Iterator[str]:
    change, first = findings.differences[name], findings.first
    ours, theirs = findings.levels[name].populations, findings.levels[first].populations
    if (sizes := _sizes(change)).any():
        i = int(np.argmax(sizes))
        share = f"{percent(ours[i])} of the population"
        yield f"macrostate {i} has {share}, against {percent(theirs[i])} in {first}"
    if change.timescale_significant:
        ratio = number(change.timescale_ratios[0])
        yield f"the slowest process takes {ratio} times as long as in {first}"


def _about(findings: ContrastFindings, name: str) -> str:
    change, first = findings.differences[name], findings.first
    if np.isnan(change.populations).all():
        return (
            f"{name} cannot be compared with {first}, since one of them has no equilibrium between "
            "the macrostates that it visits."
        )
    i = int(np.argmax(np.abs(change.populations) + 1e-9 * change.populations))
    bounds, ratios = change.population_intervals, change.timescale_ratio_intervals
    points = number(round(100 * change.populations[i], 9))  # rounding errors are no change
    text = f"{name} less {first}: the largest change is {points} percentage points, "
    text += f"in macrostate {i}"
    if bounds is not None and not np.isnan(bounds).any():
        text += f" (68% interval {span(np.round(100 * bounds[:, i], 9))})"
    if len(change.timescale_ratios) and not np.isnan(ratio := change.timescale_ratios[0]):
        text += f"; the slowest timescale is {number(ratio)} times as long"
        text += "" if ratios is None or np.isnan(ratios[:, 0]).any() else f" ({span(ratios[:, 0])})"
    if change.significant is not None:
        passed = [_macrostates(change.significant)] if change.significant.any() else []
        passed += ["the timescale"] * bool(change.timescale_significant)
        verdict = f"Significant at 95%: {', and '.join(passed)}"
        text += f". {verdict if passed else 'Chance can explain that'}"
    return f"{text}.{''.join(_never_visited(findings, name))}"


def _never_visited(findings: ContrastFindings, name: str) -> Iterator[str]:
    for without, other in (name, findings.first), (findings.first, name):
        model, others = findings.levels[without].model, findings.levels[other].populations
        if model is not None:
            is_absent = ~(model.counts + model.counts.T).any(axis=0) & (others > 0)
            if is_absent.any():
                yield (
                    f" {without} never visits {_macrostates(is_absent)}, where {other} has "
                    f"{percent(others[is_absent].sum())}, so the timescales have no ratio."
                )


def _macrostates(is_named: np.ndarray) -> str:
    return macrostates(np.flatnonzero(is_named).tolist())


def _lumping(findings: ContrastFindings) -> str:
    level = findings.level
    why = "the fewest that keep each system's slow processes"
    if level.lumping == "given" or findings.settings["states"]:
        why = "as given" if level.lumping == "given" else "as requested"
    elif not findings.keeps_slow_processes:
        why = "by the pooled model alone"
    text = f"All share one lumping into {plural(level.k, 'macrostate')}, {why}"
    if level.regrouped:
        text += "; the top of the pooled tree was regrouped"
    if level.consensus is not None:
        text += (
            f". Its stability over the pooled replicates is {level.consensus.stability.mean():.2f}"
        )
    return f"{text}."
