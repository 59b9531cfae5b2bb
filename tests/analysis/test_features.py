"""Features: each macrostate's typical values, and the landscape."""

import csv

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bace_gpu as bg
from bace_gpu._data import feature_sample

from .. import models
from ..page import Page

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# Two basins of two states, with 75% and 25% at equilibrium.
CHAIN = np.kron([[0.99, 0.01], [0.03, 0.97]], np.full((2, 2), 0.5))
RUNS = models.walk(CHAIN, 20, 1000, seed=0)
NOISE = np.random.default_rng(0).normal(size=(*RUNS.shape, 5))
IN_SECOND = RUNS >= 2


def draw(level, features=None):
    return bg.plot.landscape(level, features, ax=Figure().add_subplot())


def curve(level, x):
    return np.interp(x, *draw(level).lines[0].get_data())


def test_frames_are_weighted_by_the_equilibrium_and_not_as_sampled():
    # Short runs that start in each basin equally often, as adaptive sampling makes them.
    runs = models.walk(CHAIN, 4000, 10, seed=1)
    assert (runs >= 2).mean() > 0.44
    x = 4.0 * (runs >= 2) + np.random.default_rng(0).normal(0, 0.5, runs.shape)
    result = bg.analyze(list(runs), lag=1, states=2, features=list(x))
    assert_allclose(result.microstate_populations, [0.375, 0.375, 0.125, 0.125], atol=0.025)
    # Two Gaussians of one width: their depths differ by ln 3, and each rises as x² / (2 σ²).
    assert_allclose(curve(result.levels[0], [0, 0.5, 4]), [0, 0.5, np.log(3)], atol=0.2)


