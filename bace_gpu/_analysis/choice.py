"""Which levels answer the question, and whether BACE's own lumping or the regrouped one leads."""

from collections.abc import Sequence

from .._data.lumping import Labels
from .._kinetics.level import FAITHFUL, KEPT, shares_kept, smallest_level_keeping
from .._kinetics.metastability import MOST_PROCESSES, Ladder
from .._kinetics.microstates import Microstates
from .._report.findings import Comparison
from .lumpings import Lumpings

_NEARLY = 0.03  # of a timescale


def suffices(share: float, rival: float) -> bool:
    """Whether a lumping is good enough although another exists.

    `share` and `rival` are the least shares of a slow timescale that the two keep.
    """
    return share >= FAITHFUL or (rival < FAITHFUL and share >= rival - _NEARLY)


class Choice:
    """Chooses the levels, and which of them to regroup.

    `regroup` is True for always, False for never, and None for where it is needed.

    Attributes
    ----------
    regrouped : the levels that were chosen to be regrouped
    """

    def __init__(
        self, microstates: Microstates, ladder: Ladder, lumpings: Lumpings, regroup: bool | None
    ) -> None:
        self._microstates, self._ladder = microstates, ladder
        self._lumpings, self._regroup = lumpings, regroup
        self.n_slow = ladder.n_slow
        self.regrouped: set[int] = set()

    def levels(self, ks: range) -> list[int]:
        """For each rung from the highest, the smallest of `ks` that keeps its slow processes."""
        found: list[int] = []
        for rung in self._ladder.rungs:
            if rung.k in ks and rung.k not in found and self._is_better_regrouped(rung.k):
                self.regrouped.add(rung.k)
                found.append(rung.k)
            else:
                slow, own = self._ladder.times[: rung.k - 1], self._lumpings.own
                level = smallest_level_keeping(self._microstates, slow, own, ks)
                found += [] if level is None or level in found else [level]
        return found

    def share(self, labels: Labels) -> float:
        """The least that a lumping keeps of the slow timescales that it has room for."""
        return float(min(self.shares(labels), default=1))

    def shares(self, labels: Labels) -> Sequence[float]:
        slow = self._ladder.times[: min(int(labels.max()), self._ladder.n_slow)]
        if not len(slow) or labels.max() > MOST_PROCESSES:
            return []
        return shares_kept(self._microstates, labels, slow).tolist()

    def compare(self, labels: Labels, is_foreign: bool) -> Comparison:
        """Labels that are regrouped or given beside BACE's own, or those beside the regrouped."""
        k, shares, other = int(labels.max()) + 1, self.shares(labels), None
        if shares and is_foreign and self._lumpings.tree.has_level(k):
            other = self.share(self._lumpings.own(k))
        elif shares and min(shares) < FAITHFUL and self._lumpings.can_regroup(k):
            other = self.share(self._lumpings.regrouped(k))
            other = None if suffices(min(shares), other) else other
        return Comparison(shares, other)

    def _is_better_regrouped(self, k: int) -> bool:
        if self._regroup is False or not self._lumpings.can_regroup(k):
            return False
        own = 0.0 if self._regroup else self.share(self._lumpings.own(k))
        if own >= FAITHFUL:
            return False
        regrouped = self.share(self._lumpings.regrouped(k))
        return regrouped >= KEPT and (own < KEPT or not suffices(own, regrouped))


class SharedChoice(Choice):
    """Chooses one level of a pooled model for several systems, from the `Choice` of each."""

    def __init__(self, choices: list[Choice], lumpings: Lumpings, regroup: bool | None) -> None:
        self._choices, self._lumpings, self._regroup = choices, lumpings, regroup
        self.regrouped = set()

    def levels(self, ks: range) -> list[int]:
        """The smallest of `ks` that keeps every system's slow processes, if there is one."""
        fewest = 1 + max(choice.n_slow for choice in self._choices)
        for k in range(max(ks.start, fewest), min(ks.stop, MOST_PROCESSES + 2)):
            if self._is_better_regrouped(k):
                self.regrouped.add(k)
            if k in self.regrouped or self.share(self._lumpings.own(k)) >= KEPT:
                return [k]
        return []

    def shares(self, labels: Labels) -> Sequence[float]:
        return [share for choice in self._choices for share in choice.shares(labels)]
