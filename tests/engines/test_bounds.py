"""The cpu engine's shortcuts: every bound that it holds is a bound, and none is idle."""

import numba
import numpy as np
import pytest

import bace_gpu as bg
from bace_gpu._compiled.intrinsics import emitted
from bace_gpu._compiled.lanes import Lanes
from bace_gpu._compiled.pointers import as_pointers
from bace_gpu._compiled.rough import RELATIVE_ERROR, lanes_g
from bace_gpu._data.counts import as_counts
from bace_gpu._engines.cpu import paper
from bace_gpu._engines.cpu.bounds import Thresholds, empty_bounds
from bace_gpu._engines.cpu.building import build_graph
from bace_gpu._engines.cpu.graph import NEVER, merges_of
from bace_gpu._engines.cpu.ranking import empty_ranking
from bace_gpu._engines.cpu.scoring import empty_columns
from bace_gpu._engines.cpu.signatures import WHOLE
from bace_gpu._engines.cpu.sketches import choose_packing, inflation, pack, rough_overlap, unpack

from .. import models
from ..checks import assert_same_tree


@emitted(numba.float32, numba.float32, numba.float32)
def rough_g(builder, a, b):
    return lanes_g(Lanes.spread(builder, a, 1), Lanes.spread(builder, b, 1)).reduce(Lanes.__add__)


def test_rough_g_is_within_its_stated_error():
    ratios = np.concatenate([np.linspace(1e-6, 1, 400_000), np.logspace(-37, 0, 400_000)])
    a, b = (3.75 * ratios).astype(np.float32).astype(float), 3.75
    rough = numba.vectorize(lambda a, b: rough_g(a, b))
    g = a * np.log1p(b / a) + b * np.log1p(a / b)
    error = np.abs(rough(a, b) - g)
    assert RELATIVE_ERROR / 2 < (error / g).max() < RELATIVE_ERROR - 1e-5
    assert (error / a).max() < 2 * np.log(2) * RELATIVE_ERROR
    assert rough(0.0, 5.0) == 0


def test_sketches_bound_the_overlap_from_above():
    """By itself, for in a score the slack on g of the weights can hide a fault here."""

    @numba.njit
    def bound(packing, a, b, arrays):
        words, dense = as_pointers(arrays)
        for column in range(len(a)):
            words[column] = pack(packing, a[column], column)
            dense[column] = unpack(packing, pack(packing, b[column], column))
        return rough_overlap(words, len(a), dense, packing) * inflation(packing, len(a))

    rng = np.random.default_rng(0)
    for n_columns, decades, slack in (100, 1, 1.001), (10**5, 3, 1.01), (10**7, 3, 2), (99, 40, 2):
        for length in [1] * 100 + [15, 16, 17, 99]:
            a, b = 10 ** rng.uniform(0, decades, (2, length))
            overlap, total = (a * np.log1p(b / a) + b * np.log1p(a / b)).sum(), a.sum() + b.sum()
            arrays = np.zeros(length + 16, np.uint32), np.zeros(length, np.float32)
            found = bound(choose_packing(n_columns, total), a, b, arrays)
            assert overlap <= found <= slack * overlap + 1e-15 * total


SMALL = {"fewest_for_grid": 1, "fewest_for_review": 1}
ALWAYS_SIGNATURES = {"shortest_rows": 0, "most_contending": 2.0}
# Each forces one kind of bound, or one change of kind, on a small model.
CHOICES = {
    "sketches": Thresholds(grid_density=np.inf, shortest_rows=10**6),
    "short words": Thresholds(grid_density=np.inf, shortest_rows=10**6),
    "grid": Thresholds(**SMALL, grid_density=1e-9, shortest_rows=10**6),
    "signatures": Thresholds(**SMALL, grid_density=1e-9, **ALWAYS_SIGNATURES),
    "few buckets": Thresholds(grid_density=np.inf, most_buckets=32, **ALWAYS_SIGNATURES),
    "late grid": Thresholds(**SMALL, grid_density=0.6, **ALWAYS_SIGNATURES),
    "default": Thresholds(),
}


def stopped_after(counts, n_merges, choice):
    """The engine's arrays, at a moment of its run."""
    graph = build_graph(as_counts(counts))
    bounds = empty_bounds(graph, CHOICES[choice])
    if choice == "short words":  # with the few bits that a count has among a million states
        packing = bounds.sketches.packing._replace(count_bits=choose_packing(10**6, 1).count_bits)
        bounds = bounds._replace(sketches=bounds.sketches._replace(packing=packing))
    scratch = empty_columns(graph.n), empty_ranking(graph.n)
    paper._run((graph, bounds, *scratch, np.zeros(1, np.bool_)), n_merges, np.inf)
    return graph, bounds, merges_of(graph, False).pairs


