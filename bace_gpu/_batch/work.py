"""What a core or a device does with jobs. Which of them does it is decided in crew.py."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial

import numpy as np

from .._base.machine import usable_cores
from .._base.settings import Hardware, Rules
from .._base.threads import map_ahead
from .._data.bootstrap import Draws, Sampler
from .._engines import Advance, Stop
from .._engines.backends import check_variant, core_engine
from .._engines.cuda import Gpu, Solved, Upload, can_draw, prepare
from .._trees.tree import Grown
from .job import Job, Outline, ReplicateJob, among, refined


class Work:
    """Its methods run on other threads, and return early once it is cancelled."""

    def __init__(self, rules: Rules, hardware: Hardware, refine_at: Sequence[int]) -> None:
        check_variant(hardware, rules.variant)
        self.rules, self.hardware, self.refine_at = rules, hardware, refine_at
        self.threads = hardware.threads or usable_cores()
        self.cores_grow = hardware.backend != "cuda"
        if self.cores_grow:
            self._backend, self._solve = core_engine(hardware.backend, rules.variant)
        self._stop, self._flag = Stop(rules.min_states, rules.max_score), np.zeros(1, np.bool_)
        self.seconds_per_job = math.inf  # on a core, of late
        self._can_draw: dict[Sampler, bool] = {}

    def cancel(self) -> None:
        self._flag[0] = True

    def cancelled(self) -> bool:
        return bool(self._flag[0])

    def grow(self, jobs: list[Job]) -> list[Grown]:
        """Stage by stage: after a tree, the Python around it would run from cold caches."""
        start, loaded = time.perf_counter(), [job.load(self.rules) for job in jobs]
        all_merges = []
        for job, (_, model) in zip(jobs, loaded, strict=True):
            with job.named():
                all_merges.append(self._solve(model, self._stop, self._flag))
        levels, grown = () if self.cancelled() else self.refine_at, []
        for (outline, model), merges in zip(loaded, all_merges, strict=True):
            tree = outline.tree(merges, self.rules, self._backend)
            grown.append(refined(tree, partial(among, (model.counts, outline.kept), tree), levels))
        self.seconds_per_job = (time.perf_counter() - start) / len(jobs)
        return grown

    def levels_left(self, grown: Grown) -> list[int]:
        """Those that a device has left for the cores to refine."""
        return [k for k in self.refine_at if k not in grown.refined and grown.tree.has_level(k)]

    def refine(self, job: Job, grown: Grown) -> Grown:
        tree = grown.tree
        rest = refined(tree, lambda: job.counts_of(tree), self.levels_left(grown))
        return Grown(tree, grown.refined | rest.refined)

    def grow_on(
        self, gpu: Gpu, jobs: list[Job], cancelled: Callable[[], bool], advance: Advance
    ) -> list[Grown]:
        how = self._stop, cancelled, advance, self.refine_at
        replicates = [job for job in jobs if isinstance(job, ReplicateJob)]
        if len(replicates) == len(jobs) and (draws := self._drawn_on_device(replicates)):
            indices, keep_all = [job.index for job in replicates], self.rules.trim == "none"
            found = gpu.solve_replicates(draws, indices, keep_all, *how)
            return [
                self._from_device(job.outline(kept), solved)
                for job, (kept, solved) in zip(replicates, found, strict=True)
            ]
        outlines: list[Outline] = []
        all_solved = gpu.solve(self._uploads(jobs, outlines), *how)
        return [self._from_device(*both) for both in zip(outlines, all_solved, strict=True)]

    def _from_device(self, outline: Outline, solved: Solved) -> Grown:
        return Grown(outline.tree(solved.merges, self.rules, "cuda"), solved.refined)

    def _drawn_on_device(self, jobs: list[ReplicateJob]) -> Draws | None:
        draws = jobs[0].draws
        if self.rules.trim == "ergodic" or any(job.draws is not draws for job in jobs):
            return None
        if draws.sampler not in self._can_draw:
            self._can_draw[draws.sampler] = can_draw(draws.sampler)
        return draws if self._can_draw[draws.sampler] else None

    def _uploads(self, jobs: list[Job], outlines: list[Outline]) -> Iterator[Upload]:
        def load(job: Job) -> tuple[Outline, Upload]:
            outline, model = job.load(self.rules)
            return outline, prepare(model, self._stop)

        with closing(map_ahead(load, jobs, self.threads)) as loaded:
            for outline, upload in loaded:
                outlines.append(outline)
                yield upload
