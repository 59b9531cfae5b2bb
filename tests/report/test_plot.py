from itertools import combinations
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg
from bace_gpu._report import figures, svg
from bace_gpu._report.figures.style import macrostate_colour
from bace_gpu._trees.hierarchy import as_tree

from .. import models


def test_the_levels_figure(planted):
    tree, ax = planted[0], Figure().add_subplot()
    assert bg.plot.levels(tree, planted, ax=ax) is ax
    (factors,), (evidence,) = (axes.lines for axes in ax.figure.axes)
    assert_array_equal(factors.get_xdata(), np.arange(1, 17))
    assert_allclose(factors.get_ydata()[1:], tree.log_bayes_factors[::-1])
    assert_allclose(evidence.get_ydata(), tree.log_evidence[::-1] - tree.log_evidence[0])
    band = ax.collections[0].get_paths()[0].vertices
    at_three = np.percentile([member.log_bayes_factors[-2] for member in planted], [16, 84])
    assert_allclose(np.unique(band[band[:, 0] == 3, 1]), at_three)
    ax.figure.draw_without_rendering()


def test_the_dendrogram():
    tree = bg.coarse_grain(models.simple())
    ax = bg.plot.dendrogram(tree, 3, ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_xticklabels()] == list("012345678")
    assert_allclose([line.get_ydata()[1] for line in ax.lines[:8]], tree.log_bayes_factors)
    assert len({line.get_color() for line in ax.lines[:6]}) == 3
    cut = bg.plot.dendrogram(tree, leaves=4, ax=Figure().add_subplot())
    assert [label.get_text() for label in cut.get_xticklabels()] == ["(3)", "3", "(2)", "(3)"]
    ax.figure.draw_without_rendering()


def test_the_membership_map(planted):
    consensus = planted.consensus(3)
    shown = bg.plot.membership(consensus).images[0].get_array()[..., 3]
    assert_allclose(np.sort(shown, axis=1), np.sort(consensus.membership.T, axis=1))
    assert (np.diff(shown.argmax(axis=0)) >= 0).all()


def axes():
    return Figure().add_subplot()


def test_microstates_are_as_wide_as_their_populations():
    membership = np.array([[0.4, 0.6], [1, 0], [0, 1], [0, 0]])
    consensus = bg.Consensus(np.array([1, 0, 1, -1]), membership, membership.max(1), np.ones(2), 5)
    image = bg.plot.membership(consensus, populations=[1, 7, 2, 50], ax=axes()).images[0]
    assert image.get_extent()[:2] == [0, 100]
    assert_allclose(image.get_array()[0, :, 3], np.repeat([1, 0, 0.4], [1050, 300, 150]), atol=1e-9)
    for bad in [1, 2], [1, -1, 1, 1], [0, 0, 0, 1], [1, np.nan, 1, 1]:
        with pytest.raises(bg.InputError, match="populations must be 4 numbers"):
            bg.plot.membership(consensus, populations=bad, ax=axes())


def arrows_of(ax):
    """The label of each arrow, by the macrostates at its two ends."""
    circles = [patch for patch in ax.patches if isinstance(patch, Circle)]
    arrows = [patch for patch in ax.patches if isinstance(patch, FancyArrowPatch)]
    labels = [text.get_text() for text in ax.texts[len(circles) :]]

    def touched(point):
        gaps = np.array([np.hypot(*(point - circle.center)) - circle.radius for circle in circles])
        assert 0 < gaps.min() < 0.04
        return int(gaps.argmin())

    ends = [tuple(map(touched, arrow._path_original.vertices[[0, -1]])) for arrow in arrows]
    return dict(zip(ends, labels, strict=True))


