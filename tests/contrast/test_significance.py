"""Which differences count as significant, against the textbook's tests."""

import numpy as np
import pytest
from scipy import stats

import bace_gpu as bg
from bace_gpu._kinetics.differences import System, differences


def system(share, errors, n_blocks=np.inf):
    """Two macrostates. The first has this share in the data, and these errors in the replicates."""
    shares = share + np.append(0, errors)
    return System(np.column_stack([shares, 1 - shares]), np.ones((len(shares), 0)), 1, n_blocks, [])


@pytest.mark.parametrize("shift", [0.0792, 0.0804])
def test_few_blocks_give_welch_s_test(shift):
    # The bootstrap variance of the mean of n blocks is (n - 1) / n of its squared standard error.
    first = system(0.4, np.tile([1, -1, 1, -1], 10) * 0.03 * np.sqrt(3) / 4, 4)
    other = system(0.4 + shift, np.tile([1, 1, -1, -1], 10) * 0.04 * np.sqrt(2) / 3, 3)
    welch = stats.ttest_ind_from_stats(0, 0.03, 4, shift, 0.04, 3, equal_var=False)
    assert 0.048 < welch.pvalue < 0.052
    assert differences([first, other])[0].significant.tolist() == [welch.pvalue < 0.05] * 2


@pytest.mark.parametrize(("n_others", "z"), [(1, 1.96), (9, 2.69)])
def test_more_systems_raise_the_bar_as_in_dunnett_s_table(n_others, z):
    errors = np.random.default_rng(0).normal(0, 0.01, (1 + n_others, 4000))
    for factor in 0.95, 1.05:
        shares = [0.4, 0.4 + factor * z * 0.01 * np.sqrt(2), *[0.4] * (n_others - 1)]
        assert differences(list(map(system, shares, errors)))[0].significant[0] == (factor > 1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("repeats", [1, 3])
def test_a_contrast_knows_how_few_runs_it_has(repeats):
    """A run stays so many frames of each 20 in state 0."""
    stays = {"a": [8, 10, 12] * repeats, "b": [12, 14, 16] * repeats}
    systems = {name: [([0] * n + [1] * (20 - n)) * 20 for n in stays[name]] for name in stays}
    options = {"lag": 1, "labels": [0, 1], "bootstrap": 200, "seed": 0, "block_length": 400}
    change = bg.contrast(systems, **options).differences["b"]
    test = stats.ttest_ind(*map(np.array, stays.values()))
    assert change.significant[0] == (test.pvalue < 0.05) == (repeats > 1)


@pytest.mark.parametrize("order", [1, -1])
def test_the_interval_allows_for_visits_that_scant_data_may_have_missed(order):
    """Eight visits give 1% ± 0.5%. With a tenth of the data, one visit would be 1.25%."""
    ample = system(0.01, np.tile([0.005, -0.005], 20))._replace(amount=10)
    (change,) = differences([ample, system(0, np.zeros(40))][::order])
    unseen = stats.gamma(1).ppf(0.68) * 0.0125
    expected = order * np.array([-0.015, -0.005 + unseen])[::order]
    assert change.population_intervals[:, 0] == pytest.approx(expected)
