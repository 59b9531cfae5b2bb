"""What the data give without a bootstrap: slow processes, levels that keep them, tests of the lag.

None of this needs the replicates, so it can run while their trees are grown.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from statistics import median_high, median_low

import numpy as np
from scipy import sparse

from .._base.errors import InputError, warn
from .._base.settings import Hardware, Rules
from .._batch.dispatcher import grow_trees
from .._batch.sources import held_source
from .._data.counts import as_counts
from .._kinetics.lagged import LaggedCounts
from .._kinetics.metastability import Ladder, find_ladder
from .._kinetics.microstates import Microstates
from .._kinetics.regrouping import n_branches
from .._kinetics.timescales import ImpliedTimescales, scan_lags
from .._trees.levels import suggest
from .._trees.tree import Tree
from .choice import Choice
from .counting import Data
from .lumpings import Lumpings
from .request import Request


@contextmanager
def optional(what: str) -> Iterator[None]:
    """A step whose failure must not cost the user the rest."""
    try:
        yield
    except (InputError, MemoryError, RuntimeError, np.linalg.LinAlgError) as error:
        warn(f"{what} had to be left out: {str(error) or 'out of memory'}", is_omission=True)


@dataclass
class PointEstimate:
    """A step that failed, or that the input does not allow, leaves its fields None."""

    data: Data
    request: Request
    lumpings: Lumpings  # of the one model, or of the sum of a batch
    suggested: list[int]  # the levels that keep the slow processes, then the tree's suggestions
    lagged: LaggedCounts | None = None
    microstates: Microstates | None = None
    ladder: Ladder | None = None
    choice: Choice | None = None
    chosen: list[int] = field(default_factory=list)  # the levels that keep the slow processes
    lag_scan: ImpliedTimescales | None = None

    @property
    def wanted(self) -> list[int]:
        return self.request.wanted or self.suggested

    @property
    def all_levels(self) -> list[int]:
        """Those of BACE that are wanted or suggested. A given lumping takes its level's place."""
        return [k for k in dict.fromkeys([*self.wanted, *self.suggested]) if k != self.data.given_k]

    @property
    def regrouped(self) -> list[int]:
        """Those of the wanted levels that are regrouped."""
        if self.request.regroup and self.request.wanted:
            return [k for k in self.wanted if k in self.all_levels and self.lumpings.can_regroup(k)]
        if self.choice is None or self.request.wanted:
            return []
        return sorted(self.choice.regrouped)

    @property
    def refined(self) -> list[int]:
        """The levels at which replicates are refined. Refinement would undo a regrouping."""
        others = *self.regrouped, self.data.given_k
        return [k for k in self.wanted if self.request.refine and k not in others]

    def test_lag(self) -> "PointEstimate":
        if self.lagged is not None and self.microstates is not None:
            with optional("the tests of the lag"):
                self.lag_scan = scan_lags(
                    self.lagged, self.data.unit, threads=self.request.hardware.threads
                )
                if self.lag_scan.converged is False:
                    warn(self.lag_scan.verdict)
        return self


def estimate_model(data: Data, request: Request, tree: Tree) -> PointEstimate:
    point = PointEstimate(
        data, request, Lumpings(data.counts, tree, request.refine), suggest([tree])
    )
    _choose_levels(point, range(tree.fewest, tree.most + 1))
    return point


def estimate_sum(data: Data, request: Request, trees: Sequence[Tree]) -> PointEstimate | None:
    """The kinetics of a batch are those of its sum, among the states that some member keeps."""
    if (total := data.total) is None:
        warn(
            "the models differ in size, so only their trees are written, and no consensus",
            is_omission=True,
        )
        return None
    for k in request.wanted:
        if k != data.given_k and not any(tree.has_level(k) for tree in trees):
            trees[0].check_level(k)
    kept = np.zeros(trees[0].n_states)
    for tree in trees:
        kept[tree.states] = 1
    mask = sparse.diags_array(kept)
    tree = _whole_tree(as_counts(mask @ total @ mask), Rules(trim="none"), request)
    tree = tree._replace(open_ended=any(member.open_ended for member in trees))
    point = PointEstimate(data, request, Lumpings(total, tree, request.refine), suggest(trees))
    # The levels that half of the members have, so that no single one decides.
    fewest = max(tree.fewest, median_low(member.fewest for member in trees))
    _choose_levels(point, range(fewest, median_high(member.most for member in trees) + 1))
    return point


def _choose_levels(point: PointEstimate, ks: range) -> None:
    """Find the microstates' slow processes, and put the levels that keep them first."""
    data, request, lumpings = point.data, point.request, point.lumpings
    window = float(data.window or 1)
    if data.inputs.trajectories is not None and data.lag is not None:
        with optional("the tests of the lag"):
            point.lagged = LaggedCounts(data.inputs.trajectories, data.lag, request.block_length)
            window = point.lagged.window
    with optional("the kinetics"):
        microstates = Microstates(lumpings.counts, lumpings.tree.kept_mask(), data.lag_time, window)
        for doubt in filter(None, [microstates.obstacle, *microstates.doubts]):
            warn(doubt, is_omission=doubt != microstates.obstacle)
        ladder = find_ladder(microstates, _without_stopping(lumpings, request).candidates)
        point.microstates, point.ladder = microstates, ladder
        # Levels that the user names are BACE's own, so the suggestions beside them are too.
        regroup = bool(request.regroup) if request.wanted else request.regroup
        point.choice = Choice(microstates, ladder, lumpings, regroup)
        point.chosen = point.choice.levels(ks)
        point.suggested = list(dict.fromkeys([*point.chosen, *point.suggested]))
        if ladder.rungs and not point.chosen:
            warn("no level with few macrostates keeps the slow processes of the microstates")


def _without_stopping(lumpings: Lumpings, request: Request) -> Lumpings:
    """The lumpings of the whole tree, since stopping early must not hide metastable states."""
    tree = lumpings.tree
    if tree.fewest <= n_branches(1) or tree.record.ending == "no_pairs":
        return lumpings
    rules = replace(request.rules, min_states=1, max_bayes_factor=None)
    return Lumpings(lumpings.counts, _whole_tree(lumpings.counts, rules, request), refine=False)


def _whole_tree(counts: sparse.csr_array, rules: Rules, request: Request) -> Tree:
    backend = "numpy" if request.hardware.backend == "numpy" else "auto"
    ((_, grown),) = grow_trees([held_source(counts)], 1, rules, Hardware(backend, 1))
    return grown.tree