def test_typical_values_are_weighted_means_and_angles_wrap():
    angles = (180 * IN_SECOND + 10 * NOISE[..., 0] + 180) % 360 - 180
    lengths = RUNS + 0.1 * NOISE[..., 1]
    features = np.stack([angles, lengths], axis=-1)
    options = {"features": features, "feature_names": ["=phi", "<b>r</b>"], "periodic": ["=phi"]}
    result = bg.analyze(RUNS, lag=1, states=2, output="out", **options)
    level = result.levels[0]
    weights = result.microstate_populations[RUNS] / np.bincount(RUNS.ravel())[RUNS]
    means = [np.average(lengths[own], weights=weights[own]) for own in (~IN_SECOND, IN_SECOND)]
    assert_allclose(level.feature_means["<b>r</b>"], means, rtol=1e-6)
    assert_allclose(np.abs(level.feature_means["=phi"]), [0, 180], atol=0.5)
    assert_allclose(level.feature_deviations["=phi"], [10, 10], atol=0.5)

    with open("out/macrostates2.csv", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert_allclose([float(row["mean_<b>r</b>"]) for row in rows], means, rtol=1e-5)
    assert_allclose([float(row["sd_=phi"]) for row in rows], [10, 10], atol=0.5)
    assert_allclose(result.summary["levels"][0]["feature_means"]["<b>r</b>"], means, rtol=1e-6)
    page = Page()
    assert "b" not in page.tags
    assert page.text.index("free energy (kT)") < page.text.index("Can it be trusted")
    assert page.table("state", "mean =phi")[0][3] == "mean <b>r</b>"


def test_of_many_features_those_that_part_the_macrostates_are_shown():
    runs = models.simple_walk()
    features = np.random.default_rng(0).normal(size=(*runs.shape, 5))
    features[..., 1] += 9 * (runs // 3 == 2)
    features[..., 2] = 2 * features[..., 1] + 0.1 * features[..., 2]  # which adds nothing new
    features[..., 4] += 3 * (runs // 3 == 0)
    options = {"features": features, "feature_names": list("abcde")}
    level = bg.analyze(runs, lag=1, states=3, **options).levels[0]
    ax = draw(level)
    assert ax.get_xlabel() in "bc"
    assert ax.get_ylabel() == "e"
    ax = draw(level, ["e", "b"])
    places = {text.get_text(): text.get_position() for text in ax.texts}
    assert_allclose([places[i] for i in "012"], [(3, 0), (0, 0), (0, 9)], atol=0.9)
    for wrong in "f", ["a", "b", "c"]:
        with pytest.raises(bg.InputError, match="one or two of"):
            draw(level, wrong)


def test_a_sample_of_many_frames_gives_the_figures_of_all(monkeypatch):
    options = {"lag": 1, "states": 2, "features": RUNS + NOISE[..., 0]}
    whole = bg.analyze(RUNS, **options).levels[0]
    for name in "_MOST_FRAMES", "_FEWEST_FRAMES", "_CHUNK":
        monkeypatch.setattr(feature_sample, name, 4000 if "FRAMES" in name else 300)
    sampled = bg.analyze(RUNS, **options).levels[0]
    sample = sampled.feature_sample
    assert len(whole.feature_sample.values) == RUNS.size
    assert 3700 < len(sample.values) < 4300
    assert_allclose(np.bincount(sample.microstates // 2, sample.weights), whole.populations)
    assert_allclose(*(level.feature_means["feature 1"] for level in (sampled, whole)), atol=0.1)


def test_the_boundary_is_hatched_where_the_replicates_disagree(planted):
    centres = np.array([*np.repeat([0.0, 10, 20], 5) + np.tile(np.arange(5) / 4, 3), 5])
    flows = np.pad(np.kron(np.eye(3), np.full((5, 5), 100.0)), (0, 1))
    flows[15, :10] = flows[:10, 15] = 12  # state 15 is halfway between the first two basins
    flows[9, 10] = flows[10, 9] = flows[14, 0] = flows[0, 14] = 30
    options = {"window": 1, "states": 3, "features": centres}
    ax = draw(bg.analyze(flows, bootstrap=100, seed=0, **options).levels[0])
    hatched = np.concatenate([path.vertices[:, 0] for path in ax.collections[3].get_paths()])
    assert 3 < hatched.min() < 5 < hatched.max() < 8
    assert draw(bg.analyze(flows, **options).levels[0]).get_legend() is None


def test_without_an_equilibrium_the_picture_is_no_free_energy():
    runs = [[0, 1, 1, 0] * 50, [2, 3, 3, 2] * 50]
    result = bg.analyze(runs, lag=1, states=2, trim="none", features=np.arange(4.0))
    assert result.microstate_populations is None
    assert "free energy" not in draw(result.levels[0]).get_ylabel()


def test_features_of_other_frames_are_doubted_or_refused():
    features = RUNS + 0.3 * NOISE[..., 0]
    assert not any("features" in w for w in bg.analyze(RUNS, lag=1, features=features).warnings)
    shuffled = bg.analyze(RUNS, lag=1, features=features[::-1])
    assert any("hardly depend on the microstates" in w for w in shuffled.warnings)
    with pytest.raises(bg.InputError, match=r"999"):
        bg.analyze(RUNS, lag=1, features=list(features[:, 1:]))
    with pytest.raises(bg.InputError, match="it has 999 frames, and run 0 of the labels has 1,000"):
        bg.analyze(RUNS, lag=1, features=features[:, 1:])
    with pytest.raises(bg.InputError, match="transposed"):
        bg.analyze(RUNS, lag=1, features=NOISE.reshape(-1, 5).T)
    with pytest.raises(bg.InputError, match="'feature 2' are missing"):
        bg.analyze(RUNS, lag=1, features=NOISE[..., :2] * [1, np.nan])
    with pytest.raises(bg.InputError, match="needs features"):
        bg.analyze(RUNS, lag=1, feature_names=["x"])
    with pytest.raises(bg.InputError, match="has no features"):
        draw(bg.analyze(RUNS, lag=1).levels[0])


def test_centres_of_microstates_that_start_at_1():
    level = bg.analyze(RUNS + 1, lag=1, states=2, features=[0.0, 0, 10, 10]).levels[0]
    assert_allclose(level.feature_means["feature 1"], [0, 10])
    padded = bg.analyze(RUNS + 1, lag=1, states=2, features=[0.0, 0, 10, 10, 0])
    assert any("first row is taken for microstate 0" in w for w in padded.warnings)


def test_files_of_features_keep_their_order_beside_labels_in_memory():
    for name, run in zip(["run2.npy", "run1.npy"], RUNS, strict=False):
        np.save(name, 1.0 * (run >= 2))
    result = bg.analyze(RUNS[:2], lag=1, states=2, features=["run2.npy", "run1.npy"])
    assert_allclose(result.levels[0].feature_means["feature 1"], [0, 1])


def test_a_small_change_of_a_large_number_is_kept():
    level = bg.analyze(RUNS, lag=1, states=2, features=-1e8 + 0.5 * IN_SECOND).levels[0]
    assert_allclose(level.feature_means["feature 1"] + 1e8, [0, 0.5], atol=1e-3)


def test_the_numbers_of_macrostates_in_one_place_do_not_hide_each_other():
    ax = draw(bg.analyze(RUNS, lag=1, states=2, features=np.round(NOISE[..., :2] / 3)).levels[0])
    first, second = (ax.transLimits.transform(text.get_position()) for text in ax.texts)
    assert np.hypot(*(first - second)) > 0.04


def test_missing_values_are_passed_over():
    features = np.stack([RUNS + 0.0, 1.0 * IN_SECOND], axis=-1)
    features[:, ::7, 1] = np.nan
    level = bg.analyze(RUNS, lag=1, states=2, features=features, output="out").levels[0]
    assert_allclose(level.feature_means["feature 2"], [0, 1])
