"""Checking the time steps that the inputs give against each other and against `frame_time`."""

import math
import re
from collections.abc import Iterable, Iterator

from .._base.units import TimeUnit, seconds_in
from .inputs import Origin
from .tables.headings import time_unit

_TOLERANCE = 0.05  # Printed times are rounded, so a short run's mean step is not exact.


def step_conflicts(origins: Iterable[Origin], frame_time: TimeUnit) -> Iterator[str]:
    """A warning for each kind of disagreement."""
    by_step = {(origin.info.heading, origin.info.step): origin for origin in origins}
    # Only steps of one kind can be compared: seconds, times without a unit, or frame numbers.
    kinds: dict[str, dict[float, str]] = {}
    for (heading, step), origin in by_step.items():
        unit = time_unit(heading)
        is_count = re.search("(?i)frame|step|snap|index|idx|unnamed|^$", heading)
        kind = "seconds" if unit else "frames" if is_count else "times"
        run = f" (run {origin.info.name!r})" if origin.info.name else ""
        if step > 0:
            told = f"{origin.name}{run} has a step of {step:.5g} {unit}".rstrip()
            kinds.setdefault(kind, {})[step * (seconds_in(unit) or 1)] = told
    for steps in kinds.values():
        if not math.isclose(min(steps), max(steps), rel_tol=_TOLERANCE):
            yield (
                f"{steps[min(steps)]}, and {steps[max(steps)]}; a lag in frames is then not the "
                "same time in both, so all timescales are wrong: thin the runs to one step"
            )
    given = frame_time.per_frame * seconds_in(frame_time.name)
    for step, told in kinds.get("seconds", {}).items():
        if given and not math.isclose(step, given, rel_tol=_TOLERANCE):
            yield (
                f"{told}, but frame_time (--frame-time) is {frame_time.per_frame:g} "
                f"{frame_time.name}; all times are given by frame_time, so check it"
            )
            break
