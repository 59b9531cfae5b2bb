"""Whether a table's trajectories run down its columns or along its rows.

A molecule stays in a state for a while, so neighbours along a trajectory often have the same label.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.number]

SAMPLE = 20_000  # cells, or rows
# In standard errors. Overturning the obvious reading takes more than confirming it.
HINT, EVIDENT, OVERWHELMING = 2.0, 3.0, 4.5


class Share(NamedTuple):
    """How many pairs of frames have the same label."""

    same: int
    pairs: int

    @property
    def rate(self) -> float:
        return self.same / max(self.pairs, 1)

    def above(self, other: "Share") -> float:
        """By how many standard errors; 0 if the difference is too small to mean anything."""
        marked = self.rate > 1.5 * other.rate or 1 - self.rate < 0.8 * (1 - other.rate)
        if not (marked and self.pairs and other.pairs):
            return 0.0
        pooled = (self.same + other.same) / (self.pairs + other.pairs)
        grain = 1 / self.pairs + 1 / other.pairs  # half of it is Yates's correction
        return (self.rate - other.rate - grain / 2) / math.sqrt(pooled * (1 - pooled) * grain)


class Persistence(NamedTuple):
    """How often neighbours agree in each direction, from a sample of a large table."""

    down: Share
    across: Share
    chance: Share  # of any two cells, which matters where labels never repeat

    @property
    def for_columns(self) -> float:
        return min(self.down.above(self.across), self.down.above(self.chance))

    @property
    def for_rows(self) -> float:
        return min(self.across.above(self.down), self.across.above(self.chance))


def persistence(values: Array) -> Persistence:
    # Rows that start from one state agree in their first column, which says nothing of time.
    upper, lower = _neighbours(values[:, 1:] if values.shape[1] > 2 else values)
    left, right = _neighbours(values.T)
    cells = np.concatenate([left, right])
    _, sizes = np.unique(cells[cells >= 0], return_counts=True)
    n = int(sizes.sum())
    chance = Share(int((sizes * (sizes - 1)).sum()), n * (n - 1))
    down, across = agreement(upper, lower), agreement(left, right)
    # Copies of one trajectory agree perfectly, which is no persistence.
    copied_rows = down.rate == 1 and (values == values[0]).all()
    if copied_rows or (across.rate == 1 and (values == values[:, :1]).all()):
        down = across = chance
    return Persistence(down, across, chance)


def agreement(first: Array, second: Array) -> Share:
    labelled = (first >= 0) & (second >= 0)
    return Share(int((first == second)[labelled].sum()), int(labelled.sum()))


def _neighbours(values: Array) -> tuple[Array, Array]:
    """Cells, and those below them."""
    height, width = values.shape
    if (height - 1) * width <= SAMPLE:
        return values[:-1].ravel(), values[1:].ravel()
    places = np.random.default_rng(0).integers((height - 1) * width, size=SAMPLE)
    rows, columns = np.divmod(np.sort(places), width)
    return values[rows, columns], values[rows + 1, columns]