def scores_of(row, others):
    """The scores in extended precision, and g of the weights, which is the most they can be."""
    u, v = row.sum(), others.sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        pooled = (row + others) / (u + v)
        terms = [np.where(c > 0, c * np.log(c / w / pooled), 0) for c, w in ((row, u), (others, v))]
        most = np.nan_to_num(u * np.log1p(v / u) + v * np.log1p(u / v))[:, 0]
    scores = sum(terms).sum(axis=1)
    return np.where(scores > 1e-12 * (u + v[:, 0]), scores, 0), most


def held_bounds(counts, n_merges, choice):
    """For each living pair: what the engine holds, its score, and the most it can be."""
    graph, _, merges = stopped_after(counts, n_merges, choice)
    counts, found = np.array(counts, np.longdouble), []
    for time in range(len(merges) + 1):
        if time:
            kept, gone = sorted(merges[time - 1])
            counts[kept] += counts[gone]
            counts[:, kept] += counts[:, gone]
            counts[gone] = counts[:, gone] = 0
        for state in graph.states[graph.born == time]:
            links = graph.links[state["start"] :][1 : state["n_links"]]
            links = links[(graph.born[links["state"]] <= time) & np.isfinite(links["score"])]
            others = counts[graph.states["name"][links["state"]]]
            found.append([links["score"], *scores_of(counts[state["name"]], others)])
    linked = np.count_nonzero(np.triu(counts + counts.T, 1))
    bounds, scores, most = (np.concatenate(column) for column in zip(*found, strict=True))
    assert len(bounds) == linked, "each pair is held once"
    return bounds, scores, most


def awkward_model(kind, seed, n=48):
    rng = np.random.default_rng(seed)
    if kind == "jitter":  # nearly whole counts, which no rounding may take for whole ones
        return (
            rng.integers(1, 5, n) * rng.integers(1, 3, (n, 1)) * rng.uniform(0.997, 1.003, (n, n))
        )
    if kind == "proportional":  # where the loose bound is attained: equal where both have counts
        return np.triu(np.ones((n, n)))[:, ::-1] * 10 ** rng.uniform(0, 3, (n, 1))
    if kind == "speckled":  # alike but for a few columns, in which the logarithms are far from 0
        return np.where(rng.random((n, n)) < 0.04, rng.uniform(1, 3, (n, n)), 1)
    if kind == "apart":  # next to nothing shared, so the bound is all in g of the weights
        return np.diag(10 ** rng.uniform(6, 9, n)) + 1e-9
    return models.random_model(kind, seed, n)


@pytest.mark.parametrize("kind", [*models.KINDS, "jitter", "proportional", "apart", "speckled"])
@pytest.mark.parametrize("choice", list(CHOICES)[:-1])
def test_every_bound_is_a_bound(kind, choice):
    for seed, n_merges in enumerate([0, 15, 36]):
        bounds, scores, _ = held_bounds(awkward_model(kind, seed), n_merges, choice)
        assert (bounds >= 0).all()
        assert (bounds <= (scores * (1 + 1e-9)).astype(np.float32)).all()


@pytest.mark.parametrize("n_merges", [60, 170])
def test_bounds_that_are_tightened_late(n_merges):
    counts = models.landscape(200, 0)
    bounds = stopped_after(counts, n_merges, "default")[1]
    assert bounds.signatures.n_buckets[0]
    assert not bounds.grid.width[0]
    held, scores, _ = held_bounds(counts, n_merges, "default")
    assert (held <= scores.astype(np.float32)).all()
    assert (held >= 0.3 * scores).all()


@pytest.mark.parametrize("kind", ["plain", "fractions", "jitter", "alike"])
@pytest.mark.parametrize("n_merges", [0, 30])
def test_tight_bounds_are_close(kind, n_merges):
    counts = awkward_model(kind, 4)
    bounds, scores, most = held_bounds(counts, n_merges, "sketches")
    assert (bounds >= scores - 1.9e-3 * most).all()
    bounds, scores, most = held_bounds(counts, n_merges, "grid")
    assert (bounds >= scores - 1e-3 * most).all()
    assert (bounds >= 0.92 * scores - 6e-6 * np.sqrt(scores * most)).all()


