"""The trajectories of one input, with the names and times that the input itself gives them."""

import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.errors import plural

UNWEIGHTED = (
    "the runs' weights are not used, so the counts are biased and no timescale should be quoted; "
    "as for any weighted ensemble, the lumping is given without populations and rates"
)
WEIGHTS = re.compile(r"(.*/)?((walker|seg(ment)?|traj|run|we|log)[ _.]?)?weights?", re.IGNORECASE)


class RunInfo(NamedTuple):
    """What an input says of one trajectory."""

    name: str | None = None
    heading: str = ""  # of its column of times or frame numbers, with the unit
    start: float | None = None  # the first time; None if there are no times
    step: float = 0.0  # the mean; 0 if it is not known
    times: NDArray[Any] | None = None  # kept only if `start` and `step` do not give them
    offset: int = 0  # the frames before this trajectory, if it was cut from a longer one

    def time_of(self, frame: int) -> float | None:
        if self.start is None:
            return None
        frame += self.offset
        time = self.start + frame * self.step if self.times is None else self.times[frame]
        return int(time) if float(time).is_integer() else float(f"{time:.13g}")


def timed_infos(
    title: str, times: NDArray[Any], starts: NDArray[Any], names: Iterable[str | None] = ()
) -> list[RunInfo]:
    """One for each stretch of the times; `starts` are the places at which the later ones begin."""
    infos = []
    firsts, ends = [0, *starts.tolist()], [*starts.tolist(), len(times)]
    rises = np.diff(times.astype(np.float64, copy=False))
    rises[starts - 1] = np.nan
    uneven = np.fmax.reduce(rises, initial=0) > 1.000001 * np.fmin.reduce(rises, initial=np.inf)
    for first, end, name in itertools.zip_longest(firsts, ends, names):
        start = float(times[first])
        step = (float(times[end - 1]) - start) / max(end - first - 1, 1)
        infos.append(RunInfo(name, title, start, step, times[first:end].copy() if uneven else None))
    return infos


class Runs(NamedTuple):
    """What one input holds."""

    trajectories: list[NDArray[Any]]
    how: str  # such as "one a column"
    infos: list[RunInfo]  # one for each trajectory
    unweighted: bool = False  # whether the input has weights, which are not used

    def describe(self) -> str:
        sizes = [len(frames) for frames in self.trajectories]
        number = "1 trajectory" if len(sizes) == 1 else f"{len(sizes):,} trajectories"
        span = "" if min(sizes) == max(sizes) else f"{min(sizes):,} to "
        size = f"{number} of {span}{plural(max(sizes), 'frame')}"
        return phrase(size, self.how, _labels(self.trajectories))


def pooled(inputs: Iterable[Runs], how: str = "") -> Runs:
    found = Runs([], how, [])
    for runs in inputs:
        found.trajectories.extend(runs.trajectories)
        found.infos.extend(runs.infos)
    return found


def phrase(*words: str) -> str:
    """The words that are not empty, with commas between them."""
    return ", ".join(filter(None, words))


def _labels(trajectories: list[NDArray[Any]]) -> str:
    filled = list(filter(len, trajectories))
    highest = max(int(frames.max()) for frames in filled)
    if highest < 0:
        return "only gaps (-1)"
    # Without its sign, -1 is the highest number, and so no copy is needed to pass over it.
    unsigned = (frames.view(frames.dtype.str.replace("i", "u")) for frames in filled)
    lows = (int(u.min()) for u, frames in zip(unsigned, filled, strict=True) if frames.max() >= 0)
    gaps = ", with gaps (-1)" if any(frames.min() < 0 for frames in filled) else ""
    return f"labels {min(lows):,} to {highest:,}{gaps}"
