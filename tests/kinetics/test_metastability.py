import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import bace_gpu as bg
from bace_gpu._analysis.lumpings import Lumpings
from bace_gpu._kinetics import metastability, spectrum
from bace_gpu._kinetics.metastability import crispness, find_ladder, gaps_after
from bace_gpu._trees.hierarchy import as_tree

from .. import models
from . import known


def ladder(counts):
    micro = known.microstates(counts)
    lumpings = Lumpings(micro.counts, as_tree(bg.coarse_grain(counts, trim="none")), refine=False)
    return find_ladder(micro, lumpings.candidates)


def rungs(counts):
    return [rung.k for rung in ladder(counts).rungs]


def three_basins(eigenvalues):
    """Of equal weight and two states each, with these three slowest eigenvalues."""
    vectors = np.array([[1, 1, 0, 0, -1, -1], [1, 1, -2, -2, 1, 1], [1, -1, 0, 0, 0, 0]], float)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return 1e4 * (1 / 6 + vectors.T * eigenvalues @ vectors).clip(0)


def barrier(height):
    """A line of 30 states with a narrow barrier of so many kT in its middle."""
    weights = np.exp(-height * np.exp(-(((np.arange(30) - 14.5) / 3) ** 2)))
    steps = np.diag(np.minimum(weights[1:], weights[:-1]) / 4, 1)
    return 1e6 * (steps + steps.T + np.diag(weights - (steps + steps.T).sum(axis=1)))


@given(st.integers(0, 1000), st.integers(2, 5), st.sampled_from([3, 30]))
def test_crispness_is_the_formula_as_printed(seed, k, size):
    counts, labels = known.basins([size] * k, leak=0.03, seed=seed)
    labels[seed % len(labels)] = 0 if seed % size else labels[seed % len(labels)]
    matrix = known.rows_of(counts)
    pi, indicator = known.stationary(matrix), np.eye(k)[labels]
    flux = (pi[:, None] * matrix + matrix.T * pi) / 2
    vectors = linalg.eigh(flux, np.diag(pi))[1][:, -k:-1]
    between = np.diag((pi @ indicator) ** -0.5) @ indicator.T @ np.diag(pi) @ vectors
    expected = linalg.svdvals(between).min() ** 2
    assert_allclose(crispness(known.microstates(counts), labels), expected, rtol=1e-4)


def test_free_diffusion_has_the_crispness_of_theory():
    halves = np.repeat([0, 1], 100)
    assert_allclose(crispness(known.microstates(known.line(200)), halves), 8 / np.pi**2, rtol=1e-3)


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        pytest.param(known.line(30), [], id="free diffusion, with its ratio of 4"),
        *(pytest.param(known.line(n), [], id=f"{n} states of it") for n in (3, 4, 5, 8)),
        pytest.param(known.line(20) + 1e4 * sparse.eye_array(20), [], id="slow diffusion"),
        pytest.param([[90, 10], [10, 90]], [], id="two short-lived states"),
        pytest.param(known.basins([20])[0], [], id="noise"),
        pytest.param(np.full((6, 6), 5), [], id="eigenvalues of 0"),
        pytest.param(5 * np.roll(np.eye(3), 1, axis=1), [], id="a cycle"),
        pytest.param(np.kron([[0, 5], [5, 0]], np.ones((3, 3))), [], id="two sides in turn"),
        pytest.param([[7]], [], id="one state"),
        pytest.param([[1000, 3], [2, 500]], [2], id="two long-lived states"),
        pytest.param(three_basins([0.61, 0.32, 0.03]), [3], id="brief, clear and crisp"),
        pytest.param(three_basins([0.61, 0.32, 0.1]), [], id="brief and not clear"),
        pytest.param(three_basins([0.2, 0.1, 0.001]), [], id="too brief"),
    ],
)
def test_the_rungs(counts, expected):
    assert rungs(counts) == expected


