"""Holding a device's results back until a few of them have been compared with the cores'."""

import numpy as np

from .._trees.tree import Member, Tree
from .sources import CountSource


class DeviceCheck:
    def __init__(self, first_part: list[CountSource]) -> None:
        # The ends of a part are where a fault in its layout would show.
        places = 0, len(first_part) // 2, -1
        self.samples = list(dict.fromkeys(first_part[place] for place in places))
        self.on_device: dict[CountSource, Member] = {}  # all that it has grown so far
        self.on_cores: dict[CountSource, Member] = {}

    def difference(self) -> str | None:
        """What differs, and for which source, among the samples that both have finished."""
        for source in self.samples:
            if source in self.on_cores and source in self.on_device:
                expected, found = self.on_cores[source], self.on_device[source]
                if not same_tree(expected.tree, found.tree):
                    return f"trees for {source.name}"
                if not same_refinement(expected, found):
                    return f"refined labels for {source.name}"
        return None

    def complete(self) -> bool:
        return all(source in self.on_cores and source in self.on_device for source in self.samples)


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
