import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import bace_gpu as bg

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
    shown = bg.plot.membership(consensus).images[0].get_array()
    assert_allclose(np.sort(shown, axis=1), np.sort(consensus.membership.T, axis=1))
    assert (np.diff(shown.argmax(axis=0)) >= 0).all()