def test_the_network_gives_inverse_rates_and_keeps_its_faint_bridge():
    counts = np.diag([799_100, 199_099, 199_599, 99_600]) + np.diag([900, 1, 400], 1)
    model = bg.macro_model(counts + np.triu(counts, 1).T, range(4), lag=2)
    ax = bg.plot.network(model, unit="ns", ax=axes())
    assert arrows_of(ax) == {  # the lag, times the row's counts over those of the jump
        (0, 1): "1,800",
        (1, 0): "440",
        (1, 2): "400,000",
        (2, 1): "400,000",
        (2, 3): "1,000",
        (3, 2): "500",
    }
    assert ax.get_title("left") == "mean waits, in ns"
    assert [text.get_text() for text in ax.texts][:2] == ["0\n62%", "1\n15%"]
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize("k", [2, 5, 12, 20])
def test_the_network_s_circles_and_labels_keep_apart(k):
    counts = models.landscape(150, 0)
    ax = bg.plot.network(bg.macro_model(counts, bg.coarse_grain(counts).labels(k)))
    circles = ax.patches[:k]
    for a, b in combinations(circles, 2):
        assert np.hypot(*np.subtract(a.center, b.center)) > a.radius + b.radius + 0.1
    places = [text.get_position() for text in ax.texts]
    assert min(np.hypot(*np.subtract(a, b)) for a, b in combinations(places, 2)) > 0.1
    assert {end for ends in arrows_of(ax) for end in ends} == set(range(k))


def test_a_macrostate_has_one_colour_in_every_figure():
    runs = models.simple_walk()
    result = bg.analyze(runs, lag=1, states=3, bootstrap=20, seed=0, features=np.arange(9.0))
    level, colours = result.levels[0], [macrostate_colour(i) for i in range(3)]
    network = bg.plot.network(level.model, ax=axes())
    assert [to_hex(circle.get_facecolor()) for circle in network.patches[:3]] == colours
    votes = bg.plot.membership(level.consensus, ax=axes()).images[0].get_array()
    assert list(map(to_hex, votes[:, 0, :3])) == colours
    test = bg.plot.ck_test(result.ck_test, ax=axes())
    assert [line.get_color() for line in test.lines[::2]] == colours
    basins = bg.plot.landscape(level, ax=axes()).collections[:3]
    assert [to_hex(basin.get_facecolor()[0]) for basin in basins] == colours
    # The report's tree takes its colours from the answer, whatever numbers the tree gives.
    figures.trees.dendrogram(ax := axes(), as_tree(result.tree), 2 - level.labels)
    assert list(map(to_hex, ax.collections[0].get_facecolors()[::3])) == colours[::-1]


# Machado, Oliveira and Fernandes (2009): full protanopia, deuteranopia and tritanopia.
SIGHTS = [
    np.eye(3),
    [[0.1523, 1.0526, -0.2049], [0.1145, 0.7863, 0.0992], [-0.0039, -0.0481, 1.052]],
    [[0.3673, 0.8606, -0.228], [0.2801, 0.6725, 0.0474], [-0.0118, 0.0429, 0.9689]],
    [[1.2555, -0.0767, -0.1788], [-0.0784, 0.9308, 0.1476], [0.0047, 0.6914, 0.3039]],
]


@pytest.mark.parametrize("sight", SIGHTS)
def test_twenty_colours_differ_for_colour_blind_readers(sight):
    rgb = np.array([to_rgb(macrostate_colour(i)) for i in range(20)])
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    to_xyz = [[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]]
    x, y, z = np.cbrt(to_xyz @ np.clip(sight @ linear.T, 0, 1))
    lab = np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])
    assert min(np.linalg.norm(a - b) for a, b in combinations(lab, 2)) > 14


