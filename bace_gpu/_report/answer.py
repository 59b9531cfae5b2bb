"""The answer in a few sentences: how many states, how sure, how slow, and what to doubt."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.errors import plural
from .._kinetics.doubts import is_minor
from .._kinetics.intervals import ENOUGH_REPLICATES
from .._kinetics.level import FAITHFUL
from .checks import checks, level_check
from .findings import SURE, Comparison, Findings, Level, Vector
from .wording import listed, number, percent, sentence, slow_processes, span

_MOST_DOUBTS, _MOST_POPULATIONS = 2, 6
_FEW_LAGS = 5


class Slowest(NamedTuple):
    """The slowest timescale that is fit to be quoted."""

    timescale: float
    interval: Vector | None
    of: str  # "macrostates" or "microstates"


def headline(findings: Findings) -> str:
    if findings.disconnection:
        return findings.disconnection
    if findings.metastable is False:
        return "no metastable states were found"
    if not findings.levels:
        return "trees only, and no macrostates"
    k, check = findings.levels[0].k, level_check(findings)
    count = plural(k, "macrostate")
    if findings.levels[0].lumping == "given":
        return f"{count}, as given"
    if findings.requested:
        return f"{count}, as requested"
    if findings.spectrum is None or k not in findings.spectrum.chosen:
        return f"{count}, by the cost of merging alone"
    n_slow = findings.spectrum.ladder.n_slow
    if check is not None and not check.passed:
        return f"{count}, which keep only some of {slow_processes(n_slow)}"
    trees = [findings.tree] if findings.tree else findings.trees
    if k > n_slow + 1 and k == max(tree.fewest for tree in trees):
        return f"{count}, where merging was stopped; they keep {slow_processes(n_slow)}"
    return f"{count}, the fewest that keep {slow_processes(n_slow)}"


def explanation(findings: Findings) -> list[str]:
    """The sentences that follow the headline."""
    if not findings.levels:
        return ["The warnings say why. The trees are in the .npz files."]
    if findings.metastable is False:
        return [
            "At this lag, no barrier sets slow processes apart from fast ones. A lumping of these "
            "states is a matter of convenience, however well the replicates agree.",
            *map(sentence, _beside_bace(findings.levels[0], None)),
            *_shorter_lag(findings),
        ]
    parts = _how_sure(findings), _how_slow(findings), _which_lumping(findings)
    return [" ".join(map(sentence, some)) for some in map(list, parts) if some]


def main_doubts(findings: Findings) -> list[str]:
    """The gravest one or two: those about the data, then failed checks, then checks not made."""
    if not findings.levels or findings.metastable is False:
        return []
    own = [doubt for doubt in findings.levels[0].doubts if doubt != findings.disconnection]
    briefs = [doubt.partition(";")[0] for doubt in own if not is_minor(doubt)]
    gravest = [brief for brief in briefs if not brief.startswith("the intervals")][:1]
    failed, open_ = (
        [check.doubt for check in checks(findings) if check.passed is outcome and check.doubt]
        for outcome in (False, None)
    )
    # Both kinds get a place, so that two doubts about the data cannot hide a failed check.
    return list(dict.fromkeys([*gravest, *failed[:1], *briefs, *failed, *open_]))[:_MOST_DOUBTS]


def all_doubts(findings: Findings) -> list[str]:
    """In full: those of the leading level, and each check that failed or could not be made."""
    texts = [check.text for check in checks(findings) if not check.passed]
    return list(dict.fromkeys([*findings.levels[0].doubts, *texts]))


def caution(findings: Findings) -> str | None:
    doubts = main_doubts(findings)
    return f"Before you quote this: {'; and '.join(doubts)}." if doubts else None


def slowest_timescale(findings: Findings) -> Slowest | None:
    """The leading level's, unless its lumping or estimator has made that too short."""
    level, spectrum, scan = findings.levels[0], findings.spectrum, findings.lag_scan
    if level.model is None or level.k < 2 or np.isnan(own := level.model.timescales[0]):
        return None
    bounds = None if level.intervals is None else level.intervals.timescales[:, 0]
    found = Slowest(own, bounds, "macrostates")
    if findings.metastable and spectrum and (kept := level.timescales_kept[0]) < 1:
        # A bias of up to half the way to the upper bound hardly lowers the coverage.
        bearable = np.inf if bounds is None else (bounds[1] - own) / 2
        if kept < FAITHFUL or spectrum.timescales[0] - own > bearable:
            if scan is not None and scan.interval is not None:
                bounds = scan.interval[:, list(scan.lags).index(scan.lag), 0]
            elif bounds is not None:  # a level that still has the process shares its relative error
                bounds = bounds / kept if kept >= 0.5 else None
            found = Slowest(spectrum.timescales[0], bounds, "microstates")
    is_known = bounds is not None and not np.isnan(bounds).any()
    return found if is_known else found._replace(interval=None)


