"""Builds each level of the answer: its lumping, its Markov model, its intervals and its doubts."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from .._base.errors import BackendError, plural, warn
from .._batch.used_devices import device_projector
from .._data.bootstrap import Draws, Replicates, draws_of
from .._data.counts import Floats, row_sums
from .._data.lumping import Labels
from .._kinetics.chapman import CKTest, chapman_kolmogorov
from .._kinetics.doubts import about_a_barrier, about_a_brief_process, about_a_short_timescale
from .._kinetics.intervals import Intervals, intervals
from .._kinetics.level import FAITHFUL, Kinetics, level_kinetics, solve_ahead
from .._kinetics.metastability import LASTING, affordable_crispness
from .._kinetics.timescales import block_advice
from .._lumpings.evidence import log_evidence
from .._report.findings import SURE, Comparison, Findings, Level, Spectrum
from .._trees.tree import Member
from .counting import Models
from .feature_values import with_features
from .frames import longest_stays, representatives
from .point_estimate import PointEstimate, optional
from .unlike_members import unlike_members
from .votes import Votes


def add_levels(
    found: Findings, point: PointEstimate, models: Models | None, members: list[Member]
) -> Findings:
    votes, tree = Votes(point, models, members), point.lumpings.tree
    # A batch has only the levels of its members, although the tree of its sum has all.
    ks = [
        k
        for k in point.all_levels
        if k in votes.consensuses or (tree.has_level(k) and (found.tree or k in votes.doubts))
    ]
    levels = [level_of(point, votes, k) for k in ks if k in point.wanted]
    levels[:0] = [] if point.data.given is None else [_given_level(point, point.data.given)]
    kinetics = _kinetics(point, levels)
    bounds, comparisons = _intervals(point, kinetics, models), _comparisons(point, levels)
    levels = [_with_kinetics(level, kinetics.get(level.k), bounds.get(level.k)) for level in levels]
    levels = _with_microstates(point, levels)
    for level in levels:
        level.doubts[:0] = filter(None, [found.disconnection, *point.data.doubts])
        level.doubts.extend(
            _doubts(point, level, votes, kinetics.get(level.k), comparisons.get(level.k))
        )
    is_plain_batch = found.batch is not None and found.batch.resampling is None
    if levels and is_plain_batch and (doubt := unlike_members(levels[0], found.trees, point.data)):
        levels[0].doubts.insert(0, doubt)
    said = (
        found.disconnection,
        point.microstates and point.microstates.obstacle,
        point.data.inputs.bias,
    )
    for level in levels if point.request.wanted else levels[:1]:
        for doubt in level.doubts:
            if doubt not in (*said, *point.data.doubts):
                warn(f"at {plural(level.k, 'macrostate')}, {doubt}")

    voted = votes.consensuses
    lumpings = {k: voted[k].labels if k in voted else point.lumpings.cut(k) for k in ks}
    return replace(
        found,
        requested=bool(point.request.wanted),
        spectrum=_spectrum(point),
        suggested={
            k: float(voted[k].stability.mean()) if k in voted else None for k in point.suggested
        },
        levels=with_features(levels, point.data, _equilibrium(point)),
        comparisons=comparisons,
        lumpings=lumpings | {level.k: level.labels for level in levels},
        lag_scan=point.lag_scan,
        ck_test=_ck_test(point, kinetics.get(levels[0].k) if levels else None),
    )


def level_of(point: PointEstimate, votes: Votes, k: int) -> Level:
    """The vote, else the regrouped lumping, else the refined one, else the tree's."""
    lumpings, consensus = point.lumpings, votes.consensuses.get(k)
    labels = lumpings.cut(k) if consensus is None else consensus.labels
    level = Level(k, labels, "tree", consensus, np.full(k, np.nan))
    if point.request.refine and point.data.counts is not None:
        with optional(f"refinement at {plural(k, 'macrostate')}"):
            refined, gain = lumpings.own(k), lumpings.refined(k).gain
            level = replace(level, refined=refined, refinement_gain=gain)
            level = replace(level, labels=refined, lumping="refined")
    if k in point.regrouped:
        level = replace(level, labels=lumpings.regrouped(k), lumping="regrouped", regrouped=True)
    if consensus is not None:
        kind = level.lumping if k in votes.overruled else "consensus"
        level = replace(level, labels=consensus.labels, lumping=kind)
    return level


def _given_level(point: PointEstimate, labels: Labels) -> Level:
    """The user's lumping. The replicates do not vote on it, since BACE did not make it."""
    k, lumpings = point.data.given_k, point.lumpings
    level = Level(k, labels, "given", None, np.full(k, np.nan))
    if (
        not lumpings.tree.has_level(k)
        or not (shared := (labels >= 0) & lumpings.tree.kept_mask()).any()
    ):
        return level
    given, own = (np.where(shared, some, -1) for some in (labels, lumpings.cut(k)))
    return replace(
        level,
        log_evidence=log_evidence(lumpings.counts, given),
        tree_log_evidence=log_evidence(lumpings.counts, own),
    )