def test_ribbons_carry_the_shared_population_from_bar_to_bar():
    coarse, fine = np.array([0, 0, 1, 1, -1]), np.array([0, 1, 1, 2, 0])
    figures.lumpings.splitting(ax := axes(), [coarse, fine], fine, np.array([4.0, 3, 2, 1, 7]))
    left, ribbons, right = ([p.vertices[:-1] for p in c.get_paths()] for c in ax.collections)
    assert_allclose([np.ptp(bar[:, 1]) for bar in left + right], [0.7, 0.3, 0.4, 0.5, 0.1])
    # The top and bottom of each ribbon's two ends, from the top of the bar that it meets.
    for ribbon, (a, b, start, stop, width) in zip(
        ribbons,
        [(0, 0, 0, 0, 0.4), (0, 1, 0.4, 0, 0.3), (1, 1, 0, 0.3, 0.2), (1, 2, 0.2, 0, 0.1)],
        strict=True,
    ):
        half = len(ribbon) // 2
        assert_allclose(ribbon[[0, -1], 1] - left[a][0, 1], [start, start + width], atol=1e-12)
        assert_allclose(
            ribbon[[half - 1, half], 1] - right[b][0, 1], [stop, stop + width], atol=1e-12
        )


def test_the_figures_of_the_two_tests():
    dtrajs = models.simple_walk(n_frames=1500)
    scan = bg.implied_timescales(dtrajs, [1, 2, 5], frame_time="3 ps")
    ax = bg.plot.implied_timescales(scan, ax=axes())
    assert_allclose(ax.lines[1].get_xydata(), np.transpose([[3, 6, 15], scan.timescales[:, 1]]))
    band = ax.collections[1].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 6, 1]), scan.interval[:, 1, 1])
    assert ax.get_ylabel() == "implied timescale (ps)"
    for lags in [1, 2, 5], [1, 2, 500]:  # the grey corner lies below timescale = lag
        scan = bg.implied_timescales(dtrajs, lags, n_timescales=1)
        corner = bg.plot.implied_timescales(scan, ax=axes())
        lag, timescale = corner.collections[-1].get_paths()[0].vertices.T
        assert (timescale <= lag).all()
        assert (timescale == lag).any()

    test = bg.ck_test(dtrajs, [0, 0, 1, 2, 3, 4, 5, 6, 6], 2)
    ax = bg.plot.ck_test(test, ax=axes())
    misses = np.abs(test.predicted - test.observed).max(axis=0).diagonal()
    shown = sorted(set(range(7)) - {misses.argmin()})
    assert [text.get_text() for text in ax.get_legend().texts[:-2]] == list(map(str, shown))
    assert_allclose(ax.lines[2].get_ydata(), test.predicted[:, shown[1], shown[1]])
    assert_allclose(ax.lines[3].get_ydata(), test.observed[:, shown[1], shown[1]])


@pytest.mark.parametrize("name", bg.plot.__all__)
def test_a_wrong_argument_is_named(name):
    with pytest.raises(bg.InputError, match=r"expected a|must be a"):
        getattr(bg.plot, name)([1, 2])


def test_the_user_s_style_and_the_report_s_do_not_mix():
    def paint(ax):
        ax.plot([0, 1], [0, 1.23456789])
        ax.set_xlabel("$<b>&$")

    plain = svg.draw("a", paint)
    with matplotlib.rc_context({"font.size": 30, "lines.linewidth": 9}):
        assert svg.draw("a", paint) == plain
        assert matplotlib.rcParams["font.size"] == 30
    assert "$<b>&$" in list(ElementTree.fromstring(plain).itertext())


def test_an_unbounded_band_reaches_the_edge_and_leaves_the_curves_in_view():
    generator = np.random.default_rng(0)
    runs = generator.integers(2, size=(31, 300)) + 2 * (np.arange(31)[:, None] % 2)
    runs[30, 100:200] += 2  # the only run that crosses, and it returns
    scan = bg.implied_timescales(runs, lag=1)
    assert np.isinf(scan.interval[1, :, 0]).all()
    ax = bg.plot.implied_timescales(scan)
    low, high = ax.get_ylim()
    assert low < scan.timescales[-1, 1] < scan.timescales[0, 0] < high < 20 * scan.timescales.max()
    (band,) = ax.collections[0].get_paths()
    assert band.vertices[:, 1].max() == high
    (dashed,) = [line for line in ax.lines if line.get_label() == "two-lag timescale"]
    assert dashed.get_ydata()[0] == scan.extrapolated