@pytest.mark.parametrize(
    ("n_basins", "size", "leak"), [(11, 3, 1e-3), (12, 3, 1e-3), (50, 2, 1e-4)]
)
def test_a_gap_after_many_processes(n_basins, size, leak):
    found = ladder(known.basins([size] * n_basins, leak)[0])
    assert found.n_slow == found.n_above_gap == n_basins - 1


def test_barriers_show_by_crispness_where_there_is_no_gap():
    found = ladder(models.wells_in_a_row(3))
    assert found.n_above_gap == 0
    assert [(rung.k, rung.has_gap) for rung in found.rungs] == [(4, False)]


def test_a_low_barrier_is_crisp():
    halves = np.repeat([0, 1], 15)
    low, high = (crispness(known.microstates(barrier(height)), halves) for height in (0.3, 2))
    assert low < 0.9 < high
    assert (rungs(barrier(0.3)), rungs(barrier(2))) == ([], [2])


def test_every_gap_is_a_rung_and_the_widest_is_named():
    basins = np.kron([[1, 1e-4], [1e-4, 1]], [[1, 0.02], [0.02, 1]])
    found = ladder(np.kron(basins, np.full((2, 2), 1e6)))
    assert ([rung.k for rung in found.rungs], found.n_above_gap) == ([4, 2], 1)


@pytest.mark.parametrize(("position", "needed"), [(1, 5), (2, 5), (3, 3.75), (4, 3), (9, 3)])
def test_later_gaps_may_be_narrower(position, needed):
    for ratio, found in (1.01 * needed, [position - 1]), (0.99 * needed, []):
        times = np.array([10 * ratio] * position + [10, 9])
        assert np.flatnonzero(gaps_after(times)).tolist() == found
    assert not gaps_after(np.array([1.6] * position + [1 / 3])).any()


def test_a_large_model_is_asked_for_more_processes_only_on_a_hint(monkeypatch):
    asked, find = [], metastability._many_dwell_times
    monkeypatch.setattr("bace_gpu._kinetics.spectrum.LARGE", 590)
    monkeypatch.setattr(
        metastability,
        "_many_dwell_times",
        lambda m: asked.append(len(m.states)) or find(m),
    )
    assert ladder(known.sparse_basins(15, 40)[0]).n_slow == 14
    assert asked.count(600) == 1
    assert ladder(sparse.kronsum(known.line(25), known.line(25))).n_slow == 0
    assert 625 not in asked


@pytest.mark.parametrize("n_boxes", [2, 3])
def test_diffusion_within_flat_basins_is_no_further_rung(n_boxes):
    """In each box, the first two timescales differ fourfold, as on any line."""
    links = np.where(np.arange(1, 10 * n_boxes) % 10, 1, 0.002)
    found = ladder(1e4 * (np.diag(links, 1) + np.diag(links, -1) + np.eye(10 * n_boxes)))
    assert gaps_after(found.times)[2 * n_boxes - 2]
    assert found.rungs[0].k == n_boxes


@pytest.mark.parametrize(("drift", "solved_anew"), [(0.02, False), (0.9, True)])
def test_a_large_model_s_own_vectors_serve_only_if_its_flux_is_nearly_symmetric(
    drift, solved_anew, monkeypatch
):
    lattice = sparse.kronsum(known.line(29), known.line(17), format="csr").astype(float)
    lattice.data *= 1 + drift * np.random.default_rng(0).uniform(-1, 1, lattice.nnz)
    quarters = np.add.outer(np.arange(17) // 9 * 2, np.arange(29) // 15).ravel()
    expected = crispness(known.microstates(lattice), quarters)

    monkeypatch.setattr(spectrum, "LARGE", 490)
    micro, calls, solve = known.microstates(lattice), [], spectrum.slow_eigenpairs
    assert len(micro.timescales) == 10
    monkeypatch.setattr(
        spectrum, "slow_eigenpairs", lambda *a, **k: calls.append(a) or solve(*a, **k)
    )
    assert crispness(micro, quarters) == pytest.approx(expected, abs=0.005)
    assert bool(calls) == solved_anew
