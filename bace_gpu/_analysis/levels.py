"""From the study and the trees of the batch to the answer: each level's lumping and kinetics."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from .._base.errors import BackendError, plural, warn
from .._batch.used_devices import device_projector
from .._data.bootstrap import Draws, Replicates, draws_of
from .._data.counts import Floats, row_sums
from .._kinetics.chapman import CKTest, chapman_kolmogorov
from .._kinetics.doubts import about_a_brief_process, about_a_short_timescale
from .._kinetics.intervals import Intervals, intervals
from .._kinetics.level import FAITHFUL, Kinetics, level_kinetics, solve_ahead
from .._kinetics.metastability import LASTING, affordable_crispness
from .._kinetics.timescales import block_advice
from .._report.findings import SURE, Comparison, Findings, Level, Spectrum
from .._trees.tree import Member
from .data import Models
from .frames import longest_stays, representatives
from .study import Study, optional
from .votes import Votes


def add_levels(
    found: Findings, study: Study, models: Models | None, members: list[Member]
) -> Findings:
    votes, tree = Votes(study, models, members), study.lumpings.tree
    # A batch has only the levels of its members, although the tree of its sum has all.
    ks = [
        k
        for k in dict.fromkeys([*study.wanted, *study.suggested])
        if k in votes.consensuses or (tree.has_level(k) and (found.tree or k in votes.doubts))
    ]
    levels = [_lumping(study, votes, k) for k in ks if k in study.wanted]
    kinetics = _kinetics(study, levels)
    bounds, comparisons = _intervals(study, kinetics, models), _comparisons(study, levels)
    levels = [_with_kinetics(level, kinetics.get(level.k), bounds.get(level.k)) for level in levels]
    for level in levels:
        level.doubts[:0] = filter(None, [found.pieces])
        level.doubts.extend(_doubts(study, level, votes, comparisons.get(level.k)))
    said = found.pieces, study.microstates and study.microstates.obstacle, study.data.inputs.bias
    for level in levels if study.request.wanted else levels[:1]:
        for doubt in level.doubts:
            if doubt not in said:
                warn(f"at {plural(level.k, 'macrostate')}, {doubt}")

    voted = votes.consensuses
    lumpings = {k: voted[k].labels if k in voted else study.lumpings.cut(k) for k in ks}
    return replace(
        found,
        requested=bool(study.request.wanted),
        spectrum=_spectrum(study),
        suggested={
            k: float(voted[k].stability.mean()) if k in voted else None for k in study.suggested
        },
        levels=_with_microstates(study, levels),
        comparisons=comparisons,
        lumpings=lumpings | {level.k: level.labels for level in levels},
        lag_scan=study.lag_scan,
        ck_test=_ck_test(study, kinetics.get(levels[0].k) if levels else None),
    )


def _lumping(study: Study, votes: Votes, k: int) -> Level:
    """The vote, else the regrouped lumping, else the refined one, else the tree's."""
    lumpings, consensus = study.lumpings, votes.consensuses.get(k)
    labels = lumpings.cut(k) if consensus is None else consensus.labels
    level = Level(k, labels, "tree", consensus, np.full(k, np.nan))
    if study.request.refine and study.data.counts is not None:
        with optional(f"refinement at {plural(k, 'macrostate')}"):
            refined, gain = lumpings.own(k), lumpings.refined(k).gain
            level = replace(level, refined=refined, refinement_gain=gain)
            level = replace(level, labels=refined, lumping="refined")
    if k in study.regrouped:
        level = replace(level, labels=lumpings.regrouped(k), lumping="regrouped", regrouped=True)
    if consensus is not None:
        kind = level.lumping if k in votes.overruled else "consensus"
        level = replace(level, labels=consensus.labels, lumping=kind)
    return level


def _kinetics(study: Study, levels: list[Level]) -> dict[int, Kinetics]:
    found: dict[int, Kinetics] = {}
    microstates, estimator = study.microstates, study.request.estimator
    if bias := study.data.inputs.bias:  # The lumping stands, and its figures are withheld.
        warn("populations and rates are withheld, since weights are not used", is_omission=True)
        return {x.k: Kinetics(x.labels, estimator, np.full(x.k, np.nan), [bias]) for x in levels}
    if microstates is None:
        return found
    with optional("solving the levels together"):
        solve_ahead(microstates, [level.labels for level in levels if estimator == "hummer-szabo"])
    for level in levels:
        with optional(f"the model of {plural(level.k, 'macrostate')}"):
            found[level.k] = level_kinetics(microstates, level.labels, estimator)
    return found


