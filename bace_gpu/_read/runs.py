"""The trajectories of one input, with the names and times that the input itself gives them."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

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
    clock: str = ""  # the heading and unit of its column of times or frame numbers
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


class Runs(NamedTuple):
    """What one input holds."""

    trajectories: list[NDArray[Any]]
    how: str = ""  # such as "one a column"
    infos: Sequence[RunInfo] = ()  # one for each trajectory, or none
    unweighted: bool = False  # whether the input has weights, which are not used

    def with_infos(self) -> Iterator[tuple[NDArray[Any], RunInfo]]:
        return zip(self.trajectories, self.infos or itertools.repeat(RunInfo()), strict=False)

    def describe(self) -> str:
        sizes = [len(frames) for frames in self.trajectories]
        number = "1 trajectory" if len(sizes) == 1 else f"{len(sizes):,} trajectories"
        span = "" if min(sizes) == max(sizes) else f"{min(sizes):,} to "
        size = f"{number} of {span}{plural(max(sizes), 'frame')}"
        return phrase(size, self.how, _labels(self.trajectories))


def pooled(parts: Iterable[Runs], how: str = "") -> Runs:
    pairs = [pair for part in parts for pair in part.with_infos()]
    return Runs([frames for frames, _ in pairs], how, [info for _, info in pairs])


def phrase(*parts: str) -> str:
    """The parts that are not empty, with commas between them."""
    return ", ".join(filter(None, parts))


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
