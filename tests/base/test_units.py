import pytest

import bace_gpu as bg
from bace_gpu._base.units import parse_frame_time


@pytest.mark.parametrize(
    ("text", "unit"),
    [("0.2ns", (0.2, "ns")), (" 2e2 ps", (200, "ps")), (".5 µs", (0.5, "µs")), ("1.s", (1, "s"))],
)
def test_a_number_and_a_unit(text, unit):
    assert parse_frame_time(text) == unit


@pytest.mark.parametrize("value", [0.2, "0.2", "ns", "0 ns", "-1 ns", "0,2 ns", "1.2.ns", "1 <b>"])
def test_anything_else_is_refused(value):
    with pytest.raises(bg.InputError, match="number and a unit"):
        parse_frame_time(value)