def _intervals(
    study: Study, kinetics: Mapping[int, Kinetics], models: Models | None
) -> dict[int, Intervals | None]:
    if models is None or study.microstates is None or not kinetics:
        return {}
    hardware, found = study.request.hardware, {}
    source = draws_of(models) if isinstance(models, Replicates) else models
    arguments = study.microstates, list(kinetics.values()), source, hardware.threads
    with optional("the intervals"):
        try:
            project = device_projector(source, hardware) if isinstance(source, Draws) else None
            results = intervals(*arguments, project)
        except BackendError as error:
            warn(f"the intervals are made on the CPU, because {error}")
            results = intervals(*arguments)
        found = dict(zip(kinetics, results, strict=True))
    return found


def _comparisons(study: Study, levels: list[Level]) -> dict[int, Comparison]:
    """Of the levels that the user named, or that are meant to keep the slow processes."""
    found = {}
    for level in levels if study.choice is not None else ():
        if study.request.wanted or level.k in study.chosen or level is levels[0]:
            assert study.choice is not None
            with optional(f"the slow processes of {plural(level.k, 'macrostate')}"):
                found[level.k] = study.choice.compare(level.labels, level.regrouped)
    return found


def _with_kinetics(level: Level, kinetics: Kinetics | None, bounds: Intervals | None) -> Level:
    if kinetics is None:
        return level
    return replace(
        level,
        estimator=kinetics.estimator,
        populations=kinetics.populations,
        model=kinetics.model,
        timescales_kept=kinetics.timescales_kept,
        intervals=bounds,
        doubts=[*kinetics.doubts, *(bounds.doubts if bounds else ())],
    )


def _doubts(
    study: Study, level: Level, votes: Votes, comparison: Comparison | None
) -> Iterator[str]:
    if level.k in votes.doubts:
        yield votes.doubts[level.k]
    if level.intervals and study.lag_scan and study.lagged and level.k == study.wanted[0]:
        yield from filter(None, [block_advice(study.lag_scan, study.lagged, study.data.unit)])
    if study.ladder is None or not study.ladder.n_slow or level.k < 2:
        return
    if comparison and comparison.other is not None and not level.regrouped:
        yield (
            f"BACE's own lumping keeps as little as {min(comparison.shares):.0%} of a slow "
            f"timescale; regrouping (--regroup) would keep {comparison.other:.0%}"
        )
    if len(level.timescales_kept) and level.timescales_kept[0] < FAITHFUL:
        yield about_a_short_timescale(level.timescales_kept[0])
    briefest = study.ladder.times[min(level.k - 1, study.ladder.n_slow) - 1] / study.data.lag_time
    if briefest < LASTING:
        yield about_a_brief_process(briefest)


def _ck_test(study: Study, leading: Kinetics | None) -> CKTest | None:
    is_of_interest = study.request.wanted or (study.ladder and study.ladder.n_slow)
    if study.lagged is None or study.microstates is None or leading is None or not is_of_interest:
        return None
    with optional("the Chapman-Kolmogorov test"):
        test = chapman_kolmogorov(study.lagged, study.microstates, leading, study.data.unit)
        if test is not None and test.passed is False:
            warn(test.verdict)
        return test
    return None


def _spectrum(study: Study) -> Spectrum | None:
    if study.microstates is None or study.ladder is None:
        return None
    timescales, obstacle = study.microstates.timescales, study.microstates.obstacle
    return Spectrum(timescales, study.ladder, obstacle, _populations(study), study.chosen)


def _populations(study: Study) -> Floats:
    """At equilibrium where the estimator speaks of that; otherwise as sampled."""
    microstates = study.microstates
    if microstates and not microstates.obstacle and study.request.estimator == "hummer-szabo":
        return microstates.populations()
    return row_sums(study.lumpings.counts)


def _with_microstates(study: Study, levels: list[Level]) -> list[Level]:
    """Adds the crispness, the share that is sure, and the representative frames."""
    inputs, weights, done = study.data.inputs, _populations(study), []
    stays = inputs.trajectories and longest_stays(inputs.trajectories, len(weights))
    crispness: list[float | None] = [None] * len(levels)
    if study.microstates is not None:
        with optional("the crispness"):
            crispness = affordable_crispness(study.microstates, [level.labels for level in levels])
    for level, crisp in zip(levels, crispness, strict=True):
        level = replace(level, crispness=crisp)
        confidence = level.consensus.confidence if level.consensus else None
        if confidence is not None:
            share = weights[confidence >= SURE].sum() / (weights[level.labels >= 0].sum() or 1)
            level = replace(level, sure_share=float(share))
        if stays:
            frames = representatives(stays, inputs.origins, level.labels, confidence, weights)
            level = replace(level, frames=frames)
        done.append(level)
    return done
