"""From the trees to the answer: the levels, their lumpings and their kinetics."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.errors import BackendError, InputError, plural, warn
from .._batch.projection import device_projector
from .._data.bootstrap import Draws, Replicates, draws_of
from .._data.counts import row_sums
from .._data.lumping import Labels
from .._kinetics.chapman import CKTest, chapman_kolmogorov
from .._kinetics.intervals import Intervals, intervals
from .._kinetics.lagged import LaggedCounts
from .._kinetics.level import Kinetics, leading_level, level_kinetics, solve_ahead
from .._kinetics.microstates import Microstates
from .._kinetics.timescales import ImpliedTimescales, block_advice, scan_lags
from .._lumpings.consensus import Consensus
from .._lumpings.voters import consensus_of, consensuses_of
from .._report.findings import SURE, Findings, Level, Spectrum
from .._trees.levels import suggest
from .._trees.tree import Grown, Tree
from .data import Data, Models
from .frames import longest_stays, representatives
from .request import Request


@contextmanager
def optional(what: str) -> Iterator[None]:
    """A step whose failure must not cost the user the rest."""
    try:
        yield
    except (InputError, MemoryError, RuntimeError, np.linalg.LinAlgError) as error:
        warn(f"{what} had to be left out: {str(error) or 'out of memory'}")


@dataclass
class Study:
    data: Data
    request: Request
    counts: sparse.csr_array  # of the one model, or summed over a batch
    tree: Tree | None
    suggested: list[int]
    lagged: LaggedCounts | None = None
    micro: Microstates | None = None
    leading: int | None = None

    @property
    def wanted(self) -> list[int]:
        return self.request.wanted or self.suggested

    def complete(self, found: Findings, models: Models | None, members: list[Grown]) -> Findings:
        votes = self._votes(models, members) if members else {}
        lumpings = {
            k: votes[k].labels if k in votes else self._cut(k)
            for k in (*self.wanted, *self.suggested)
            if k in votes or self.tree is not None
        }
        levels = [self._level(k, lumpings[k], votes.get(k)) for k in self.wanted if k in lumpings]
        kinetics = self._kinetics(levels)
        bounds = self._intervals(kinetics, models)
        levels = [_with(level, kinetics.get(level.k), bounds.get(level.k)) for level in levels]
        obstacle = self.micro and self.micro.obstacle  # which has been warned of
        for level in levels if self.request.wanted else levels[:1]:
            for doubt in level.doubts:
                if doubt != obstacle:
                    warn(f"at {plural(level.k, 'macrostate')}, {doubt}")
        scan, test = self._tests(kinetics.get(levels[0].k) if levels else None)
        advice = scan and self.lagged and block_advice(scan, self.lagged, self.data.unit)
        if advice and levels and levels[0].intervals:
            warn(advice)
            levels[0] = dataclasses.replace(levels[0], doubts=[*levels[0].doubts, advice])
        return dataclasses.replace(
            found,
            requested=bool(self.request.wanted),
            spectrum=self._spectrum(),
            suggested={
                k: float(votes[k].stability.mean()) if k in votes else None for k in self.suggested
            },
            levels=self._with_microstates(levels),
            lumpings=lumpings | {level.k: level.labels for level in levels},
            lag_scan=scan,
            ck_test=test,
        )

    def _cut(self, k: int) -> Labels:
        assert self.tree is not None
        return self.tree.spread(self.tree.cut(k))

    def _votes(self, models: Models | None, members: list[Grown]) -> dict[int, Consensus]:
        ks, refine = list(dict.fromkeys([*self.wanted, *self.suggested])), self.request.refine
        votes: dict[int, Consensus] = {}
        with optional("the consensus"):
            votes = consensuses_of(
                members,
                ks,
                keep=None if self.tree is None else self.tree.states,
                refine_on=models if refine else None,
                refine_at=self.wanted if refine else (),
                threads=self.request.hardware.threads,
            )
            for k in ks:
                if k not in votes:
                    warn(f"no replicate can be cut at {k} states, so that level has no consensus")
        return votes

    def _level(self, k: int, labels: Labels, consensus: Consensus | None) -> Level:
        level = Level(
            k, labels, "consensus" if consensus else "tree", consensus, np.full(k, np.nan)
        )
        if self.tree is None or not self.request.refine:
            return level
        from .._lumpings.refine import refine_member

        with optional(f"refinement at {plural(k, 'macrostate')}"):
            moved, gain = refine_member(self.counts, self.tree, k)
            refined = self.tree.spread(moved)
            level = dataclasses.replace(level, refined=refined, refinement_gain=gain)
            if consensus is None:
                level = dataclasses.replace(level, labels=refined, lumping="refined")
        return level

    def _kinetics(self, levels: list[Level]) -> dict[int, Kinetics]:
        found: dict[int, Kinetics] = {}
        if self.micro is None:
            return found
        if self.request.estimator == "hummer-szabo":
            with optional("solving the levels together"):
                solve_ahead(self.micro, [level.labels for level in levels])
        for level in levels:
            with optional(f"the model of {plural(level.k, 'macrostate')}"):
                found[level.k] = level_kinetics(self.micro, level.labels, self.request.estimator)
        return found

    def _intervals(
        self, kinetics: Mapping[int, Kinetics], models: Models | None
    ) -> dict[int, Intervals | None]:
        if models is None or self.micro is None or not kinetics:
            return {}
        hardware, found = self.request.hardware, {}
        source = draws_of(models) if isinstance(models, Replicates) else models
        arguments = self.micro, list(kinetics.values()), source, hardware.threads
        with optional("the intervals"):
            try:
                project = device_projector(source, hardware) if isinstance(source, Draws) else None
                results = intervals(*arguments, project)
            except BackendError as error:
                warn(f"the intervals are made on the CPU, because {error}")
                results = intervals(*arguments)
            found = dict(zip(kinetics, results, strict=True))
        return found

    def _tests(self, first: Kinetics | None) -> tuple[ImpliedTimescales | None, CKTest | None]:
        data, lagged, scan, test = self.data, self.lagged, None, None
        if lagged is None or self.micro is None:
            return scan, test
        with optional("the tests of the lag"):
            scan = scan_lags(lagged, data.unit)
            if scan.converged is False:
                warn(scan.verdict)
            if first is not None and (self.micro.n_slow or self.request.wanted):
                test = chapman_kolmogorov(lagged, self.micro, first, data.unit)
            if test is not None and test.passed is False:
                warn(test.verdict)
        return scan, test

    def _spectrum(self) -> Spectrum | None:
        if (micro := self.micro) is None:
            return None
        figures = micro.timescales, micro.n_slow, micro.obstacle
        return Spectrum(*figures, self._populations(), self.leading)

    def _populations(self) -> np.ndarray:
        """At equilibrium where the estimator speaks of that; otherwise as sampled."""
        if self.micro and not self.micro.obstacle and self.request.estimator == "hummer-szabo":
            return self.micro.populations()
        return row_sums(self.counts)

    def _with_microstates(self, levels: list[Level]) -> list[Level]:
        """Adds the share that is sure, and the representative frames."""
        inputs, weights, done = self.data.inputs, self._populations(), []
        stays = inputs.trajectories and longest_stays(inputs.trajectories, len(weights))
        for level in levels:
            confidence = level.consensus.confidence if level.consensus else None
            if confidence is not None:
                share = weights[confidence >= SURE].sum() / (weights[level.labels >= 0].sum() or 1)
                level = dataclasses.replace(level, sure_share=float(share))
            if stays:
                frames = representatives(stays, inputs.origins, level.labels, confidence, weights)
                level = dataclasses.replace(level, frames=frames)
            done.append(level)
        return done


def study_model(data: Data, request: Request, tree: Tree) -> Study:
    study = Study(data, request, data.counts, tree, suggest([tree]))
    _choose(study, tree.kept_mask(), lambda k: tree.spread(tree.cut(k)), [tree])
    return study


def study_batch(data: Data, request: Request, models: Models, members: list[Grown]) -> Study | None:
    """The kinetics of a batch are those of its sum."""
    trees = [member.tree for member in members]
    if len({tree.n_states for tree in trees}) > 1:
        warn("the models differ in size, so only their trees are written, and no consensus")
        return None
    for k in request.wanted:
        if not any(tree.has_level(k) for tree in trees):
            trees[0].check_level(k)
    total = sum((models[i] for i in range(1, len(models))), models[0]).astype(np.float64)
    kept = np.zeros(trees[0].n_states, np.bool_)
    for tree in trees:
        kept[tree.states] = True
    study = Study(data, request, total, None, suggest(trees))
    _choose(study, kept, lambda k: consensus_of(members, k).labels, trees)
    return study


def _choose(
    study: Study, kept: np.ndarray, labels_at: Callable[[int], Labels], trees: Sequence[Tree]
) -> None:
    """Find the microstates' slow processes, and put the level that keeps them first."""
    data, window = study.data, float(study.data.window or 1)
    if data.inputs.trajectories is not None and data.lag is not None:
        with optional("the tests of the lag"):
            study.lagged = LaggedCounts(
                data.inputs.trajectories, data.lag, study.request.block_length
            )
            window = study.lagged.window
    with optional("the kinetics"):
        study.micro = micro = Microstates(study.counts, kept, data.lag_time, window)
        for doubt in filter(None, [micro.obstacle, *micro.doubts]):
            warn(doubt)
        ks = range(max(tree.fewest for tree in trees), min(tree.most for tree in trees) + 1)
        study.leading = leading_level(micro, labels_at, ks)
        if study.leading is not None:
            study.suggested = list(dict.fromkeys([study.leading, *study.suggested]))
        elif micro.n_slow and not micro.obstacle:
            warn("no level with few macrostates keeps the slow processes of the microstates")


def _with(level: Level, kinetics: Kinetics | None, bounds: Intervals | None) -> Level:
    if kinetics is None:
        return level
    return dataclasses.replace(
        level,
        estimator=kinetics.estimator,
        populations=kinetics.populations,
        model=kinetics.model,
        timescales_kept=kinetics.timescales_kept,
        intervals=bounds,
        doubts=[*kinetics.doubts, *(bounds.doubts if bounds else ())],
    )
