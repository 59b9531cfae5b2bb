import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

import bace_gpu as bg
from bace_gpu._compiled.components import weak_components

from .. import models
from ..checks import assert_same_tree, same_partition


@given(st.sampled_from(models.KINDS), st.integers(0, 10**6))
def test_levels_nest_and_agree_with_scipy(kind, seed):
    tree = bg.coarse_grain(models.random_model(kind, seed))
    linkage = tree.to_linkage()
    assert hierarchy.is_valid_linkage(linkage, throw=True)
    assert_array_equal(linkage[:, 2], tree.log_bayes_factors)
    assert hierarchy.is_monotonic(tree.to_linkage(monotonic=True))
    linkage[:, 2] = np.arange(len(linkage))
    for k, expected in zip(tree.n_macrostates, hierarchy.cut_tree(linkage).T, strict=True):
        labels = tree.labels(k)
        assert list(dict.fromkeys(labels.tolist())) == list(range(k))
        assert same_partition(labels, expected)


def test_the_levels_end_where_the_tree_does():
    tree = bg.coarse_grain(np.pad(models.simple(), (2, 0)), min_states=3)
    assert tree.labels(3).tolist() == [-1, -1, *models.GROUPS]
    assert tree.labels(9).tolist() == [-1, -1, *range(9)]
    for k, why in (2, "min_states stopped"), (0, "min_states stopped"), (10, "2 of the model's 11"):
        with pytest.raises(bg.InputError, match=f"k can be 3 to 9, because {why}"):
            tree.labels(k)
    for k in 3.5, True, -1:
        with pytest.raises(bg.InputError, match="whole number"):
            tree.labels(k)
    with pytest.raises(bg.InputError, match="k can be 1 to 1, because the model has 1 state"):
        bg.coarse_grain([[1]]).labels(2)


def test_trim_keeps_the_component_with_the_most_counts():
    counts = block_diag([[0]], [[1, 1, 0], [1, 1, 1], [0, 1, 2]], [[40, 1], [1, 50]])
    with pytest.warns(UserWarning, match=r"left out 3 states and 8% of the counts") as caught:
        tree = bg.coarse_grain(counts)
    assert caught[0].filename == __file__
    assert tree.labels(2).tolist() == [-1, -1, -1, -1, 0, 1]
    assert tree.merges.tolist() == [[4, 5]]
    assert tree.to_linkage()[0, :2].tolist() == [0, 1]
    with pytest.raises(bg.InputError, match="k can be 1 to 2, because 4 of the model's 6"):
        tree.labels(3)


def test_ergodic_counts_only_what_is_inside_a_component():
    with pytest.warns(UserWarning, match="left out 1 state"):
        tree = bg.coarse_grain([[1, 900, 0], [0, 2, 2], [0, 2, 2]], trim="ergodic")
    assert tree.kept.tolist() == [False, True, True]
    with pytest.raises(bg.InputError, match="no state is ever returned to"):
        bg.coarse_grain([[0, 3], [0, 0]], trim="ergodic")


@given(st.integers(0, 10**6))
def test_components_agree_with_scipy(seed):
    counts = sparse.csr_array(1.0 * (np.random.default_rng(seed).random((40, 40)) < 0.025))
    assert same_partition(weak_components(counts), connected_components(counts)[1])


def test_an_unfinished_tree_has_no_linkage():
    with pytest.raises(bg.InputError, match="ends in 3, because min_states"):
        bg.coarse_grain(models.simple(), min_states=3).to_linkage()


@pytest.mark.parametrize(
    "option",
    [
        {"backend": "gpu"},
        {"variant": None},
        {"trim": True},
        {"min_states": 0},
        {"min_states": 2.5},
        {"max_bayes_factor": 0.5},
        {"max_bayes_factor": np.nan},
        {"max_bayes_factor": "10"},
        {"threads": 0},
        {"devices": [0, 0]},
        {"devices": "0"},
        {"devices": [0], "backend": "cpu"},
    ],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(bg.InputError, match=next(iter(option))):
        bg.coarse_grain_batch([models.simple()], **option)


def test_trees_are_read_only_also_after_pickling():
    tree = bg.coarse_grain(models.simple())
    copy = pickle.loads(pickle.dumps(tree))
    assert_same_tree(tree, copy)
    with pytest.raises(ValueError, match="read-only"):
        copy.merges[0, 0] = 3


def test_numpy_refuses_a_model_too_large_for_memory():
    n = 500_000
    chain = sparse.diags_array([np.ones(n), np.ones(n - 1)], offsets=[0, 1])
    with pytest.raises(bg.BackendError, match=r"500,000 states, needs 4,000.0 GB.*'cpu'"):
        bg.coarse_grain(chain, backend="numpy")


def test_importing_loads_nothing_heavy():
    code = "import sys, bace_gpu; bace_gpu.coarse_grain_batch, bace_gpu.load; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "scipy" in loaded
    assert not {"cupy", "numba", "matplotlib", "dask", "distributed", "h5py"} & set(loaded)
    assert all(hasattr(bg, name) for name in dir(bg))
