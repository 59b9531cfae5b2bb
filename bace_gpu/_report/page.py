"""What `report.html` says: the answer, whether to trust it and why, and then the figures."""

from collections.abc import Iterator, Mapping
from pathlib import PurePath

from .._base.errors import plural
from . import answer, level_tables
from .checks import Check, checks
from .figures.kinetics import MOST_CURVES
from .figures.network import MOST_NODES
from .findings import Findings, Level
from .markup import Markup, document, folded, note, table, tag
from .summary import versions
from .wording import number, sentence, some

Figures = Mapping[str, str]  # SVG text by name

_MOST_INPUTS = 200
_LUMPINGS = {
    "given": "the lumping that was given",
    "consensus": "the consensus of the replicates",
    "regrouped": "the data's regrouped lumping",
    "refined": "the tree's lumping after refinement",
    "tree": "the tree's lumping",
}
_MARKS = {True: ("passed", "\u2713"), False: ("failed", "!"), None: ("", "?")}


def render(findings: Findings, figures: Figures) -> str:
    names = [PurePath(name).name for name in findings.source.names]
    title = f"Macrostates of {names[0]}" + (f" and {len(names) - 1:,} more" if names[1:] else "")
    made, levels = list(checks(findings)), findings.levels
    doubtful = not findings.metastable or any(check.passed is False for check in made)
    body = [
        tag("section", *_answer(findings), kind="answer" + " doubtful" * doubtful),
        *figure(figures, "landscape", landscape_caption(levels[0]) if levels else ""),
        tag("h2", "Can it be trusted?"),
        *check_list(made, findings.warnings),
    ]
    header = tag("header", tag("h1", title), *(tag("p", line) for line in _describe(findings)))
    body.insert(1 if findings.metastable is False else 0, header)
    leads = bool(levels) and (findings.metastable is not False or findings.requested)
    if leads:
        body += (
            tag("h2", f"The {plural(levels[0].k, 'macrostate')}"),
            *_level(findings, levels[0], figures),
        )
    body += _tests(findings, figures)
    body += _choice(findings, figures)
    if others := levels[leads:]:
        body.append(tag("h2", "Other levels" if leads else "The levels that were written"))
    for level in others:
        body.append(folded(plural(level.k, "macrostate"), *_level(findings, level, figures)))
    omissions = list(_omissions(findings))
    omissions = omissions or ["Only what the warnings name." if findings.warnings else "Nothing."]
    body += tag("h2", "What was left out"), tag("ul", *(tag("li", text) for text in omissions))
    body += tag("h2", "How this was made"), *_provenance(findings)
    return document(title, body)


def _describe(findings: Findings) -> Iterator[str]:
    source, facts, batch = findings.source, findings.facts, findings.batch
    yield f"Read as {source.overview}."
    parts = []
    if facts:
        lag = f" at a lag of {plural(source.lag, 'frame')}" if source.lag else ""
        parts.append(
            f"{plural(facts.n_kept, 'microstate')}, {number(facts.total_counts)} counts{lag}."
        )
    if batch and batch.resampling:
        parts.append(f"Bootstrap: {plural(batch.size, 'replicate')} of {batch.resampling}.")
    elif batch:
        parts.append(
            f"A batch of {plural(batch.size, 'model')}, here called replicates. Figures are "
            "those of their sum, and intervals show how single models spread. That is the "
            "figures' error only if the models are resamples of the same data."
        )
    yield " ".join(parts)


def _answer(findings: Findings) -> Iterator[Markup]:
    yield tag("p", sentence(answer.headline(findings)))
    yield from (tag("p", text) for text in answer.explanation(findings))
    if findings.levels and findings.metastable is not False:
        level = findings.levels[0]
        where = tag("code", f"labels{level.k}.dat")
        yield tag("p", "Each microstate's label is in ", where, f", {_LUMPINGS[level.lumping]}.")
    if caution := answer.caution(findings):
        yield tag("p", tag("strong", caution))


def check_list(made: list[Check], warnings: list[str]) -> Iterator[Markup]:
    """The checks, and then those warnings that say something else."""

    def item(passed: bool | None, *parts: object) -> Markup:
        kind, mark = _MARKS[passed]
        return tag("li", tag("span", mark), *parts, kind=kind)

    items = [item(c.passed, tag("strong", f"{c.topic}. "), sentence(c.text)) for c in made]
    yield tag("ul", *items, kind="checks")
    said = {check.text for check in made}
    if others := [item(False, warning) for warning in warnings if warning not in said]:
        yield tag("h3", plural(len(others), "warning"))
        yield tag("ul", *others, kind="checks note")


def figure(figures: Figures, name: str, caption: str) -> Iterator[Markup]:
    if name in figures:
        yield tag("figure", Markup(figures[name]), tag("figcaption", caption))


def landscape_caption(level: Level) -> str:
    if (sample := level.feature_sample) is None:
        return ""
    text = "The free energy, with each frame weighted by the model's equilibrium."
    if not sample.is_equilibrium:
        text = "Where the frames lie. These data give no equilibrium, so this is no free energy."
    if len(sample.names) > 2:
        text += f" Of the {len(sample.names):,} features, these tell the macrostates apart best."
    if len(sample.names) > 1:
        text += " Contours are 1 kT apart, and colours mix where macrostates overlap."
    if level.consensus is not None:
        text += " Any hatching marks microstates that under nine in ten replicates place alike."
    return text


