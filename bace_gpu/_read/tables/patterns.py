"""Tests for what a table's numbers look like: times, runs or counts. Large ones are sampled."""

import math

import numpy as np

from ..._data.counts import is_whole
from ..._data.persistence import SAMPLE, Share, agreement
from ..._data.trajectories import is_time_column
from .table import Array

SURE = 6  # so many different values do not rise evenly by chance


def _sampled(size: int) -> Array:
    """All places below `size`, or a seeded sample from their whole range if there are many."""
    if size <= SAMPLE:
        return np.arange(size)
    return np.sort(np.random.default_rng(0).integers(size, size=SAMPLE))


def stays(labels: Array) -> Share:
    """How often a label equals the next."""
    at = _sampled(len(labels) - 1)
    return agreement(labels[at], labels[at + 1])


def repeats(values: Array) -> bool:
    """Whether any value comes twice."""
    return bool((values[1:] == values[:-1]).any()) or len(np.unique(values)) < len(values)


def continuation(starts: Array, ends: Array) -> float:
    """In standard errors, how much more often a row starts at the last one's end than its start."""
    at_end, at_start = starts[1:] == ends[:-1], starts[1:] == starts[:-1]
    goes_on, starts_again = int((at_end & ~at_start).sum()), int((at_start & ~at_end).sum())
    return (goes_on - starts_again) / math.sqrt(max(goes_on + starts_again, 1))


def change_together(first: Array, second: Array) -> bool:
    """Two descriptions of one run change at the same frames, and two runs do not."""
    at = np.flatnonzero(first[1:-2] != first[:-3])
    at = at[_sampled(len(at))]
    at = at[(first[at + 1] >= 0) & (second[at + 1] >= 0)]
    # Set against the frames just after, since all runs may be restless in the same phase.
    at_once, later = second[at] != second[at + 1], second[at + 2] != second[at + 3]
    return Share(int(at_once.sum()), len(at_once)).above(Share(int(later.sum()), len(later))) > 4


def counts_up(values: Array) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    if len(values) == 0 or values[0] not in (0, 1):
        return False
    return bool((values == int(values[0]) + np.arange(len(values))).all())


def is_time(values: Array, least: int = SURE) -> bool:
    """Whether most steps are the same rise. It may start again, and have a few faults."""
    at = _sampled(len(values) - 1)
    at = at[np.isfinite(values[at]) & np.isfinite(values[at + 1])]
    times, next_times = values[at].astype(np.float64), values[at + 1].astype(np.float64)
    steps = next_times - times
    rises = steps[steps > 0]
    if 2 * len(rises) <= len(steps) or len(np.union1d(times, next_times)) < least:
        return False
    usual = np.median(rises)
    rounding = 0 if is_whole(times) and is_whole(steps) and usual < 20 else 0.1 * usual
    steady = np.abs(steps - usual) <= rounding
    steady[1:] |= (steps[1:] > 0) & np.isclose(steps[1:], steps[:-1])  # a run with another step
    restarts = (steps < 0) & (next_times == values[0])
    return bool(steady.sum() >= 0.75 * (~restarts).sum())


def may_be_time(values: Array) -> bool:
    """Also if it is short, uneven, or printed so roughly that each time stands several times."""
    if is_time(values, least=4) or is_time_column(values):
        return True
    never_falls = bool((values[1:] >= values[:-1]).all())
    return never_falls and len(np.unique(values)) >= SURE and not counts_runs(values)


def may_be_numbering(values: Array) -> bool:
    """Whether these count up, or rise evenly for too long to be chance."""
    if len(values) < SURE:
        return len(values) > 1 and counts_up(values)
    return is_time(values) and bool((values[1:] > values[:-1]).all())


def counts_runs(values: Array) -> bool:
    """Whether these count up, each standing any number of times."""
    return counts_up(values[np.append(True, values[1:] != values[:-1])])


def names_runs(values: Array) -> bool:
    """Whether a few values each fill one stretch, and never come again."""
    stretches = 1 + np.count_nonzero(values[1:] != values[:-1])
    return bool(1 < stretches <= len(values) / 2 and stretches == len(np.unique(values)))


def tells_runs_apart(runs: Array, labels: Array) -> bool:
    """Whether runs follow each other, or take turns, so that labels persist once sorted."""
    changes = runs[1:] != runs[:-1]
    if changes.mean() <= 0.5:
        return bool(1 + changes.sum() == len(np.unique(runs)))
    grouped = labels[np.argsort(runs, kind="stable")]
    return stays(grouped).same > stays(labels).same


