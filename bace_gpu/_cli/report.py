"""What `report.html` says."""

from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from .._base.errors import plural
from .._report import charts
from .findings import SURE, Findings, Level
from .page import Markup, document, figure, table, tag

Facts = dict[str, Any]

_SHAKY = 0.75  # a macrostate of lower stability is pointed out
_LUMPINGS = {
    "consensus": ("the consensus of the replicates", "consensus{}.csv"),
    "refined": ("the tree's lumping after refinement", "refined{}.dat"),
    "tree": ("the tree's lumping", "map{}.dat"),
}
_ESTIMATORS = {
    "mle": "maximum likelihood: the row-normalised lumped counts, without detailed balance",
    "symmetrized": "the row-normalised sum of the lumped counts and their transpose, because the "
    "counts do not connect all macrostates both ways; it assumes data from equilibrium",
}


def render(findings: Findings, summary: Facts) -> str:
    names = [PurePath(name).name for name in findings.data.names]
    title = f"Macrostates of {names[0]}" + (f" and {len(names) - 1:,} more" if names[1:] else "")
    levels = list(zip(findings.levels, summary["levels"], strict=True))
    body = [tag("header", tag("h1", title), tag("p", _describe(summary)))]
    body.append(tag("section", *_answer(findings, summary), kind="answer"))
    body += _figures(findings)
    if levels:
        body += _macrostates(*levels[0], heading="h2")
    if levels[1:]:
        body.append(tag("h2", "Other levels"))
    for level, facts in levels[1:]:
        parts = _macrostates(level, facts, heading="h3")
        body.append(tag("details", tag("summary", plural(level.k, "macrostate")), *parts))
    body += tag("h2", "What was left out"), tag("ul", *(tag("li", s) for s in _omissions(summary)))
    body += tag("h2", "How this was made"), _settings(summary)
    return document(title, body)


def _describe(summary: Facts) -> str:
    model, ensemble, parts = summary["model"], summary["ensemble"], []
    if model:
        parts.append(
            f"{plural(model['n_kept'], 'microstate')}, {_number(model['total_counts'])} counts"
        )
        if model["n_frames"]:
            parts[0] += f" from {model['n_frames']:,} frames at lag {summary['settings']['lag']}"
    if ensemble and ensemble["resampling"]:
        parts.append(
            f"Bootstrap: {plural(ensemble['size'], 'replicate')} of {ensemble['resampling']}"
        )
    elif ensemble:
        parts.append(f"A batch of {plural(ensemble['size'], 'model')}, here called replicates")
    return ". ".join(parts) + "."


def _answer(findings: Findings, summary: Facts) -> Iterator[Markup]:
    if not summary["levels"]:
        yield tag(
            "p",
            "The models differ in size, so they have no consensus. Their trees are in "
            "ensemble.npz.",
        )
        return
    facts = summary["levels"][0]
    k, (lumping, file) = facts["k"], _LUMPINGS[facts["lumping"]]
    why = "as requested" if summary["settings"]["states"] else "the first suggested level"
    where = f", {why}. Which microstates belong to each is in ", tag("code", file.format(k))
    yield tag("p", tag("strong", plural(k, "macrostate")), *where, f", {lumping}.")
    if facts["stability"] is None:
        yield tag("p", "How sure this is has not been measured; --bootstrap does that.")
    else:
        shaky = np.flatnonzero(np.array(facts["stability"]) < _SHAKY).tolist()
        verdict = f"Every macrostate has a stability of at least {_SHAKY}."
        if shaky:
            share = sum(facts["populations"][i] for i in shaky)
            verdict = (
                f"{len(shaky):,} of the {k:,}, with {share:.1%} of the population, often change "
                f"between replicates (stability under {_SHAKY}): {_some(shaky)}."
            )
        sure = tag("strong", f"{facts['sure_share']:.1%} of the population")
        yield tag(
            "p",
            sure,
            f" is in microstates that at least {SURE:.0%} of the replicates place alike. ",
            verdict,
        )
    if facts["timescales"]:
        interval = facts["timescale_intervals"]
        bounds = f" (68% interval {_range(interval[0])})" if interval else ""
        slowest = f"{_number(facts['timescales'][0])} {facts['timescale_unit']}"
        yield tag("p", f"The slowest process that they keep takes {slowest}{bounds}.")
    if gains := _gains(facts):
        yield tag("p", gains)
    suggestions = (
        f"{k}" if stability is None else f"{k} (stability {stability:.2f})"
        for k, stability in findings.suggested.items()
    )
    yield tag("p", f"Suggested numbers of macrostates, best first: {', '.join(suggestions)}.")
    if (summary["ensemble"] or {}).get("resampling") and not summary["settings"]["lag"]:
        yield tag(
            "p",
            "These replicates treat transitions as independent. For sliding-window counts, they "
            "overstate how sure the answer is.",
            kind="note",
        )


def _gains(facts: Facts) -> str:
    gains = {
        "for the data": facts["refinement_gain"],
        "for the mean replicate": facts["mean_replicate_refinement_gain"],
    }
    parts = [f"{_number(gain)} nats {what}" for what, gain in gains.items() if gain is not None]
    return f"Refinement raised the log evidence by {' and '.join(parts)}." if parts else ""


