"""The answer in words, and the reasons to trust or doubt it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.errors import plural
from .._kinetics.intervals import ENOUGH_REPLICATES
from .._kinetics.level import KEPT
from .findings import SURE, Findings, Level
from .words import number, some, span

SHAKY = 0.75  # a macrostate of lower stability is pointed out
_ENOUGH_SURE = 0.8  # of the population


class Check(NamedTuple):
    topic: str
    passed: bool | None  # None: it could not be made
    text: str


def headline(findings: Findings) -> str:
    if findings.metastable is False:
        return "no metastable states were found"
    if not findings.levels:
        return "trees only, and no macrostates"
    k = findings.levels[0].k
    if findings.requested:
        return f"{plural(k, 'macrostate')}, as requested"
    if findings.spectrum and findings.spectrum.leading_level == k:
        slow = _processes(findings.spectrum.n_slow)
        trees = [findings.tree] if findings.tree else findings.batch.trees if findings.batch else []
        if k > findings.spectrum.n_slow + 1 and k == max(tree.fewest for tree in trees):
            return f"{plural(k, 'macrostate')}, where merging was stopped; they keep {slow}"
        return f"{plural(k, 'macrostate')}, the fewest that keep {slow}"
    return f"{plural(k, 'macrostate')}, by the cost of merging alone"


def slowest_process(findings: Findings, level: Level) -> str | None:
    if level.model is None or level.k < 2 or np.isnan(slowest := level.model.timescales[0]):
        return None
    if np.isinf(slowest):
        return "the slowest process never relaxes"
    text = f"the slowest process takes {number(slowest)} {findings.source.time_unit}"
    if level.intervals is not None and not np.isnan(level.intervals.timescales[:, 0]).any():
        resampled = findings.batch is not None and findings.batch.resampling is not None
        what = "68% interval" if resampled else "the middle 68% of the single models:"
        text += f" ({what} {span(level.intervals.timescales[:, 0])})"
    return text


def short_result(findings: Findings) -> str:
    """What the command prints."""
    tree, batch = findings.tree, findings.batch
    lines = [headline(findings), f"read as: {findings.source.overview}"]
    if tree is not None:
        lines.append(f"{plural(tree.most, 'microstate')}, on {tree.record.backend}")
    if batch is not None:
        kind, seed = ("model", "") if batch.seed is None else ("replicate", f" (seed {batch.seed})")
        lines.append(f"{plural(len(batch.trees), kind)}{seed}, on {findings.backend}")
    is_real = findings.metastable is not False  # else agreement would pass for a finding
    if not is_real:
        lines.append(
            "the timescales have no gap, so the levels written are a matter of convenience"
        )
    elif findings.suggested:
        lines.append(f"suggested numbers of macrostates: {', '.join(map(str, findings.suggested))}")
    for level in findings.levels:
        facts = []
        if is_real and level.consensus is not None:
            facts.append(f"stability {level.consensus.stability.mean():.2f}")
            facts.append(f"{level.sure_share:.1%} of the population has confidence {SURE} or more")
        if level.refinement_gain is not None:
            facts.append(f"refinement gained {level.refinement_gain:,.1f} nats")
        if (
            is_real
            and level is findings.levels[0]
            and (slowest := slowest_process(findings, level))
        ):
            facts.append(slowest)
        if facts:
            lines.append(f"{plural(level.k, 'macrostate')}: {', '.join(facts)}")
    return "\n".join(lines)


def checks(findings: Findings) -> Iterator[Check]:
    if findings.spectrum is not None:
        yield _gap(findings)
    scan, test = findings.lag_scan, findings.ck_test
    if findings.metastable is False and (scan is None or scan.converged is None):
        return
    if scan is not None:
        yield Check("Lag", scan.converged, scan.verdict)
    elif findings.facts is None or not findings.facts.n_trajectories:
        yield Check("Lag", None, "whether it is long enough can be tested only on trajectories")
    if not findings.levels or findings.metastable is False:
        return
    if findings.metastable:
        yield from _kept(findings)
    if test is not None:
        yield Check("Prediction", test.passed, test.verdict)
    yield _memberships(findings)


def _gap(findings: Findings) -> Check:
    spectrum, unit = findings.spectrum, findings.source.time_unit
    assert spectrum is not None
    times, n_slow = spectrum.timescales, spectrum.n_slow
    if spectrum.obstacle:
        return Check("Metastability", None, spectrum.obstacle)
    if n_slow == 0:
        listed = some([number(time) for time in times[:4]])
        text = "no slow process of the microstates stands clear of the others and of the lag"
        return Check("Metastability", False, text + (f" ({listed} {unit})" if listed else ""))
    text = f"the microstates have {_processes(n_slow, 'a')}"
    if n_slow < len(times):
        text += f": a gap from {number(times[n_slow - 1])} down to {number(times[n_slow])} {unit}"
    return Check("Metastability", True, text)


def _kept(findings: Findings) -> Iterator[Check]:
    assert findings.spectrum is not None
    level, n_slow = findings.levels[0], findings.spectrum.n_slow
    kept = level.timescales_kept[:n_slow]
    if level.k <= n_slow:
        text = f"{_processes(n_slow)} cannot be kept by {plural(level.k, 'macrostate')}"
        yield Check("Level", False, text)
    elif len(kept) and not np.isnan(kept).any():
        shares = some([f"{share:.0%}" for share in kept])
        text = f"these macrostates keep {shares} of the timescale{'s' * (n_slow > 1)} above the gap"
        yield Check("Level", bool(kept.min() >= KEPT), text)


def _memberships(findings: Findings) -> Check:
    level, batch = findings.levels[0], findings.batch
    if level.consensus is None or level.sure_share is None or batch is None:
        how = "--bootstrap measures that" if batch is None else "no replicate has this level"
        return Check("Memberships", None, f"how sure they are is not known; {how}")
    shaky = np.flatnonzero(level.consensus.stability < SHAKY).tolist()
    text = (
        f"{level.consensus.n_used:,} of {plural(len(batch.trees), 'replicate')} voted, and "
        f"{level.sure_share:.1%} of the population is in microstates that at least {SURE:.0%} of "
        "them place alike"
    )
    if shaky:
        text += f"; macrostates that often change (stability under {SHAKY}): {some(shaky)}"
    if batch.may_be_too_sure:
        text += ". For sliding-window counts this overstates how sure they are: give --window"
    if level.consensus.n_used < ENOUGH_REPLICATES:
        return Check("Memberships", None, f"{text}. That is too few replicates to tell")
    return Check("Memberships", not shaky and level.sure_share >= _ENOUGH_SURE, text)


def _processes(count: int, article: str = "the") -> str:
    if count == 1:
        return f"{article} slow process"
    return f"{'the ' * (article == 'the')}{count} slow processes"
