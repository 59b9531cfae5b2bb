"""The answer on published simulations, against figures from an independent prototype."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bace_gpu as bg

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore")]
DIHEDRALS, CONTACTS = "hp35/dihedral_microstates.txt", "hp35/microstates.txt"
# The ladder; its crispness; the least share kept by the tree, refined and regrouped; populations.
MOLECULES = {
    ("ala2/Assignments.h5", 1): (
        [4, 3, 2],
        0.93,
        (0.51, 0.51, 0.96),
        (0.832, 0.158, 0.0084, 0.0018),
    ),
    ("ala2/Assignments.h5", 5): ([3, 2], 0.95, (0.95, 0.95, 0.96), (0.833, 0.158, 0.0092)),
    (DIHEDRALS, 10): ([3], 0.95, (0.80, 0.97, 0.97), (0.372, 0.314, 0.314)),
    (DIHEDRALS, 50): ([3, 2], 0.95, (0.93, 0.98, 0.98), (0.372, 0.316, 0.312)),
    (CONTACTS, 10): ([2], 0.97, (0.59, 0.78, 0.98), (0.680, 0.320)),
    (CONTACTS, 50): ([2], 0.97, (0.94, 0.98, 0.97), (0.684, 0.316)),
    ("dipeptide/microstates.npz", 5): ([2], 0.99, (0.98, 0.99, 0.99), (0.507, 0.493)),
    ("trpcage/counts.npz", None): ([2], 0.98, (0.21, 0.26, 0.98), (0.823, 0.177)),
}


def counts_of(path, lag):
    return bg.count_transitions(bg.read_trajectories(path), lag) if lag else bg.read_counts(path)


@pytest.mark.parametrize(("name", "lag"), MOLECULES)
def test_the_ladder_and_what_each_lumping_keeps(data, name, lag):
    ladder, crispness, kept, populations = MOLECULES[name, lag]
    counts = counts_of(data / name, lag)
    ways = {}, {"refine": True}, {"regroup": True}
    results = [bg.analyze(counts, states=ladder[0], **way) for way in ways]
    assert results[0].summary["ladder"] == ladder
    assert_allclose([result.levels[0].timescales_kept.min() for result in results], kept, atol=0.02)
    regrouped = results[2].levels[0]
    assert_allclose(regrouped.crispness, crispness, atol=0.01)
    assert_allclose(np.sort(regrouped.populations)[::-1], populations, rtol=0.03)


@pytest.mark.parametrize("replicates", [0, 20])
@pytest.mark.parametrize(("name", "lag"), MOLECULES)
def test_the_leading_level_keeps_every_slow_timescale(data, name, lag, replicates):
    ladder, _, (by_tree, *_), _ = MOLECULES[name, lag]
    result = bg.analyze(data / name, lag=lag, bootstrap=replicates, seed=0)
    level = result.levels[0]
    assert (result.metastable, level.k, level.regrouped) == (True, ladder[0], by_tree < 0.9)
    assert [level.k for level in result.levels][: len(ladder)] == ladder
    assert level.timescales_kept.min() >= 0.9
    assert level.sure_share > 0.85 if replicates else level.sure_share is None


def test_a_network_without_barriers(data):
    assert bg.analyze(data / "csn/counts.npz").metastable is False
