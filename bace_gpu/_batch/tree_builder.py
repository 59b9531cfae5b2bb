"""What a core or a device does with sources. Which of them does it is decided in dispatcher.py."""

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
from .._trees.tree import Member
from .sources import CountSource, InputInfo, ReplicateSource, among, refined


class Solver:
    """Its methods run on other threads, and return early once it is cancelled."""

    def __init__(self, rules: Rules, hardware: Hardware, refine_at: Sequence[int]) -> None:
        check_variant(hardware, rules.variant)
        self.rules, self.hardware, self.refine_at = rules, hardware, refine_at
        self.threads = hardware.threads or usable_cores()
        self.cores_grow = hardware.backend != "cuda"
        if self.cores_grow:
            self._backend, self._solve = core_engine(hardware.backend, rules.variant)
        self._stop, self._flag = Stop(rules.min_states, rules.max_score), np.zeros(1, np.bool_)
        self.seconds_per_source = math.inf  # on a core, of late
        self._can_draw: dict[Sampler, bool] = {}

    def cancel(self) -> None:
        self._flag[0] = True

    def cancelled(self) -> bool:
        return bool(self._flag[0])

    def grow(self, sources: list[CountSource]) -> list[Member]:
        """Stage by stage: after a tree, the Python around it would run from cold caches."""
        start, loaded = time.perf_counter(), [source.load(self.rules) for source in sources]
        all_merges = []
        for source, (_, model) in zip(sources, loaded, strict=True):
            with source.named():
                all_merges.append(self._solve(model, self._stop, self._flag))
        levels, grown = () if self.cancelled() else self.refine_at, []
        for (info, model), merges in zip(loaded, all_merges, strict=True):
            tree = info.tree(merges, self.rules, self._backend)
            grown.append(refined(tree, partial(among, (model.counts, info.kept), tree), levels))
        self.seconds_per_source = (time.perf_counter() - start) / len(sources)
        return grown

    def levels_left(self, grown: Member) -> list[int]:
        """Those that a device has left for the cores to refine."""
        return [k for k in self.refine_at if k not in grown.refined and grown.tree.has_level(k)]

    def refine(self, source: CountSource, grown: Member) -> Member:
        tree = grown.tree
        rest = refined(tree, lambda: source.counts_of(tree), self.levels_left(grown))
        return Member(tree, grown.refined | rest.refined)

    def grow_on(
        self, gpu: Gpu, sources: list[CountSource], cancelled: Callable[[], bool], advance: Advance
    ) -> list[Member]:
        how = self._stop, cancelled, advance, self.refine_at
        replicates = [source for source in sources if isinstance(source, ReplicateSource)]
        if len(replicates) == len(sources) and (draws := self._drawn_on_device(replicates)):
            indices, keep_all = [source.index for source in replicates], self.rules.trim == "none"
            found = gpu.solve_replicates(draws, indices, keep_all, *how)
            return [
                self._from_device(source.info(kept), solved)
                for source, (kept, solved) in zip(replicates, found, strict=True)
            ]
        infos: list[InputInfo] = []
        all_solved = gpu.solve(self._uploads(sources, infos), *how)
        return [self._from_device(*both) for both in zip(infos, all_solved, strict=True)]

    def _from_device(self, info: InputInfo, solved: Solved) -> Member:
        return Member(info.tree(solved.merges, self.rules, "cuda"), solved.refined)

    def _drawn_on_device(self, sources: list[ReplicateSource]) -> Draws | None:
        draws = sources[0].draws
        if self.rules.trim == "ergodic" or any(source.draws is not draws for source in sources):
            return None
        if draws.sampler not in self._can_draw:
            self._can_draw[draws.sampler] = can_draw(draws.sampler)
        return draws if self._can_draw[draws.sampler] else None

    def _uploads(self, sources: list[CountSource], infos: list[InputInfo]) -> Iterator[Upload]:
        def load(source: CountSource) -> tuple[InputInfo, Upload]:
            info, model = source.load(self.rules)
            return info, prepare(model, self._stop)

        with closing(map_ahead(load, sources, self.threads)) as loaded:
            for info, upload in loaded:
                infos.append(info)
                yield upload