def is_one_hot(values: Array) -> bool:
    """Whether each row marks its state with a single 1. A few rows may have no state."""
    marks = values.sum(axis=1)
    if len(values) <= 10 or marks.max() != 1 or marks.mean() < 0.8:
        return False
    moves = np.count_nonzero(np.diff(values[marks == 1].argmax(axis=1)))
    return bool(np.isin(values, (0, 1)).all() and moves >= (1 if marks.all() else 5))


def are_member_lists(rows: list[Array]) -> bool:
    """Whether each row lists the frames of one cluster: all rise, and no number comes twice."""
    if len(rows) < 2 or not all((row[1:] > row[:-1]).all() for row in rows):
        return False
    return len(np.unique(np.concatenate(rows))) == sum(map(len, rows)) >= 20


def has_heavy_diagonal(square: Array) -> bool:
    """As in a count matrix, where most transitions stay in their state."""
    others = square.astype(np.float64)
    np.fill_diagonal(others, 0)
    return bool((square.diagonal() > others.max(axis=1)).mean() > 0.7)


def is_edge_list(values: Array) -> bool:
    """Whether three columns are from, to and count: pairs of the same states, each listed once."""
    # A long table that is no such list mostly shows that in its first rows.
    if len(values) < 3 or not (
        _are_distinct_pairs(values[:SAMPLE]) and _are_distinct_pairs(values)
    ):
        return False
    origins, ends, counts = values.astype(np.float64).T
    left, entered = np.unique(origins), np.unique(ends)
    shared = len(np.intersect1d(left, entered, assume_unique=True))
    if len(left) == len(values) or 2 * shared < max(len(left), len(entered)):
        return False
    heavy = has_heavy_stays(values)
    if is_run_and_frame(origins, ends):
        return bool(heavy or len(values) == shared**2)
    in_order = is_in_order(values) and (heavy or len(values) >= SURE)
    many = len(values) ** 2 > 12 * len(left) * len(entered)  # by chance, six pairs would repeat
    return bool(in_order or ((heavy or many) and (counts > 0).all()))


def has_heavy_stays(edges: Array) -> bool:
    """The same as a heavy diagonal, for a list of from, to and count."""
    stays, counts = edges[:, 0] == edges[:, 1], edges[:, 2]
    return bool(0 < stays.sum() < len(edges) and counts[stays].mean() > 2 * counts[~stays].mean())


def is_run_and_frame(runs: Array, frames: Array) -> bool:
    """Whether one column starts again from its first value just where the other changes."""
    changes, restarts = runs[1:] != runs[:-1], frames[1:] == frames[0]
    if not (changes.any() and (changes == restarts).all()):
        return False
    rises = np.diff(frames.astype(np.float64))[~changes]
    return bool(len(rises) and rises.min() > 0 and rises.max() < 1.45 * rises.min())


def _are_distinct_pairs(values: Array) -> bool:
    if not (np.isfinite(values).all() and values.min() >= 0 and is_whole(values[:, :2])):
        return False
    # MATLAB's users end the list with a count of 0, to give the matrix its size.
    pairs = (values[:-1] if values[-1, 2] == 0 else values).astype(np.float64)
    return len(np.unique(pairs[:, 0] * (pairs[:, 1].max() + 1) + pairs[:, 1])) == len(pairs)


def is_in_order(edges: Array) -> bool:
    """Whether pairs are listed row by row, or column by column."""
    down, across = np.diff(edges[:, :2].astype(np.float64), axis=0).T
    orders = (down, across), (across, down)
    return any(((major > 0) | ((major == 0) & (minor >= 0))).all() for major, minor in orders)


def is_padded(trajectories: list[Array], label: int) -> bool:
    """Whether this label only fills up the shorter ones. A few zeros there may be chance."""
    if len(set(map(len, trajectories))) > 1 or all(frames[-1] != label for frames in trajectories):
        return False
    tails = []
    for frames in trajectories:
        size = int(np.count_nonzero(frames == label))
        if (frames[len(frames) - size :] != label).any():
            return False
        tails.append(size)
    by_chance = label == 0 and (sum(tails) < 10 or np.count_nonzero(tails) < 2)
    return min(tails) == 0 and not by_chance
