"""Detects data whose states form components that never cross, so that no model holds them all."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from .._base.errors import InputError
from .._data.counts import row_sums
from .._data.trajectories import Trajectory
from .._kinetics.microstates import RIVAL
from .counting import Data


def describe_components(data: Data, trim: str) -> str | None:
    """A sentence if a second component rivals the first, in its counts or in its number of states.

    Refuses data in which one state that is linked to no other would be all that is kept.
    """
    assert data.counts is not None
    component = connected_components(data.counts, connection="weak")[1]
    counts, sizes = np.bincount(component, row_sums(data.counts)), np.bincount(component)
    first, shares = np.argmax(counts), counts / counts.sum()
    if sizes[first] == 1 < sizes.max() and trim != "none":
        raise InputError(
            f"state {np.argmax(component == first)} is linked to no other state, yet it has "
            f"{shares[first]:.0%} of the counts and would be all that is kept. If it stands for "
            "unassigned frames, label those -1 or set its count to 0; --trim none keeps all states"
        )
    rivals = (counts >= RIVAL * counts[first]) | ((sizes >= sizes[first]) & (counts > 0))
    if rivals.sum() < 2:
        return None
    text = f"the data fall into {rivals.sum():,} pieces that never cross"
    if _has_a_gap_between(
        np.where(rivals[component], component, -1), data.inputs.trajectories or ()
    ):
        text += ", because gaps (frames labelled -1) cut the crossings"
    if trim == "none":
        return f"{text}; they cannot be weighed against each other"
    return (
        f"{text}; all figures are for the one with {shares[first]:.0%} of the counts, and "
        "--trim none keeps them all"
    )


def _has_a_gap_between(component: NDArray[np.integer], trajectories: Sequence[Trajectory]) -> bool:
    for frames in trajectories:
        labelled = np.flatnonzero(frames >= 0)
        visited = component[frames[labelled]]
        changes = (visited[1:] != visited[:-1]) & (np.minimum(visited[1:], visited[:-1]) >= 0)
        if (changes & (np.diff(labelled) > 1)).any():
            return True
    return False
