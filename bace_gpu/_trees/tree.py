"""The merges of one model as plain arrays, which list only the states that trimming kept."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import InputError, plural, whole_number
from .._data.counts import row_sums
from .._data.lumping import Labels, OpenLabels

_ROUNDING = 1e-12  # of the evidence's terms, which engines add in different orders


class Record(NamedTuple):
    """The rules and notes of how a tree was made. A file stores each field for each tree."""

    backend: str
    variant: str
    trim: str
    ending: str  # "min_states", "max_bayes_factor" or "no_pairs"
    n_pruned: int  # first merges, with score 0, by which the classic rules absorb weak states
    dropped_states: int
    dropped_share: float
    scale_matters: bool  # a threshold was applied to fractional counts


class Tree(NamedTuple):
    n_states: int  # the size of the input matrix
    states: NDArray[np.int32]  # the kept ones, rising
    weights: NDArray[np.float32]  # their row sums
    merges: NDArray[np.int32]  # (m, 2), in the input's numbers
    scores: NDArray[np.float32]  # (m,)
    log_evidence: NDArray[np.float64]  # (m + 1,)
    record: Record
    open_ended: bool = False  # the input was a trimmed model, so higher states may exist

    @property
    def most(self) -> int:
        """The number of states at the finest level."""
        return len(self.states)

    @property
    def fewest(self) -> int:
        """The number of states at the coarsest level."""
        return len(self.states) - len(self.merges)

    def has_level(self, k: int) -> bool:
        return self.fewest <= k <= self.most

    def check_level(self, k: object) -> int:
        k = whole_number("k, the number of macrostates,", k, minimum=0)
        if not self.has_level(k):
            why = self.why_no_fewer() if k < self.fewest else self._why_no_more()
            raise InputError(
                f"there is no level with {plural(k, 'macrostate')}: k can be {self.fewest} to "
                f"{self.most}, because {why}"
            )
        return k

    def kept_merges(self) -> NDArray[np.int32]:
        """The merges, with each state named by its place among the kept ones."""
        if self.most == self.n_states:
            return self.merges.astype(np.int32, order="C")
        return np.searchsorted(self.states, self.merges).astype(np.int32, order="C")

    def cut(self, k: int) -> Labels:
        """The macrostate of each kept state, at a level that exists."""
        first, second = self.kept_merges()[: self.most - k].T
        root = np.arange(self.most)
        root[second] = first
        while not np.array_equal(higher := root[root], root):
            root = higher
        return np.cumsum(root == np.arange(self.most))[root] - 1

    def spread(self, labels: NDArray[np.integer]) -> Labels:
        """From one label per kept state to one per input state, with -1 for the others."""
        everywhere = np.full(self.n_states, -1)
        everywhere[self.states] = labels
        return everywhere.view(OpenLabels) if self.open_ended else everywhere

    def kept_mask(self) -> NDArray[np.bool_]:
        kept = np.zeros(self.n_states, np.bool_)
        kept[self.states] = True
        return kept

    def all_weights(self) -> NDArray[np.float32]:
        """One per input state."""
        weights = np.zeros(self.n_states, np.float32)
        weights[self.states] = self.weights
        return weights

    def is_from(self, kept: sparse.csr_array) -> bool:
        """Whether these counts among the kept states have the tree's row sums and evidence.

        A seed does not settle this, because NumPy may draw otherwise in each of its versions.
        """
        weights = row_sums(kept)
        # The classic rules weigh a state before they leave out some of its neighbours.
        if self.record.variant != "classic" and not np.allclose(weights, self.weights, 3e-7, 1e-44):
            return False
        entries, sums = kept.data[kept.data > 0], weights[weights > 0]
        terms = np.concatenate([entries * np.log(entries), -sums * np.log(sums)])
        rounding = _ROUNDING * (np.abs(terms).sum() + weights.sum())
        return bool(abs(terms.sum() - self.log_evidence[0]) <= rounding)

    def why_no_fewer(self) -> str:
        if self.fewest == 1:
            return "a lumping has at least one"
        if self.record.ending != "no_pairs":
            return f"{self.record.ending} stopped the merging"
        if self.record.variant == "classic":
            return "no pair was left that the classic rules may merge"
        return f"the model has {self.fewest} disconnected components, which trim='none' keeps apart"

    def _why_no_more(self) -> str:
        if self.most == self.n_states:
            return f"the model has {plural(self.most, 'state')}"
        return f"{self.n_states - self.most} of the model's {self.n_states} states were left out"


class Refined(NamedTuple):
    """One level of a tree after refinement."""

    labels: NDArray[np.unsignedinteger]  # of the tree's kept states
    gain: float  # of log evidence

    @classmethod
    def narrowed(cls, labels: NDArray[np.generic], k: int, gain: float) -> Self:
        """With a copy of the labels in the smallest type, since a batch holds them all."""
        return cls(labels.astype(np.min_scalar_type(k - 1)), gain)


class Member(NamedTuple):
    """A member of a batch: its tree, and those of the levels asked for that it has, refined."""

    tree: Tree
    refined: dict[int, Refined]


def from_masks(
    merges: NDArray[np.int32],
    scores: NDArray[np.float32],
    log_evidence: NDArray[np.float64],
    kept: NDArray[np.bool_],
    weights: NDArray[np.float32],
    record: Record,
) -> Tree:
    """From the form with a flag and a weight for every input state."""
    states = np.flatnonzero(kept).astype(np.int32)
    return Tree(len(kept), states, weights[states], merges, scores, log_evidence, record)
