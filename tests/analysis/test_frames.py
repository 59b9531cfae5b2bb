import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bace_gpu._analysis import frames
from bace_gpu._analysis.frames import Stays, longest_stays, representatives
from bace_gpu._read.inputs import Origin


@given(st.lists(st.lists(st.integers(-1, 3), max_size=25), min_size=1, max_size=4))
def test_longest_stays_against_a_loop(dtrajs):
    expected = {}
    for number, labels in enumerate(dtrajs):
        start = 0
        for state, stay in itertools.groupby(labels):
            length = len(list(stay))
            if state >= 0 and length > expected.get(state, (0,))[0]:
                expected[state] = length, number, start + length // 2
            start += length
    found = longest_stays([np.array(labels, np.int8) for labels in dtrajs], 4)
    assert {s: row for s, row in enumerate(zip(*found, strict=True)) if row[0]} == expected


def test_frames_count_on_across_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frames, "_CHUNK", 4)
        stays = longest_stays([np.array([0, 0, 0, 0, 1, 0, 0, 1, 0, 1, 1, 1], np.uint8)], 2)
    assert stays.frame.tolist() == [2, 10]


def test_the_surest_microstates_come_first_and_then_the_most_populated():
    labels = np.array([1, 0, 0, 0, 0, 0, 0, 0, -1, 1])
    confidence = np.array([1, 0.5, 0.9, 1, 1, 0.8, 0.7, 0.6, 0, 1])
    populations = np.array([1.0, 99, 1, 2, 3, 1, 1, 1, 1, 9])
    stays = Stays(np.array([1] * 9 + [0]), np.arange(10) % 2, 10 * np.arange(10))
    found = representatives(
        stays, [Origin("a", 0), Origin("b", 7)], labels, confidence, populations
    )
    assert found == [
        (0, "a", 0, 40, 4),
        (0, "b", 7, 30, 3),
        (0, "a", 0, 20, 2),
        (0, "b", 7, 50, 5),
        (0, "a", 0, 60, 6),
        (1, "a", 0, 0, 0),
    ]
