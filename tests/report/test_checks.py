"""Each check of the report passes and fails where it should."""

import numpy as np
import pytest

import bace_gpu as bg
from bace_gpu._report.checks import checks

from .. import models
from ..page import Page

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore")]
# A tiny, slow basin beside two large ones that mix quickly. BACE merges the tiny one first.
UNEVEN = np.kron([[7e5, 3e5, 1], [3e5, 7e5, 0], [1, 0, 500]], np.ones((3, 3)))
UNEVEN += np.diag([1e5] * 6 + [0] * 3)


def outcomes(result):
    return {check.topic: check.passed for check in checks(result._output.findings)}


def test_a_level_that_loses_the_slow_process_neither_leads_nor_passes():
    assert bg.coarse_grain(UNEVEN).suggest_levels()[0] == 2
    result = bg.analyze(UNEVEN, regroup=False)
    assert [level.k for level in result.levels][:2] == [3, 2]
    assert outcomes(result) == {
        "Metastability": True,
        "Lag": None,
        "Level": True,
        "Memberships": None,
    }
    assert outcomes(bg.analyze(UNEVEN, states=2))["Level"] is False


def test_one_lost_process_of_two_fails_the_level():
    flows = [[7e5, 6e5, 1, 0], [6e5, 7e5, 0, 2000], [1, 0, 500, 0], [0, 2000, 0, 2e6]]
    result = bg.analyze(np.kron(flows, np.ones((2, 2))), states=3)
    first, second = result.levels[0].timescales_kept
    assert (result.summary["processes_above_gap"], first > 0.9, second < 0.1) == (2, True, True)
    assert outcomes(result)["Level"] is False


@pytest.mark.parametrize(
    ("size", "dissent", "weight", "passed", "shaky"),
    [
        (20, 4, 0.5, True, False),  # 8/9 of the population is sure
        (20, 4, 2, False, False),  # 2/3 is, and stabilities are 0.9
        (20, 9, 4, False, True),  # a stability of 0.7
        (19, 0, 1, None, False),
    ],
)
def test_memberships(size, dissent, weight, passed, shaky):
    batch = [models.wavering(0, weight)] * (size - dissent) + [models.wavering(1, weight)] * dissent
    result = bg.analyze(batch, states=2, estimator="mle")
    (check,) = (c for c in checks(result._output.findings) if c.topic == "Memberships")
    assert (check.passed, "often change" in check.text) == (passed, shaky)


def test_the_sure_share_is_of_the_population_and_not_of_the_sampling():
    batch = [models.wavering(0, 4)] * 16 + [models.wavering(1, 4)] * 4
    shares = [
        bg.analyze(batch, states=2, estimator=e).levels[0].sure_share
        for e in ("mle", "hummer-szabo")
    ]
    assert shares == pytest.approx([0.5, 0.8])


def test_hidden_states_fail_both_tests_of_the_lag_aloud():
    # The labels show which basin the walker is in, but wrongly in a tenth of the frames.
    basins = models.walk([[0.995, 0.005], [0.005, 0.995]], 25, 2000, 0)
    blurred = basins ^ (np.random.default_rng(0).random(basins.shape) < 0.1)
    true, hidden = (bg.analyze(frames, lag=1, states=2) for frames in (basins, blurred))
    assert (outcomes(true)["Lag"], outcomes(true)["Prediction"], true.warnings) == (True, True, [])
    assert outcomes(hidden)["Lag"] is False
    assert {hidden.implied_timescales.verdict, hidden.ck_test.verdict} <= set(hidden.warnings)


def test_trajectories_no_longer_than_the_lag_are_counted(tmp_path):
    bg.analyze([*models.simple_walk(), [0] * 3, [0] * 4], lag=3, output=tmp_path)
    assert "Trajectories no longer than the lag: 1." in Page(tmp_path).text
