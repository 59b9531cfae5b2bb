"""Growing and refining the trees of some members of a batch, on a core or on a GPU."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import cache

import numpy as np

from .._base.machine import usable_cores
from .._base.settings import Hardware, Rules
from .._base.threads import map_ahead
from .._data.lumping import restrict
from .._engines import Advance, Model, Stop
from .._engines.backends import check_variant, core_engine
from .._engines.cuda import Gpu, Upload, can_draw, prepare
from .._trees.tree import Member
from .sources import CountSource, Finished, InputInfo, ReplicateSource


class TreeBuilder:
    """Its methods run on other threads, and return early once it is cancelled."""

    def __init__(self, rules: Rules, hardware: Hardware, refine_at: Sequence[int]) -> None:
        check_variant(hardware, rules.variant)
        self.rules, self.hardware, self.refine_at = rules, hardware, refine_at
        self.threads = hardware.threads or usable_cores()
        self.uses_cores = hardware.backend != "cuda"  # for trees; they may refine in any case
        if self.uses_cores:
            self._backend, self._solve = core_engine(hardware.backend, rules.variant)
        self._stop, self._flag = Stop(rules.min_states, rules.max_score), np.zeros(1, np.bool_)
        self.seconds_per_member = math.inf  # in the latest call of `grow`
        self._can_draw: Callable[..., bool] = cache(can_draw)

    def cancel(self) -> None:
        self._flag[0] = True

    def cancelled(self) -> bool:
        return bool(self._flag[0])

    def grow(self, sources: list[CountSource]) -> dict[CountSource, Member]:
        """Each step is done for all members in a row, which keeps its code in the CPU's cache."""
        start, loaded = time.perf_counter(), [source.load(self.rules) for source in sources]
        all_merges, members = [], {}
        for source, (_, model) in zip(sources, loaded, strict=True):
            with source.named():
                all_merges.append(self._solve(model, self._stop, self._flag))
        for source, (info, model), merges in zip(sources, loaded, all_merges, strict=True):
            tree = info.tree(merges, self.rules, self._backend)
            members[source] = self._refined(Member(tree, {}), info, model)
        self.seconds_per_member = (time.perf_counter() - start) / len(sources)
        return members

    def levels_left(self, member: Member) -> list[int]:
        """Those that are still to be refined."""
        return [k for k in self.refine_at if k not in member.refined and member.tree.has_level(k)]

    def refine(self, source: CountSource, member: Member) -> Finished:
        """Add the levels that a GPU has left for the cores."""
        return source, self._refined(member, *source.load(self.rules))

    def _refined(self, member: Member, info: InputInfo, model: Model) -> Member:
        if self.cancelled() or not (levels := self.levels_left(member)):
            return member
        from .._lumpings.refine import refine_levels  # loads Numba

        tree, counts = member.tree, model.counts
        if tree.most < len(info.kept.states):  # the classic rules left out more states
            counts = restrict(counts, np.isin(info.kept.states, tree.states))
        return Member(tree, member.refined | refine_levels(counts, tree, levels))

    def grow_on(
        self, gpu: Gpu, sources: list[CountSource], cancelled: Callable[[], bool], advance: Advance
    ) -> dict[CountSource, Member]:
        how = self._stop, cancelled, advance, self.refine_at
        if replicates := self._drawn_on_device(sources):
            indices, keep_all = [source.index for source in replicates], self.rules.trim == "none"
            found = gpu.solve_replicates(replicates[0].draws, indices, keep_all, *how)
            infos = [replicates[0].info(kept) for kept, _ in found]
            all_solved = [solved for _, solved in found]
        else:
            infos = []
            all_solved = gpu.solve(self._uploads(sources, infos), *how)
        return {
            source: Member(info.tree(solved.merges, self.rules, "cuda"), solved.refined)
            for source, info, solved in zip(sources, infos, all_solved, strict=True)
        }

    def _drawn_on_device(self, sources: list[CountSource]) -> list[ReplicateSource]:
        """All of them, if they are replicates of one bootstrap that a GPU can draw; else none."""
        replicates = [source for source in sources if isinstance(source, ReplicateSource)]
        if len(replicates) < len(sources) or self.rules.trim == "ergodic":
            return []
        draws = replicates[0].draws
        is_one_bootstrap = all(source.draws is draws for source in replicates)
        return replicates if is_one_bootstrap and self._can_draw(draws.sampler) else []

    def _uploads(self, sources: list[CountSource], infos: list[InputInfo]) -> Iterator[Upload]:
        def load(source: CountSource) -> tuple[InputInfo, Upload]:
            info, model = source.load(self.rules)
            return info, prepare(model, self._stop)

        with closing(map_ahead(load, sources, self.threads)) as loaded:
            for info, upload in loaded:
                infos.append(info)
                yield upload