def short_result(findings: Findings) -> str:
    """What the command prints."""
    tree, batch = findings.tree, findings.batch
    sentences = filter(None, [*explanation(findings), caution(findings)])
    lines = [headline(findings), *(f"  {text}" for text in sentences)]
    lines.append(f"read as: {findings.source.overview}")
    if tree is not None:
        lines.append(f"{plural(tree.most, 'microstate')}, on {tree.record.backend}")
    if batch is not None:
        kind, seed = ("model", "") if batch.seed is None else ("replicate", f" (seed {batch.seed})")
        lines.append(f"{plural(batch.size, kind)}{seed}, on {findings.backend}")
    is_real = findings.metastable is not False  # else agreement would pass for a finding
    if is_real and findings.suggested:
        lines.append(f"suggested numbers of macrostates: {', '.join(map(str, findings.suggested))}")
    for level in findings.levels:
        facts = ["regrouped"] * level.regrouped
        if is_real and level.consensus is not None and _has_enough_voters(level):
            facts.append(f"stability {level.consensus.stability.mean():.2f}")
            facts.append(f"{level.sure_share:.1%} of the population has confidence {SURE} or more")
        if level.refinement_gain is not None and not level.regrouped:
            facts.append(f"refinement gained {level.refinement_gain:,.1f} nats")
        if facts:
            lines.append(f"{plural(level.k, 'macrostate')}: {', '.join(facts)}")
    return "\n".join(lines)


def _shorter_lag(findings: Findings) -> Iterator[str]:
    source, spectrum = findings.source, findings.spectrum
    slowest = spectrum.ladder.times.max(initial=0) if spectrum else 0
    if (source.lag or 1) > 1 and 0 < slowest < _FEW_LAGS * source.lag_time:
        yield f"No process lasts {_FEW_LAGS} lags, so a shorter lag may show more."


def _has_enough_voters(level: Level) -> bool:
    return level.consensus is not None and level.consensus.n_used >= ENOUGH_REPLICATES


def _how_sure(findings: Findings) -> Iterator[str]:
    level = findings.levels[0]
    if findings.disconnection:
        yield f"the result has {plural(level.k, 'macrostate')}"
    elif 1 < level.k <= _MOST_POPULATIONS and not np.isnan(level.populations).any():
        yield f"their populations are {listed(list(map(percent, level.populations)))}"
    if level.lumping == "given":
        yield from ["they have no error bars without --bootstrap"] * (findings.batch is None)
    elif level.sure_share is not None and _has_enough_voters(level):
        share = percent(level.sure_share)
        yield f"nine in ten replicates agree on where {share} of the population belongs"
    elif findings.batch is None:
        yield "how sure they are is not known without --bootstrap"
    else:
        yield "too few replicates voted to tell how sure they are"


def _how_slow(findings: Findings) -> Iterator[str]:
    slowest, unit, scan = slowest_timescale(findings), findings.source.time_unit, findings.lag_scan
    if slowest is None or findings.disconnection:
        return
    if np.isinf(slowest.timescale):
        yield "the slowest process never relaxes"
        return
    text = f"the slowest process takes {number(slowest.timescale)} {unit}"
    if slowest.interval is not None:
        is_batch = findings.batch is not None and findings.batch.resampling is None
        what = "the middle 68% of the single models:" if is_batch else "68% interval"
        text += f" ({what} {span(slowest.interval)})"
    if slowest.of == "microstates" and (kept := findings.levels[0].timescales_kept[0]) < 0.999:
        text += f" by the microstates; the macrostates' model gives {percent(kept)} of that"
    yield text
    if scan is not None and np.isfinite([scan.extrapolated, *scan.extrapolated_interval]).all():
        yield (
            f"extrapolated from two lags, it takes {number(scan.extrapolated)} {unit} "
            f"({span(scan.extrapolated_interval)})"
        )


def _beside_bace(level: Level, comparison: Comparison | None) -> Iterator[str]:
    if level.log_evidence is not None and level.tree_log_evidence is not None:
        gain = level.log_evidence - level.tree_log_evidence
        how = f"{number(abs(gain))} nats {'above' if gain > 0 else 'below'}"
        yield (
            f"the given lumping has a log evidence of {number(level.log_evidence)}, "
            f"{how if abs(gain) > 0.005 else 'the same as'} that of BACE's {level.k} macrostates"
        )
    if comparison is not None and comparison.shares and comparison.other is not None:
        yield (
            f"it keeps at least {percent(min(comparison.shares))} of each slow timescale, and "
            f"BACE's {percent(comparison.other)}"
        )


def _which_lumping(findings: Findings) -> Iterator[str]:
    level = findings.levels[0]
    comparison = findings.comparisons.get(level.k)
    if level.lumping == "given":
        yield from _beside_bace(level, comparison)
        return
    if comparison is None or not comparison.shares:
        yield from ["the top of BACE's tree was regrouped, as requested"] * level.regrouped
        return
    several = len(comparison.shares) > 1
    kept = "at least " * several + percent(min(comparison.shares))
    kept += " of each slow timescale" if several else " of the slow timescale"
    if not level.regrouped:
        other = "" if comparison.other is None else f", which keeps {percent(comparison.other)}"
        yield (
            f"this is BACE's own lumping, which keeps {kept}; --regroup gives one that follows the "
            f"slow processes instead{other}"
        )
        return
    text = f"the top of BACE's tree was regrouped by the slow processes, which keeps {kept}"
    if comparison.other is not None:
        text += f"; BACE's own {level.k} macrostates keep as little as {percent(comparison.other)}"
    yield text
    yield "For BACE's own lumping, give --no-regroup"
