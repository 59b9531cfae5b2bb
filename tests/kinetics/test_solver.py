"""The iterative solver and the compiled parts, against dense linear algebra."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bace_gpu as bg
from bace_gpu import _compiled
from bace_gpu._data.counts import as_counts
from bace_gpu._kinetics import linalg, solver
from bace_gpu._kinetics.level import level_kinetics, solve_ahead

from . import known


@pytest.fixture
def widths(monkeypatch):
    """Makes small models iterate, and lists how many sides are solved together."""
    widths, solve = [], solver.Iterative._solve_together
    monkeypatch.setattr(solver, "_CHEAP_FACTORS", 3000)
    monkeypatch.setattr(
        solver.Iterative,
        "_solve_together",
        lambda self, sides, side: widths.append(sides.shape[1]) or solve(self, sides, side),
    )
    return widths


def iterating(micro):
    return isinstance(micro._solver, solver.Iterative) and "_last_resort" not in vars(micro._solver)


@pytest.mark.parametrize("kind", ["asymmetric", "symmetric", "unevenly sampled"])
def test_iteration_gives_the_formula(kind, widths):
    counts, labels = known.sparse_basins(5, 30)
    if kind == "symmetric":
        counts = counts + counts.T
    if kind == "unevenly sampled":
        counts = sparse.diags_array(np.geomspace(1, 1e4, 150)) @ counts
    micro, matrix = known.microstates(counts), known.rows_of(counts)
    pi, indicator = known.stationary(matrix), labels[:, None] == np.arange(5)
    inverse = np.linalg.inv(np.eye(150) - matrix + pi)
    assert_allclose(micro.stationary, pi, rtol=1e-5)
    for found, expected in [
        (micro.fundamental(indicator), inverse @ indicator),
        (micro.weights[:, None] * micro.fundamental(indicator, True), inverse.T * pi @ indicator),
    ]:
        assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
    assert iterating(micro)


def test_levels_share_their_solutions(widths):
    counts, basin = known.sparse_basins(6, 20)
    counts, shifted = counts + counts.T, np.roll(basin, 3) // 2
    micro = known.microstates(counts)
    solve_ahead(micro, [basin // 3, shifted])
    for labels in basin // 3, shifted, basin, basin // 2:
        model = level_kinetics(micro, labels, "hummer-szabo").model
        assert_allclose(model.projection, known.hummer_szabo(counts, labels)[1], atol=1e-8)
    assert widths == [3, 4]


def test_many_sides_go_in_several_sets(widths, monkeypatch):
    monkeypatch.setattr(solver, "_WIDEST", 3)
    monkeypatch.setattr(solver, "_REMEMBERED", 0)
    counts, labels = known.sparse_basins(6, 20)
    micro = known.microstates(counts)
    for _ in range(2):
        model = level_kinetics(micro, labels, "hummer-szabo").model
        assert_allclose(model.projection, known.hummer_szabo(counts, labels)[1], atol=1e-7)
    assert widths == [1, 3, 2, 3, 2]


def test_an_iteration_that_stalls_gives_way_to_factors(widths, monkeypatch):
    iterate = solver._bicgstab
    monkeypatch.setattr(solver, "_RESTARTS", 1)
    monkeypatch.setattr(solver, "_bicgstab", lambda *arguments: iterate(*arguments) * (1 + 1e-6))
    counts, labels = known.sparse_basins(3, 40)
    micro = known.microstates(counts)
    model = level_kinetics(micro, labels, "hummer-szabo").model
    assert_allclose(model.projection, known.hummer_szabo(counts, labels)[1], atol=1e-10)
    assert widths
    assert not iterating(micro)


def weakly_joined(link, size=3):
    counts = np.kron(np.eye(2), np.full((size, size), 100.0))
    counts[size - 1, size] = counts[size, size - 1] = link
    counts[0, 1] = 150
    return counts, np.arange(2 * size) // size


def over_a_barrier(height):
    """Whole counts, equally many in each row, as from adaptive sampling. `height` is in steps."""
    uphill = np.diag([1.0] * height + [100] * height, 1)
    counts = uphill + uphill[::-1, ::-1]
    return counts + np.diag(300 - counts.sum(axis=1)), np.arange(2 * height + 1) // (height + 1)


TOO_WEAK = [*(weakly_joined(link) for link in (1e-30, 1e-14, 1e-12)), over_a_barrier(9)]


@pytest.mark.parametrize(("counts", "labels"), TOO_WEAK)
@pytest.mark.filterwarnings("ignore")
def test_a_link_that_is_lost_in_rounding_gets_a_reason(counts, labels, no_figures):
    with pytest.raises(bg.InputError, match="joined to the rest so weakly"):
        bg.macro_model(counts, labels, estimator="hummer-szabo")
    result = bg.analyze(counts, states=2, bootstrap=3, backend="cpu")
    assert any("joined to the rest so weakly" in text for text in result.warnings)
    assert np.isnan(result.levels[0].populations).all()


@pytest.mark.parametrize("estimator", ["mle", "symmetrized"])
@pytest.mark.filterwarnings("ignore")
def test_so_does_one_between_macrostates(estimator, no_figures):
    counts, labels = weakly_joined(1e-14)
    with pytest.raises(bg.InputError, match="joined to the rest so weakly"):
        bg.macro_model(counts, labels, estimator=estimator)
    result = bg.analyze(counts, states=2, estimator=estimator, backend="cpu")
    assert np.isnan(result.levels[0].populations).all()


def test_so_does_one_in_a_model_that_iterates(widths):
    assert "so weakly" in known.microstates(weakly_joined(1e-14, 30)[0]).obstacle


def test_a_link_just_above_that_gives_the_equilibrium():
    counts, labels = weakly_joined(1e-9)
    inside = known.stationary(known.rows_of(counts[:3, :3]))
    odds = (1 / 3) / inside[2]  # the fluxes over the link balance, and both its rows sum to 300
    model = bg.macro_model(counts, labels, estimator="hummer-szabo")
    assert_allclose(model.populations, np.array([odds, 1]) / (odds + 1), rtol=1e-3)


def test_a_long_chain_is_factored():
    micro = known.microstates(known.line(5000))
    assert isinstance(micro._solver, solver.Direct)


@pytest.mark.parametrize("width", [2, 8, 19])
def test_the_compiled_product(width, monkeypatch):
    monkeypatch.setattr(linalg, "_WORTH_COMPILING", 0)
    generator = np.random.default_rng(width)
    matrix = as_counts(generator.poisson(0.1, (30, 30)))[:17]
    dense = generator.normal(size=(width, 30)).T
    assert_allclose(linalg.product(matrix, dense), matrix.toarray() @ dense, atol=1e-14)


def test_nothing_needs_numba(monkeypatch):
    monkeypatch.delattr(_compiled, "products", raising=False)
    monkeypatch.setitem(sys.modules, "bace_gpu._compiled.products", None)
    monkeypatch.setattr(linalg, "_WORTH_COMPILING", 0)
    assert_array_equal(linalg.product(as_counts(2 * np.eye(2)), np.eye(2)), 2 * np.eye(2))


def test_a_singular_matrix_spoils_only_its_own_inverse():
    stack = np.arange(30)[:, None, None] * np.eye(6)
    assert_allclose(linalg.inverses(stack)[:, 0, 0], [np.nan, *1 / np.arange(1, 30)])


def test_irreducible_matrices():
    ring = np.roll(np.eye(5), 1, axis=1)
    no_way_back, no_way_out = np.eye(5, k=1) + np.eye(5), np.eye(5, k=-1) + np.eye(5)
    stack = np.array([ring, no_way_back, no_way_out, ring.T])
    assert_array_equal(linalg.are_irreducible(stack), [True, False, False, True])
    assert_array_equal(linalg.are_irreducible(np.array([[[0.0]], [[2.0]]])), [False, True])