def _figures(findings: Findings) -> Iterator[Markup]:
    tree, ensemble, ks = findings.tree, findings.ensemble, [level.k for level in findings.levels]
    result = tree or ensemble
    assert result is not None
    yield tag("h2", title := "How many macrostates")
    yield figure(
        charts.levels(result, ensemble, ks),
        title,
        "Merging goes from right to left. A level is worth a look where the next merge costs much "
        "more than the earlier ones, and the evidence then drops. Dotted lines mark the levels "
        "in this report." + (" Bands hold the middle 68% of the replicates." if ensemble else ""),
    )
    if tree is not None and len(tree.merges):
        yield tag("h2", title := "The tree of the data")
        yield figure(
            charts.dendrogram(tree, ks[0]),
            title,
            "The last merges; the higher a crossbar, the more its two branches differ. Colours "
            f"group the branches as in map{ks[0]}.dat."
            + (
                " The macrostates below can differ from these, also in their numbers."
                if ensemble or findings.arguments.refine
                else ""
            ),
        )


def _macrostates(level: Level, facts: Facts, heading: str) -> list[Markup]:
    parts, consensus = [], level.consensus
    columns: dict[str, Sequence[object]] = {
        "macrostate": range(level.k),
        "microstates": [f"{size:,}" for size in facts["sizes"]],
        "population, %": [_number(100 * share) for share in facts["populations"]],
    }
    times: dict[str, Sequence[object]] = {
        "process": range(1, len(facts["timescales"]) + 1),
        f"implied timescale, {facts['timescale_unit']}": list(map(_number, facts["timescales"])),
    }
    note = f"Estimator: {_ESTIMATORS[facts['estimator']]}."
    if facts["population_intervals"]:
        columns["68% interval"] = [_range(bounds, 100) for bounds in facts["population_intervals"]]
        times["68% interval"] = list(map(_range, facts["timescale_intervals"]))
        note += " Intervals come from applying this one lumping to each replicate's counts."
    if consensus is not None:
        columns["stability"] = [f"{stability:.2f}" for stability in facts["stability"]]
        note += (
            " Stability is the mean overlap (Jaccard index) with the matching macrostate of a "
            "replicate: 1 if it is always found the same."
        )
        parts.append(tag(heading, title := "Which microstates are sure"))
        caption = (
            "Each column is one microstate, whatever its population. A dark block is a "
            "macrostate whose members every replicate agrees on. A microstate "
            "whose votes are split shows in more than one row."
        )
        parts.append(figure(charts.membership(consensus), title, caption))
    parts += tag(heading, f"The {plural(level.k, 'macrostate')}"), table(columns)
    if facts["timescales"]:
        parts.append(table(times))
        note += (
            " Lumping can only lose slow motion, so timescales tend to fall short of the "
            "microstate model's."
        )
    return [*parts, tag("p", note, kind="note")]


def _omissions(summary: Facts) -> list[str]:
    model, ensemble, trim, notes = (
        summary["model"],
        summary["ensemble"],
        summary["settings"]["trim"],
        [],
    )
    if model and model["left_out"]:
        pruning = " or the classic pruning" if summary["settings"]["variant"] == "classic" else ""
        notes.append(
            f"{plural(len(model['left_out']), 'state')} with {100 * model['left_out_share']:.3g}% "
            "of the "
            f"counts, by trim={trim}{pruning}, labelled -1: {_some(model['left_out'])}."
        )
    if model and model["n_without_counts"]:
        notes.append(
            f"{plural(model['n_without_counts'], 'state number')} without any counts, labelled -1 "
            "(such as 0, if the labels start at 1)."
        )
    if model and model["n_too_short"]:
        notes.append(f"Trajectories no longer than the lag: {model['n_too_short']:,}.")
    if ensemble and ensemble["trimmed_members"]:
        notes.append(
            f"From {ensemble['trimmed_members']:,} of the replicates: states with up to "
            f"{100 * ensemble['largest_dropped_share']:.3g}% of the counts, by trim={trim}."
        )
    notes += (
        f"From the consensus at {facts['k']:,}: {ensemble['size'] - facts['replicates_used']:,} "
        "of the replicates, which have no such level."
        for facts in summary["levels"]
        if facts["replicates_used"] and facts["replicates_used"] < ensemble["size"]
    )
    return notes or ["Nothing."]


def _settings(summary: Facts) -> Markup:
    given = summary["settings"] | {"seed": summary["seed"], "backend": summary["backend"]}
    given["versions"] = [f"{name} {version}" for name, version in summary["versions"].items()]
    shown = {n: value for n, value in given.items() if value is not None and value is not False}
    values = [_some(value) if isinstance(value, list) else value for value in shown.values()]
    return table(
        {"setting": [name.replace("_", " ") for name in shown], "value": values}, "settings"
    )


def _some(items: Sequence[object], most: int = 15) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def _number(value: float | None) -> str:
    if value is None:
        return "undefined"
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e12 else f"{value:#.3g}" if value else "0"


def _range(bounds: list[float | None], factor: float = 1) -> str:
    return " to ".join(_number(None if bound is None else factor * bound) for bound in bounds)