@pytest.mark.parametrize("kind", ["plain", "fractions", "wide_range"])
@pytest.mark.parametrize("choice", ["few buckets", "signatures"])
def test_signatures_stay_just_above_the_roots_of_the_shares(kind, choice):
    counts = awkward_model(kind, 6).astype(float)
    graph, bounds, merges = stopped_after(counts, 25, choice)
    for kept, gone in np.sort(merges):
        counts[kept] += counts[gone]
        counts[:, kept] += counts[:, gone]
    signatures, living = bounds.signatures, np.flatnonzero(graph.born != NEVER)
    buckets = np.arange(signatures.n_buckets[0])
    counts = counts[np.ix_(*[graph.states["name"][living]] * 2)]
    shares = counts @ (signatures.buckets[living, None] == buckets) / counts.sum(axis=1)[:, None]
    places = signatures.starts[living, None] + buckets
    roots, codes = signatures.roots[places], signatures.codes[places].astype(int)
    assert (roots / WHOLE >= np.sqrt(shares) - 1e-12).all()
    assert ((roots / WHOLE) ** 2 <= shares + 2e-3).all()
    assert (codes**2 // 8 >= roots).all()
    assert ((codes - 1) ** 2 // 8 < roots).all()


def test_the_bounds_are_fitted_to_the_states_that_are_left():
    counts = models.landscape(100, 0)
    first, late = (stopped_after(counts, n_merges, "late grid")[1] for n_merges in (0, 90))
    assert (first.grid.width[0], first.signatures.n_buckets[0]) == (0, 128)
    assert (late.grid.width[0], late.signatures.n_buckets[0]) == (16, 32)


def test_a_row_that_waits_through_many_joins_of_its_columns():
    """The first row is like no other, so its sketch is not needed until the others have merged."""
    counts = np.random.default_rng(0).poisson(30, (60, 60))
    counts[0, 0] = 10**5
    waiting = [stopped_after(counts, n, "few buckets")[1].sketches.n_pending[0] for n in (15, 16)]
    assert waiting == [15, 1]
    bounds, scores, _ = held_bounds(counts, 58, "few buckets")
    assert bounds <= scores.astype(np.float32)
    expected = bg.coarse_grain(counts, backend="numpy").merges.tolist()
    assert np.sort(stopped_after(counts, 59, "few buckets")[2]).tolist() == expected


def test_the_loose_bound_is_attained():
    """By a light row that lies within a heavy one, and by equal rows with a part to themselves."""
    inside = np.array([[900.0, 900], [0, 30]])
    for counts in inside, models.circulant([7.0, 7, 0]):
        bounds, scores, _ = held_bounds(counts, 0, "signatures")
        assert bounds == pytest.approx(scores.astype(float), rel=0.02)
        assert (bounds < scores).all()


def test_which_bounds_are_chosen():
    def chosen(counts):
        bounds = stopped_after(counts, 0, "default")[1]
        return bool(bounds.grid.width[0]), bool(bounds.signatures.n_buckets[0])

    rng = np.random.default_rng(0)
    alike = rng.poisson(50 * np.kron(np.eye(4), np.ones((40, 40))))
    assert chosen(models.landscape(120, 0) + 0.01) == (True, True)
    assert chosen(alike) == chosen(models.stars(120, 1, 0)) == (False, False)


def mixing_basins(n, seed):
    """The rows of a basin differ by noise alone, and fill up as its rare states merge."""
    rng = np.random.default_rng(seed)
    basin, population = rng.integers(0, 3, n), rng.lognormal(0, 1.2, n)
    rates = np.where(basin[:, None] == basin, 0.6, 0.02) * np.outer(population, population)
    return rng.poisson(rates) + np.eye(n)


FULL = {
    "prior": lambda: models.landscape(110, 1) + 1 / 110,
    "ones added": lambda: models.landscape(110, 2) + 1,
    "uniform": lambda: np.random.default_rng(3).integers(0, 100, (110, 110)),
    "alike": lambda: np.random.default_rng(4).poisson(1e7, (110, 110)),
    "landscape": lambda: models.landscape(220, 5),
    "basins that mix": lambda: mixing_basins(260, 6),
}


@pytest.mark.parametrize(
    "name", ["prior", *(pytest.param(name, marks=pytest.mark.long) for name in list(FULL)[1:])]
)
def test_the_tree_is_that_without_bounds(name):
    assert_same_tree(*(bg.coarse_grain(FULL[name](), backend=b) for b in ("cpu", "numpy")))


def test_every_choice_gives_the_same_merges():
    awkward = [awkward_model(kind, 5, 40) for kind in ("ties", "hub", "dead_ends", "jitter")]
    for counts in *awkward, mixing_basins(90, 0):
        expected = bg.coarse_grain(counts, backend="numpy").merges.tolist()
        for choice in CHOICES:
            assert np.sort(stopped_after(counts, len(counts) - 1, choice)[2]).tolist() == expected
