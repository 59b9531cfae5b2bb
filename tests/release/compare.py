"""Comparing today's results with a release's."""

import pytest


def assert_holds(now, then, where="", tolerance=1e-9):
    """A mapping may have gained keys; all else is as it was."""
    if isinstance(then, dict):
        for key in then:
            assert key in now, f"{where}/{key} is gone"
            assert_holds(now[key], then[key], f"{where}/{key}", tolerance)
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for index, (a, b) in enumerate(zip(now, then, strict=True)):
            assert_holds(a, b, f"{where}[{index}]", tolerance)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=1e-9, nan_ok=True), where
    else:
        assert (type(now), now) == (type(then), then), where
