"""The bootstrap of a count matrix, which redraws every row as a multinomial.

A binomial draw costs as much as some sixty single transitions, and most entries hold fewer. So
NumPy draws only each row's large entries and the total of its small ones. That total is then shared
among the small entries, one transition at a time.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._base.errors import BackendError, InputError
from .counts import entry_rows, row_sums
from .pattern import pattern_of

_LARGE = 64  # transitions, from which an entry is large
_SLOT = np.dtype([("threshold", "u4"), ("own", "u4"), ("alias", "u4")])  # entries within a row


class LargeDraws(NamedTuple):
    large: NDArray[np.int64]  # the count at each of the sampler's `large_entries`
    small_totals: NDArray[np.int64]  # the total of the small entries in each of its `split_rows`
    seed: np.uint64  # for drawing the small entries


class RowSampler:
    """Rows are those of `pattern`. The public arrays are what a device needs to draw alike."""

    def __init__(self, counts: sparse.csr_array, window: int = 1) -> None:
        self.counts, self.window, self.pattern = counts, window, pattern_of(counts)
        self.description = "rows redrawn as multinomials"
        self.source: tuple[NDArray[np.number], ...] = counts.indptr, counts.indices, counts.data
        if window > 1:
            self.description += f", for a sliding window of {window:,} frames"
            self.source += (np.array([window], np.float64),)
        occurring = self.pattern.matrix(counts.data.copy())
        weights = row_sums(occurring)
        if weights.max() >= 2.0**62:
            raise InputError(f"a row holds {weights.max():g} counts, too many to resample")
        self.row_sums = _rounded(weights)  # of every replicate
        self.transitions = _rounded(weights / window)  # independent ones, per row
        self.scales = self.row_sums / np.maximum(self.transitions, 1)

        n, rows, amounts = len(weights), entry_rows(occurring), counts.data / window
        is_small = amounts < _LARGE
        small, large = np.flatnonzero(is_small), np.flatnonzero(~is_small)
        self.small_totals = small_totals = np.bincount(rows[small], amounts[small], n)
        self.slot_starts = np.searchsorted(rows[small], np.arange(n + 1))
        self.slots = np.empty(len(small), _SLOT)
        self.slots["own"] = self.slots["alias"] = small - self.pattern.starts[rows[small]]
        shares = amounts[small] / small_totals[rows[small]] * np.diff(self.slot_starts)[rows[small]]
        _alias_method().build_aliases(self.slots, self.slot_starts, shares, np.empty(n, np.int64))

        # NumPy draws a rectangle of rows at once. Rows of like width share one: first the small
        # entries' total, then padding, then the large entries. The last takes any rounding.
        n_large = np.bincount(rows[large], minlength=n)
        from_end = np.cumsum(n_large)[rows[large]] - np.arange(len(large))
        group = np.frexp(n_large)[1] // 2
        self.large_entries, self.split_rows = large, np.flatnonzero(n_large)  # rows that have any
        self._tables = []
        for size in np.unique(group[n_large > 0]):
            alike = np.flatnonzero((group == size) & (n_large > 0))
            chosen = np.flatnonzero(group[rows[large]] == size)
            table = np.zeros((len(alike), 1 + n_large[alike].max()))
            place = np.searchsorted(alike, rows[large[chosen]]), -from_end[chosen]
            table[place], table[:, 0] = amounts[large[chosen]], small_totals[alike]
            table /= table.sum(axis=1, keepdims=True)
            among_split = np.searchsorted(self.split_rows, alike)
            self._tables.append((self.transitions[alike], table, chosen, place, among_split))

    def __getstate__(self) -> dict[str, object]:
        return {"counts": self.counts, "window": self.window}

    def __setstate__(self, state: dict[str, Any]) -> None:
        RowSampler.__init__(self, state["counts"], state.get("window", 1))

    def draw_large(self, generator: np.random.Generator) -> LargeDraws:
        """All that NumPy contributes to a replicate; the rest follows from it."""
        large = np.empty(len(self.large_entries), np.int64)
        small_totals = np.empty(len(self.split_rows), np.int64)
        for transitions, table, chosen, place, among_split in self._tables:
            drawn = generator.multinomial(transitions, table)
            large[chosen], small_totals[among_split] = drawn[place], drawn[:, 0]
        return LargeDraws(large, small_totals, generator.integers(2**64, dtype=np.uint64))

    def draw(self, generator: np.random.Generator) -> NDArray[np.float64]:
        drawn, starts = self.draw_large(generator), self.pattern.starts
        values, small_totals = np.empty(self.counts.nnz), self.transitions.copy()
        small_totals[self.split_rows] = drawn.small_totals
        arrays = self.slots, self.slot_starts, starts, small_totals, values
        _alias_method().draw_small(arrays, len(small_totals), drawn.seed)
        values[self.large_entries] = drawn.large
        if self.window > 1:
            _alias_method().scale_rows((starts, self.scales, values), len(small_totals))
        return values


def _alias_method() -> ModuleType:
    try:
        from . import alias_method
    except ImportError as error:
        raise BackendError(
            f"the bootstrap of a count matrix needs Numba, which cannot be imported ({error}); "
            "install versions of Numba and NumPy that fit each other"
        ) from error
    return alias_method


def _rounded(weights: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.where(weights > 0, np.maximum(1, np.rint(weights)), 0).astype(np.int64)
