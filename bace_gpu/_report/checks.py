"""The checks of a result: the reasons to trust it or to doubt it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.errors import plural
from .._kinetics.intervals import ENOUGH_REPLICATES
from .._kinetics.level import KEPT
from .findings import SURE, Findings
from .wording import listed, macrostates, number, slow_processes, some

SHAKY = 0.75  # a macrostate of lower stability is pointed out
_ENOUGH_SURE = 0.8  # of the population


class Check(NamedTuple):
    topic: str
    passed: bool | None  # None: it could not be made
    text: str
    doubt: str = ""  # a few words for the headline, if the check is not passed


def checks(findings: Findings) -> Iterator[Check]:
    if findings.spectrum is not None:
        yield _metastability(findings)
    scan, test = findings.lag_scan, findings.ck_test
    if findings.metastable is False and (scan is None or scan.converged is None):
        return
    if scan is not None:
        doubt = "the lag is too short, so timescales and rates still depend on it"
        if scan.converged is None:
            doubt = "these data cannot tell whether the lag is long enough"
        yield Check("Lag", scan.converged, scan.verdict, doubt)
    elif findings.facts is None or not findings.facts.n_trajectories:
        yield Check("Lag", None, "whether it is long enough can be tested only on trajectories")
    if not findings.levels or findings.metastable is False:
        return
    if (check := level_check(findings)) is not None:
        yield check
    if test is not None:
        doubt = "the model predicts longer times only roughly" * (test.passed is False)
        yield Check("Prediction", test.passed, test.verdict, doubt)
    if findings.levels[0].lumping != "given":
        yield _memberships(findings)


def level_check(findings: Findings) -> Check | None:
    """Whether the leading level's lumping keeps the slow processes, whatever the estimator."""
    if not findings.metastable or findings.spectrum is None:
        return None
    level, n_slow = findings.levels[0], findings.spectrum.ladder.n_slow
    if level.k <= n_slow:
        text = f"{slow_processes(n_slow)} cannot be kept by {plural(level.k, 'macrostate')}"
        return Check("Level", False, text, text)
    if level.k not in findings.comparisons or not (shares := findings.comparisons[level.k].shares):
        return None
    kept = listed([f"{share:.0%}" for share in shares])
    text = f"these macrostates keep {kept} of the slow timescale{'s' * (n_slow > 1)}"
    if level.estimator not in (None, "hummer-szabo"):
        text += f", which the estimator {level.estimator} then shortens"
    return Check("Level", min(shares) >= KEPT, text, "these macrostates lose a slow process")


def _metastability(findings: Findings) -> Check:
    spectrum, unit = findings.spectrum, findings.source.time_unit
    assert spectrum is not None
    times, rungs, n_slow = spectrum.ladder.times, spectrum.ladder.rungs, spectrum.ladder.n_slow
    if spectrum.obstacle:
        return Check("Metastability", None, spectrum.obstacle)
    if not rungs:
        slowest = some([number(time) for time in times[:4]])
        text = "no process of the microstates shows a barrier, by a gap or by crispness"
        return Check("Metastability", False, text + (f" ({slowest} {unit})" if slowest else ""))
    text = f"the microstates have {slow_processes(n_slow, 'a')}"
    if not rungs[0].has_gap:
        text += (
            f", whose eigenvectors are steps between {rungs[0].k} macrostates (a crispness of "
            f"{rungs[0].crispness:.2f}; without a barrier it is about 0.8)"
        )
    elif n_slow < len(times):
        text += f": a gap from {number(times[n_slow - 1])} down to {number(times[n_slow])} {unit}"
    if rungs[1:]:
        text += f". Higher barriers set {listed([rung.k for rung in rungs[1:]])} states apart"
    return Check("Metastability", True, text)


def _memberships(findings: Findings) -> Check:
    level, batch = findings.levels[0], findings.batch
    if level.consensus is None or level.sure_share is None or batch is None:
        how = "--bootstrap measures that" if batch is None else "too few replicates have this level"
        return Check("Memberships", None, f"how sure they are is not known; {how}")
    text = f"{level.consensus.n_used:,} of {plural(batch.size, 'replicate')} voted"
    if level.consensus.n_used < ENOUGH_REPLICATES:
        return Check("Memberships", None, f"{text}, too few to tell how sure they are")
    text += (
        f", and {level.sure_share:.1%} of the population is in microstates that at least "
        f"{SURE:.0%} of them place alike"
    )
    if shaky := np.flatnonzero(level.consensus.stability < SHAKY).tolist():
        text += f"; macrostates that often change (stability under {SHAKY}): {some(shaky)}"
    if batch.may_be_too_sure:
        text += ". For sliding-window counts this overstates how sure they are: give --window"
    passed = not shaky and level.sure_share >= _ENOUGH_SURE
    doubt = "the replicates disagree on many microstates"
    if shaky:
        doubt = f"the replicates disagree on {macrostates(shaky)}"
    return Check("Memberships", passed, text, doubt)
