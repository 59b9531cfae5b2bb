"""The unit in which times are reported."""

import math
import re
from typing import NamedTuple

from .errors import InputError

_TIME = re.compile(r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)\s*([^\W\d_]+)\s*")
_SECONDS = {
    "f|femto": 1e-15,
    "p|pico": 1e-12,
    "n|nano": 1e-9,
    "u|µ|μ|mu|micro": 1e-6,
    "m|milli": 1e-3,
    "": 1.0,
}


class TimeUnit(NamedTuple):
    per_frame: float
    name: str


FRAMES = TimeUnit(1.0, "frames")


def seconds_in(unit: str) -> float:
    """The length of a unit such as "ps" or "nanoseconds"; 0 if the word is no unit of time."""
    for prefixes, seconds in _SECONDS.items():
        if re.fullmatch(f"({prefixes})(s|secs?|seconds?)", unit.lower()):
            return seconds
    return 0.0


def parse_frame_time(value: str | None) -> TimeUnit:
    """From a number and a word, such as "0.2 ns". None means frames."""
    if value is None:
        return FRAMES
    found = _TIME.fullmatch(value) if isinstance(value, str) else None
    if found is None or not 0 < float(found[1]) < math.inf:
        raise InputError(
            "frame_time (--frame-time) must be a positive number and a unit, such as '0.2ns', "
            f"not {value!r}"
        )
    return TimeUnit(float(found[1]), found[2])
