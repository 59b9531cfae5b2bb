"""Representative frames: where to look at each macrostate's surest microstates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.lumping import Labels
from .._data.trajectories import Trajectory
from .._read.inputs import Origin
from .._report.findings import Frame

PER_MACROSTATE = 5
_CHUNK = 1 << 20  # frames handled at once; a stay across a border counts as two


class Stays(NamedTuple):
    """For each microstate, the middle of its longest unbroken stay; the first among equals."""

    length: NDArray[np.int64]  # 0 if it never occurs
    trajectory: NDArray[np.int64]
    frame: NDArray[np.int64]


def longest_stays(trajectories: Sequence[Trajectory], n_states: int) -> Stays:
    stays = Stays(*np.zeros((3, n_states), np.int64))
    for number, frames in enumerate(trajectories):
        for offset in range(0, len(frames), _CHUNK):
            chunk = frames[offset : offset + _CHUNK]
            edges = np.flatnonzero(np.concatenate([[True], chunk[1:] != chunk[:-1], [True]]))
            starts, lengths = edges[:-1], np.diff(edges)
            states = chunk[starts].astype(np.int64)
            longer = np.flatnonzero((states >= 0) & (lengths > stays.length[states]))
            np.maximum.at(stays.length, states[longer], lengths[longer])
            longest = longer[lengths[longer] == stays.length[states[longer]]]
            found, first = np.unique(states[longest], return_index=True)
            middles = starts[longest[first]] + lengths[longest[first]] // 2
            stays.trajectory[found], stays.frame[found] = number, offset + middles
    return stays


def representatives(
    stays: Stays,
    origins: Sequence[Origin],
    labels: Labels,
    confidence: NDArray[np.float64] | None,
    populations: NDArray[np.float64],
) -> list[Frame]:
    """A frame from each of a macrostate's surest microstates; among equals, the most populated."""
    states = np.flatnonzero((labels >= 0) & (stays.length > 0))
    sureness = np.ones(len(states)) if confidence is None else confidence[states]
    states = states[np.lexsort((-populations[states], -sureness, labels[states]))]
    ranks = np.arange(len(states)) - np.searchsorted(labels[states], labels[states])
    chosen = []
    for state in states[ranks < PER_MACROSTATE].tolist():
        file, trajectory, info = origins[stays.trajectory[state]]
        frame = Frame(int(labels[state]), file, trajectory, int(stays.frame[state]), state)
        frame.run, frame.time = info.name, info.time_of(frame.frame)
        chosen.append(frame)
    return chosen
