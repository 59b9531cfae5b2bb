"""The replicates' vote at each level, and what is done where it cannot be trusted."""

from collections.abc import Iterable, Mapping
from functools import partial

from .._base.errors import plural, warn
from .._batch.regroup_members import regroup_members
from .._data.lumping import Labels
from .._kinetics.intervals import ENOUGH_REPLICATES
from .._lumpings.consensus import Consensus
from .._lumpings.voters import consensuses_of
from .._trees.tree import Member
from .choice import suffices
from .counting import Models
from .point_estimate import PointEstimate, optional


class Votes:
    """The consensus of the replicates at each level that is wanted or suggested.

    Attributes
    ----------
    consensuses : by level, for those that have one
    overruled : the levels whose consensus lost a slow process, and so has the data's own labels
    doubts : by level
    """

    def __init__(self, point: PointEstimate, models: Models | None, members: list[Member]) -> None:
        self.consensuses: dict[int, Consensus] = {}
        self.overruled: dict[int, Labels] = {}
        self.doubts: dict[int, str] = {}
        if models is not None and members:
            with optional("the consensus"):
                self._vote(point, models, members)

    def _vote(self, point: PointEstimate, models: Models, members: list[Member]) -> None:
        ks, hardware = point.all_levels, point.request.hardware
        trees = [member.tree for member in members]
        vote = partial(
            consensuses_of,
            members,
            keep=point.lumpings.tree.states,
            refine_on=models,
            refine_at=point.refined,
            threads=hardware.threads,
            regrouped=regroup_members(trees, models, point.regrouped, hardware),
        )
        self.consensuses = vote(ks)
        for k in ks:
            self._count_voters(k, len(members), point.lumpings.tree.has_level(k))
        self.overruled = dict(_losses(point, self.consensuses))
        if self.overruled:
            self.consensuses |= vote(self.overruled, fixed=self.overruled)
        for k in self.overruled:
            self.doubts[k] = (
                "the replicates disagree so much that their consensus loses a slow process; these "
                "are the data's own labels, with the replicates' confidence in them"
            )

    def _count_voters(self, k: int, n_members: int, can_do_without: bool) -> None:
        if k not in self.consensuses:
            warn(f"no replicate can be cut at {k} states, so that level has no consensus")
        elif (n_used := self.consensuses[k].n_used) < ENOUGH_REPLICATES:
            self.doubts[k] = (
                f"the vote rests on {plural(n_used, 'replicate')}, too few to tell how sure the "
                "memberships are; use a hundred or more"
            )
            # If only a few of many trees have this level, those few are not a fair sample.
            if n_members >= max(ENOUGH_REPLICATES, 2 * n_used) and can_do_without:
                del self.consensuses[k]
                self.doubts[k] = (
                    f"only {n_used} of {n_members:,} replicates could vote, too few to tell how "
                    "sure the memberships are; this is the data's own lumping"
                )


def _losses(point: PointEstimate, votes: Mapping[int, Consensus]) -> Iterable[tuple[int, Labels]]:
    """The data's own labels, where a level is meant to keep slow processes that its vote loses."""
    meant = point.regrouped if point.request.wanted else point.chosen
    for k in meant:
        if k in votes and point.choice is not None:
            own = point.lumpings.regrouped(k) if k in point.regrouped else point.lumpings.own(k)
            if not suffices(point.choice.share(votes[k].labels), point.choice.share(own)):
                yield k, own
