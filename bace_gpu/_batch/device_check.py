"""Comparing a few of a GPU's results with the cores', before any of its results is used."""

import numpy as np

from .._trees.tree import Member, Tree
from .sources import CountSource


class DeviceCheck:
    def __init__(self) -> None:
        self.samples: list[CountSource] = []  # the members that the cores grow too
        self.on_device: dict[CountSource, Member] = {}  # all that the GPU has grown so far
        self._on_cores: dict[CountSource, Member] = {}

    def choose_samples(self, sub_batch: list[CountSource]) -> list[CountSource]:
        """Its middle, and its ends, where a fault in its memory layout would show."""
        self.samples = list(dict.fromkeys(sub_batch[at] for at in (0, len(sub_batch) // 2, -1)))
        return self.samples

    def add_from_cores(self, members: dict[CountSource, Member]) -> None:
        self._on_cores |= {source: members[source] for source in self.samples if source in members}

    def difference(self) -> str | None:
        """What differs, and for which member, among the samples that both have finished."""
        for source in filter(self._is_in_both, self.samples):
            expected, found = self._on_cores[source], self.on_device[source]
            if not same_tree(expected.tree, found.tree):
                return f"trees for {source.name}"
            if not same_refinement(expected, found):
                return f"refined labels for {source.name}"
        return None

    def is_complete(self) -> bool:
        return bool(self.samples) and all(map(self._is_in_both, self.samples))

    def _is_in_both(self, source: CountSource) -> bool:
        return source in self._on_cores and source in self.on_device


def same_tree(a: Tree, b: Tree) -> bool:
    """The same states and merges, with figures that differ by no more than rounding explains."""
    noise = 1e-12 * float(a.weights.sum(dtype=np.float64))
    return bool(
        np.array_equal(a.states, b.states)
        and np.array_equal(a.weights, b.weights)
        and np.array_equal(a.merges, b.merges)
        and a.record._replace(backend="") == b.record._replace(backend="")
        and np.allclose(a.scores, b.scores, rtol=1e-6, atol=0)
        and np.allclose(a.log_evidence, b.log_evidence, rtol=1e-9, atol=noise)
    )


def same_refinement(expected: Member, found: Member) -> bool:
    """Each level that `found` has refined has the expected labels, and the gain to rounding."""
    noise = 1e-12 * float(expected.tree.weights.sum(dtype=np.float64))
    return all(
        k in expected.refined
        and np.array_equal(labels, expected.refined[k].labels)
        and np.isclose(gain, expected.refined[k].gain, rtol=1e-9, atol=noise)
        for k, (labels, gain) in found.refined.items()
    )