def _kinetics(point: PointEstimate, levels: list[Level]) -> dict[int, Kinetics]:
    found: dict[int, Kinetics] = {}
    microstates, estimator = point.microstates, point.request.estimator
    if bias := point.data.inputs.bias:  # The lumping stands, and its figures are withheld.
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
    point: PointEstimate, kinetics: Mapping[int, Kinetics], models: Models | None
) -> dict[int, Intervals | None]:
    if models is None or point.microstates is None or not kinetics:
        return {}
    hardware, found = point.request.hardware, {}
    source = draws_of(models) if isinstance(models, Replicates) else models
    arguments = point.microstates, list(kinetics.values()), source, hardware.threads
    with optional("the intervals"):
        try:
            project = device_projector(source, hardware) if isinstance(source, Draws) else None
            results = intervals(*arguments, project)
        except BackendError as error:
            warn(f"the intervals are made on the CPU, because {error}")
            results = intervals(*arguments)
        found = dict(zip(kinetics, results, strict=True))
    return found


def _comparisons(point: PointEstimate, levels: list[Level]) -> dict[int, Comparison]:
    """Of the levels that the user named, or that are meant to keep the slow processes."""
    found = {}
    for level in levels if point.choice is not None else ():
        if point.request.wanted or level.k in point.chosen or level is levels[0]:
            assert point.choice is not None
            with optional(f"the slow processes of {plural(level.k, 'macrostate')}"):
                found[level.k] = point.choice.compare(
                    level.labels, level.regrouped or level.lumping == "given"
                )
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
    point: PointEstimate,
    level: Level,
    votes: Votes,
    kinetics: Kinetics | None,
    comparison: Comparison | None,
) -> Iterator[str]:
    if kinetics is not None and level.k in point.chosen:
        yield from filter(None, [about_a_barrier(kinetics.transitions, level.crispness)])
    if level.k in votes.doubts:
        yield votes.doubts[level.k]
    if level.intervals and point.lag_scan and point.lagged and level.k == point.wanted[0]:
        yield from filter(None, [block_advice(point.lag_scan, point.lagged, point.data.unit)])
    if point.ladder is None or not point.ladder.n_slow or level.k < 2:
        return
    is_own = not level.regrouped and level.lumping != "given"
    if comparison and comparison.other is not None and is_own:
        yield (
            f"BACE's own lumping keeps as little as {min(comparison.shares):.0%} of a slow "
            f"timescale; regrouping (--regroup) would keep {comparison.other:.0%}"
        )
    if len(level.timescales_kept) and level.timescales_kept[0] < FAITHFUL:
        yield about_a_short_timescale(level.timescales_kept[0])
    briefest = point.ladder.times[min(level.k - 1, point.ladder.n_slow) - 1] / point.data.lag_time
    if briefest < LASTING:
        yield about_a_brief_process(briefest)


def _ck_test(point: PointEstimate, leading: Kinetics | None) -> CKTest | None:
    is_of_interest = point.request.wanted or (point.ladder and point.ladder.n_slow)
    if point.lagged is None or point.microstates is None or leading is None or not is_of_interest:
        return None
    with optional("the Chapman-Kolmogorov test"):
        test = chapman_kolmogorov(point.lagged, point.microstates, leading, point.data.unit)
        if test is not None and test.passed is False:
            warn(test.verdict)
        return test
    return None


def _spectrum(point: PointEstimate) -> Spectrum | None:
    if point.microstates is None or point.ladder is None:
        return None
    timescales, obstacle = point.microstates.timescales, point.microstates.obstacle
    return Spectrum(
        timescales, point.ladder, obstacle, _populations(point), _equilibrium(point), point.chosen
    )


def _equilibrium(point: PointEstimate) -> Floats | None:
    microstates = point.microstates
    is_known = microstates and not microstates.obstacle and not point.data.inputs.bias
    return microstates.populations() if microstates and is_known else None


def _populations(point: PointEstimate) -> Floats:
    """At equilibrium where the estimator speaks of that; otherwise as sampled."""
    equilibrium = _equilibrium(point) if point.request.estimator == "hummer-szabo" else None
    return row_sums(point.lumpings.counts) if equilibrium is None else equilibrium


def _with_microstates(point: PointEstimate, levels: list[Level]) -> list[Level]:
    """Adds the crispness, the share that is sure, and the representative frames."""
    inputs, weights, done = point.data.inputs, _populations(point), []
    stays = inputs.trajectories and longest_stays(inputs.trajectories, len(weights))
    crispness: list[float | None] = [None] * len(levels)
    if point.microstates is not None:
        with optional("the crispness"):
            crispness = affordable_crispness(point.microstates, [level.labels for level in levels])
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