def _level(findings: Findings, level: Level, figures: Figures) -> Iterator[Markup]:
    if not findings.requested and level is not findings.levels[0]:  # the others' are warnings
        yield from (tag("p", sentence(doubt)) for doubt in level.doubts)
    yield from level_tables.populations(level)
    yield from figure(
        figures,
        f"network{level.k}",
        "Each arrow gives its inverse rate, the mean wait for that direct jump, and is wider for "
        "more flux. Circles grow with the population. Weak links are left out."
        + (f" These are the {MOST_NODES} most populated." if level.k > MOST_NODES else ""),
    )
    yield from level_tables.timescales(findings, level)
    yield from figure(
        figures,
        f"membership{level.k}",
        "Each column is one microstate, as wide as its population. A solid block is a macrostate "
        "whose members every replicate agrees on; split votes show in more than one row.",
    )
    yield from level_tables.details(findings, level)


def _tests(findings: Findings, figures: Figures) -> Iterator[Markup]:
    spread = " Bands and bars hold the middle 68% of the replicates."
    if "timescales" in figures:
        yield tag("h2", "Is the lag long enough?")
    yield from figure(
        figures,
        "timescales",
        "The microstates' slowest timescales stop rising once the lag is long enough. The dotted "
        "line is the lag of this report. Nothing in the grey corner is resolved." + spread,
    )
    for level in findings.levels[:1]:
        which = f" These {MOST_CURVES} agree worst." if level.k > MOST_CURVES else ""
        yield from figure(
            figures,
            f"ck{level.k}",
            f"Chapman-Kolmogorov test of the {plural(level.k, 'macrostate')}: the model's "
            f"prediction for longer times should meet the data.{which}{spread}",
        )


def _choice(findings: Findings, figures: Figures) -> Iterator[Markup]:
    yield tag("h2", "How many macrostates")
    if findings.suggested and findings.metastable is not False:
        suggestions = (
            f"{k:,}" if stability is None else f"{k:,} (stability {stability:.2f})"
            for k, stability in findings.suggested.items()
        )
        yield tag("p", f"Suggested, best first: {', '.join(suggestions)}.")
    first = findings.levels[0].k if findings.levels else None
    yield from figure(
        figures,
        "splitting",
        "How the macrostates split from level to level. Heights are populations, and colours "
        f"those of the {first} macrostates above.",
    )
    yield from figure(
        figures,
        "levels",
        "Merging goes from right to left. A level is worth a look where the next merge costs much "
        "more than the earlier ones, and the evidence then drops. Dotted lines mark the levels in "
        "this report."
        + (" Bands hold the middle 68% of the replicates." if findings.trees else ""),
    )
    caption = (
        "The last merges of the data's tree; the higher a crossbar, the more its branches differ."
    )
    if first is not None:
        caption += " A branch has the colour of the macrostate that holds most of it."
    yield from figure(figures, "dendrogram", caption)


def _omissions(findings: Findings) -> Iterator[str]:
    facts, trees = findings.facts, findings.trees
    record = (findings.tree or trees[0]).record
    yield from map(sentence, findings.omissions)
    if facts and facts.left_out:
        pruning = " or the classic pruning" if record.variant == "classic" else ""
        yield (
            f"{plural(len(facts.left_out), 'state')} with {100 * facts.left_out_share:.3g}% of the "
            f"counts, by trim={record.trim}{pruning}, labelled -1: {some(facts.left_out)}."
        )
    if facts and facts.n_without_counts:
        yield (
            f"{plural(facts.n_without_counts, 'state number')} without any counts, labelled -1 "
            "(such as 0, if the labels start at 1)."
        )
    if facts and facts.n_too_short:
        yield f"Trajectories no longer than the lag: {facts.n_too_short:,}."
    if shares := [tree.record.dropped_share for tree in trees if tree.record.dropped_states]:
        yield (
            f"From {len(shares):,} of the replicates: states with up to {100 * max(shares):.3g}% "
            f"of the counts, by trim={record.trim}."
        )
    if findings.spectrum and findings.spectrum.obstacle:
        yield f"Figures that need an equilibrium: {findings.spectrum.obstacle}."
    for level in findings.levels:
        if level.consensus and (absent := len(trees) - level.consensus.n_used):
            yield f"From the vote at {level.k:,}: {plural(absent, 'replicate')} without that level."
        if level.intervals and (absent := level.intervals.n_left_out):
            yield (
                f"From the intervals at {level.k:,}: {plural(absent, 'replicate')} without one of "
                "the macrostates, or without its only link."
            )


def _provenance(findings: Findings) -> Iterator[Markup]:
    source = findings.source
    given = {**findings.settings, "seed": findings.seed, "backend": findings.backend}
    given["versions"] = [f"{name} {version}" for name, version in versions(findings).items()]
    shown = {n: value for n, value in given.items() if value is not None and value is not False}
    shown = {n: value for n, value in shown.items() if n != "stride" or "coordinates" in shown}
    values = [some(v) if isinstance(v, list | tuple) else v for v in shown.values()]
    yield table({"setting": [name.replace("_", " ") for name in shown], "value": values}, "text")
    inputs = {"input": source.names[:_MOST_INPUTS], "read as": source.read_as[:_MOST_INPUTS]}
    rest = [note("summary.json lists the others.")] * (len(source.names) > _MOST_INPUTS)
    yield folded(plural(len(source.names), "input"), table(inputs, "text"), *rest)
    yield note(
        "BACE: Bowman, J. Chem. Phys. 137, 134111 (2012). The projection: Hummer and Szabo, "
        "J. Phys. Chem. B 119, 9029 (2015). Each figure is also in a file report-*.svg."
    )
