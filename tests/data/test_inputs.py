"""Data in memory, and the cases that have hurt users of other tools."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag

import bace_gpu as bg

from .. import models
from ..checks import assert_same_tree

COUNTS = models.random_model("one_way", 0, 8) % 100 + np.eye(8)
DTRAJS = [np.array([0, 1, 2, 1, 0]), np.array([2, 2, 1, 0, 0])]


class OnDevice:
    __cuda_array_interface__ = None

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion")

    def get(self):
        return COUNTS


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [
        *(
            getattr(sparse, f"{name}_array")
            for name in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
        ),
        sparse.csr_matrix,
        np.matrix,
        np.asfortranarray,
        np.ndarray.tolist,
        lambda c: c.astype(">i2"),
        lambda c: c.astype(object),
        lambda c: c.astype(np.longdouble),
        lambda _: OnDevice(),
    ],
)
def test_forms_of_counts(form):
    assert_same_tree(bg.coarse_grain(form(COUNTS)), bg.coarse_grain(COUNTS))


@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.int32, np.float32])
def test_sums_neither_overflow_nor_round(dtype):
    top = 2**24 if dtype is np.float32 else np.iinfo(dtype).max
    counts = (top - np.arange(36).reshape(6, 6) ** 2 % 97).astype(dtype)
    assert_same_tree(bg.coarse_grain(counts), bg.coarse_grain(counts.astype(float)))
    rows, columns = np.tile(np.indices((6, 6)).reshape(2, -1), 2)
    twice = sparse.coo_array((counts[rows, columns], (rows, columns)))
    assert_same_tree(bg.coarse_grain(twice), bg.coarse_grain(2 * counts.astype(float)))
    assert twice.nnz == 72


def test_inputs_are_never_modified():
    parts = np.array([3.0, 1, 0, 2, 4]), np.array([1, 0, 0, 1, 1]), np.array([0, 2, 5])
    untidy = sparse.csr_array(tuple(part.copy() for part in parts))
    assert_same_tree(bg.coarse_grain(untidy), bg.coarse_grain([[1, 3], [0, 6]]))
    bg.bootstrap_counts(untidy, 1)[0]
    for now, before in zip((untidy.data, untidy.indices, untidy.indptr), parts, strict=True):
        assert_array_equal(now, before)


@pytest.mark.long
def test_deeptime_counts_alike_and_keeps_its_state_numbers(need):
    need("deeptime")
    from deeptime.markov import TransitionCountEstimator
    from deeptime.markov.msm import MarkovStateModel, MaximumLikelihoodMSM

    rng = np.random.default_rng(0)
    dtrajs = [rng.choice([1, 2, 4, 7], size) for size in (300, 2, 90)]
    for lag in 1, 5:
        model = TransitionCountEstimator(lag, "sliding", sparse=lag > 1).fit_fetch(dtrajs)
        counts = bg.count_transitions(dtrajs, lag)
        assert (sparse.csr_array(model.count_matrix) != counts).nnz == 0
        largest = model.submodel_largest()
        for given in model, largest, MaximumLikelihoodMSM().fit_fetch(largest):
            assert_same_tree(bg.coarse_grain(given), bg.coarse_grain(counts))
    with pytest.raises(bg.InputError, match="holds no counts"):
        bg.coarse_grain(MarkovStateModel(np.full((2, 2), 0.5)))


@pytest.mark.long
def test_enspara_s_model_and_ragged_array(need):
    need("enspara")
    from enspara import ra
    from enspara.msm import MSM, builders

    dtrajs = [[0, 1, 2, 3, 1, 1, 3], [2, 2, 1, 3, 2]]
    ragged = ra.RaggedArray(dtrajs)
    counts = bg.count_transitions(dtrajs, 1)
    assert (bg.count_transitions(ragged, 1) != counts).nnz == 0
    model = MSM(lag_time=1, method=builders.normalize, trim=True)
    model.fit(ragged)
    with pytest.warns(UserWarning, match="left out"):
        assert_same_tree(bg.coarse_grain(model), bg.coarse_grain(counts, trim="ergodic"))


def test_msmbuilder_3_s_model():
    model = SimpleNamespace(countsmat_=np.array([[39, 1], [2, 25]]) / 10, mapping_={4: 0, 2: 1})
    expected = np.zeros((5, 5))
    expected[np.ix_([4, 2], [4, 2])] = model.countsmat_
    assert_same_tree(bg.coarse_grain(model), bg.coarse_grain(expected))


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        iter,
        lambda d: dict(enumerate(d)),
        lambda d: [x.tolist() for x in d],
        lambda d: [x[:, None] for x in d],
        lambda d: np.array(d, np.float32),
        lambda d: np.array(d, np.uint8)[..., None],
        lambda d: np.array([*d, []], object),
        lambda d: [*d[0], -1, *d[1]],
        lambda d: np.array([*d[0], -1, *d[1]])[:, None],
    ],
)
def test_forms_of_trajectories(form):
    expected = [[1, 1, 0], [2, 0, 1], [0, 2, 1]]
    assert_array_equal(bg.count_transitions(form(DTRAJS), 1).toarray(), expected)


@pytest.mark.parametrize(
    ("dtrajs", "message"),
    [
        ([0, 1.5], "frame 1 has the label 1.5"),
        ([[0, 1], [0, np.nan]], "trajectory 1: frame 1 has the label nan"),
        ([0, -2], "label -2"),
        (["a", "b"], "real numbers"),
        ([], "empty"),
        ({"time": [0, 1], "state": [4, 4]}, "table with headings"),
        ("traj.txt", "read_trajectories"),
        (np.array([[0, 5], [1, 5], [2, 4]]), "time and state"),
    ],
)
def test_bad_trajectories(dtrajs, message):
    with pytest.raises(bg.InputError, match=message):
        bg.count_transitions(dtrajs, 1)


def test_gaps_are_never_closed():
    assert bg.count_transitions([0, -1, 1], 1).toarray().tolist() == [[0, 0], [0, 0]]
    assert bg.count_transitions([0, -1, 1], 2).toarray().tolist() == [[0, 1], [0, 0]]


def test_trajectories_no_longer_than_the_lag():
    with pytest.raises(bg.InputError, match="lag of 5 frames: the longest has 5"):
        bg.count_transitions([*DTRAJS, [0]], 5)
    assert bg.count_transitions([*DTRAJS, [0, 1]], 4).sum() == 2


def test_ergodic_trim_labels_every_state_and_assigns_the_whole_trajectory():
    frames = [0, 1, 2, 1, 2, 3, 2, 1]
    with pytest.warns(UserWarning, match="1 state and 14.3% of the counts"):
        labels = bg.coarse_grain(bg.count_transitions(frames, 1), trim="ergodic").labels(3)
    assert labels.tolist() == [-1, 0, 1, 2]
    assert bg.assign([*frames, -1], labels)[0].tolist() == [-1, 0, 1, 0, 1, 2, 1, 0, -1]


def test_a_label_beyond_the_lumping():
    with pytest.raises(bg.InputError, match="trajectory 1 has the label 7 at frame 2"):
        bg.assign([[0, 1], [1, 0, 7]], [0, 0])


TOP_TRIMMED = [0, 0, 1, 1, 0, 1, 2, 2, 1, 2, 2, 0, 0, 3]


def assert_assigns_what_was_trimmed(model):
    tree = bg.coarse_grain(model, backend="numpy")
    labels = tree.labels(3)
    assert bg.assign(TOP_TRIMMED, labels)[0].tolist() == [*TOP_TRIMMED[:-1], -1]
    assert isinstance(labels.max(), np.integer)
    plain = bg.coarse_grain(bg.count_transitions(TOP_TRIMMED[:-1], 1), backend="numpy")
    for cannot_know in plain.labels(3), labels[:2], labels.tolist():
        with pytest.raises(bg.InputError, match="has the label 3 at frame 13"):
            bg.assign(TOP_TRIMMED, cannot_know)


def test_assign_takes_what_a_trimmed_msmbuilder_model_was_fitted_on():
    counts = bg.count_transitions(TOP_TRIMMED[:-1], 1).toarray()
    model = SimpleNamespace(countsmat_=counts, mapping_={0: 0, 1: 1, 2: 2}, ergodic_cutoff=1)
    assert_assigns_what_was_trimmed(model)
    model.ergodic_cutoff = 0
    with pytest.raises(bg.InputError, match="has the label 3"):
        bg.assign(TOP_TRIMMED, bg.coarse_grain(model, backend="numpy").labels(3))


@pytest.mark.long
def test_assign_takes_what_a_trimmed_enspara_model_was_fitted_on(need):
    need("enspara")
    from enspara.msm import MSM, builders

    model = MSM(lag_time=1, method=builders.normalize, trim=True)
    model.fit(np.array([TOP_TRIMMED]))
    assert_assigns_what_was_trimmed(model)


@pytest.mark.filterwarnings("error")
def test_an_empty_state_and_a_dead_end():
    tree = bg.coarse_grain([[5, 0, 2, 1], [0, 0, 0, 0], [2, 0, 9, 0], [0, 0, 0, 0]])
    assert tree.labels(2).tolist() == [0, -1, 1, 0]


def test_no_count_is_lost():
    counts = [[100, 10, 1], [10, 100, 0], [1, 0, 2]]
    for variant in "paper", "classic":
        tree = bg.coarse_grain(counts, variant=variant)
        assert bg.macro_model(counts, tree.labels(2)).counts.sum() == 224


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_a_ring_of_equal_counts(backend):
    ring = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)
    assert bg.coarse_grain(ring * 7, backend=backend).labels(3).tolist() == [0, 0, 1, 2]


def test_levels_that_do_not_exist():
    tree = bg.coarse_grain(block_diag([[3, 1], [1, 3]], [[2, 1], [1, 2]]), trim="none")
    with pytest.raises(
        bg.InputError, match=r"k can be 2 to 4, because .* 2 disconnected components"
    ):
        tree.labels(1)
    with pytest.raises(bg.InputError, match="k can be 2 to 4, because the model has 4 states"):
        tree.labels(5)


def test_scaled_counts_are_accepted_and_warn_where_scale_matters():
    scaled = models.simple() / 30
    assert_array_equal(bg.coarse_grain(scaled).merges, bg.coarse_grain(models.simple()).merges)
    with pytest.warns(UserWarning, match="scale matters for resampling"):
        bg.bootstrap_counts(scaled, 3)
    with pytest.warns(UserWarning, match="scale matters for max_bayes_factor"):
        bg.coarse_grain(scaled, max_bayes_factor=10)


def test_a_transition_matrix_is_refused():
    matrix = models.simple() / models.simple().sum(axis=1, keepdims=True)
    for form in matrix, matrix.T, matrix.round(3), matrix.astype(np.float32), np.pad(matrix, 1):
        with pytest.raises(bg.InputError, match="transition matrix; BACE needs counts"):
            bg.coarse_grain(form)
    assert len(bg.coarse_grain([[0, 1], [1, 0]]).merges) == 1


def test_replicates_that_lack_states_or_the_level():
    lacking, tiny = models.simple(), np.zeros((9, 9))
    lacking[8] = lacking[:, 8] = 0
    tiny[:2, :2] = 5
    ensemble = bg.coarse_grain_batch([models.simple(), lacking, tiny])
    assert ensemble[1].labels(3)[8] == -1
    with pytest.warns(UserWarning, match="only 2 of the 3 trees"):
        consensus = ensemble.consensus(3)
    assert (consensus.n_used, consensus.labels.tolist()) == (2, models.GROUPS)
    with pytest.raises(bg.InputError, match=r"no tree can be cut.*1 to 9"):
        ensemble.consensus(10)


@pytest.mark.long
def test_long_trajectories_are_counted_without_a_copy():
    frames = np.random.default_rng(0).integers(100, size=20_000_000, dtype=np.int32)
    tracemalloc.start()
    replicates = bg.bootstrap_trajectories(frames, 7, 1000, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert replicates[999].sum() == pytest.approx(len(frames), abs=100)
    assert peak < frames.nbytes


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_array])
@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "NaN"), (np.inf, "infinite: inf"), (-3, "negative: -3"), (2j, "complex.*2j")],
)
def test_bad_values_are_placed(form, value, message):
    counts = form([[1, 2, 0], [3, 4, value], [1, 0, 1]])
    with pytest.raises(bg.InputError, match=rf"^batch member 1: (?=.*\[1, 2\]).*{message}"):
        bg.coarse_grain_batch([COUNTS, counts])


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (np.ones((2, 3)), r"square.*\(2, 3\)"),
        (np.ones((2, 2, 2)), "coarse_grain_batch"),
        ([[1, 2], [3]], "regular array"),
        ([], "empty"),
        (np.zeros((3, 3)), "only zeros"),
        (None, "NoneType"),
        ("counts.mtx", "read_counts"),
        (np.full((2, 2), 1e308), "rescale"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 2), "masked"),
        (sparse.csr_array(([1.0], [7], [0, 1, 1]), shape=(2, 2)), "point outside"),
    ],
)
def test_what_is_no_count_matrix(counts, message):
    with pytest.raises(bg.InputError, match=message):
        bg.coarse_grain(counts)


def test_the_limit_on_states():
    with pytest.raises(bg.InputError, match=r"label 1000000000 at frame 1.*10 million"):
        bg.count_transitions([0, 10**9], 1)
    with pytest.raises(bg.InputError, match="10 million"):
        bg.coarse_grain(sparse.coo_array(([1], ([0], [0])), shape=(10**9, 10**9)))
