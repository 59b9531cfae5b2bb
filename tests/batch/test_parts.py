"""Stored parts: their formats, and the NumPy that drew their replicates."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bace_gpu as bg
from bace_gpu._batch import checkpoint, parts
from bace_gpu._data.counts import as_counts
from bace_gpu._trees.hierarchy import as_tree
from bace_gpu._trees.tree import Member, Refined, Tree

from .. import models
from ..checks import assert_same_trees

FORMATS = Path(__file__).parents[1] / "formats"

# NumPy 2.5 mended a sign in its binomial sampler, which shows in about one draw in 10,000. The
# first release wrote part-1-numpy-*.npz from these replicates under each version.
COUNTS = [[900, 200, 100, 3], [210, 800, 0, 150], [90, 0, 700, 300], [2, 160, 310, 600]]
SEED = 367
LAST_ROWS = {"2.4": [4, 167, 332, 569], "2.5": [4, 167, 316, 585]}
OURS, OTHER = sorted(LAST_ROWS, reverse=np.lib.NumpyVersion(np.__version__) >= "2.5.0")

pytestmark = pytest.mark.filterwarnings("ignore:trim=")


def test_a_seed_draws_what_the_first_release_drew_on_this_numpy():
    """If a new NumPy fails this, its users' replicates have changed: say so in the manual."""
    drawn = bg.bootstrap_counts(COUNTS, 3, SEED)[1].toarray().tolist()
    assert drawn == [[885, 211, 104, 3], [237, 766, 0, 157], [90, 0, 704, 296], LAST_ROWS[OURS]]


def resume(folder):
    replicates = bg.bootstrap_counts(COUNTS, 3, SEED)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        trees = bg.coarse_grain_batch(replicates, checkpoint=folder, backend="cpu")
    assert_same_trees(trees, bg.coarse_grain_batch(replicates, backend="numpy"))
    said = [str(warning.message) for warning in caught if warning.category is UserWarning]
    return [tree.backend for tree in trees], said


def test_a_released_part_of_this_numpy_goes_on(tmp_path):
    shutil.copy(FORMATS / f"part-1-numpy-{OURS}.npz", tmp_path / "bace-part-00000000.npz")
    assert resume(tmp_path) == (["numpy"] * 3, [])


@pytest.mark.parametrize("recorded", [False, True], ids=["by the release", "with its version"])
def test_trees_of_another_numpys_counts_are_grown_again(tmp_path, monkeypatch, recorded):
    stored = FORMATS / f"part-1-numpy-{OTHER}.npz"
    if recorded:
        part = parts.read_part(stored)
        parts.write_part(tmp_path, part._replace(numpy_version=f"{OTHER}.0"))
    else:
        shutil.copy(stored, tmp_path / "bace-part-00000000.npz")
    monkeypatch.setattr(checkpoint.Checkpoint, "clear", lambda _: None)  # as if killed at the end
    backends, (said,) = resume(tmp_path)
    assert backends == ["numpy", "cpu", "numpy"]
    assert f"1 replicate that NumPy {np.__version__} draws otherwise" in said
    assert resume(tmp_path) == (backends, [])


def test_parts_of_this_numpy_are_not_drawn_again(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "clear", lambda _: None)
    resume(tmp_path)
    monkeypatch.setattr(Tree, "is_from", lambda *_: pytest.fail("drawn again"))
    assert resume(tmp_path) == (["cpu"] * 3, [])


@given(st.sampled_from(models.KINDS), st.integers(0, 99), st.sampled_from(["connected", "ergodic"]))
def test_a_tree_knows_its_counts(kind, seed, trim):
    counts = np.pad(models.random_model(kind, seed, 8), (1, 0)).astype(float)
    tree = as_tree(bg.coarse_grain(counts, trim=trim, backend=["cpu", "numpy"][seed % 2]))
    kept = counts[np.ix_(tree.states, tree.states)]
    assert tree.is_from(as_counts(kept))
    assert not tree.is_from(as_counts(kept * (1 + 1e-5)))


def test_one_count_in_ten_million_shows_though_the_row_sums_stay():
    counts = 1000 * np.array(COUNTS) + 1e6 * np.eye(4)
    for variant in "paper", "classic":
        tree, moved = as_tree(bg.coarse_grain(counts, variant=variant)), counts.copy()
        moved[0, 1:3] += 1, -1
        assert tree.is_from(as_counts(counts))
        assert not tree.is_from(as_counts(moved))


def test_a_classic_tree_that_left_out_a_neighbour_knows_its_counts():
    counts = np.pad(np.array(COUNTS), (0, 1))
    counts[0, 4] = 5  # into a dead end, which the classic rules leave out
    tree = as_tree(bg.coarse_grain(counts, variant="classic"))
    assert tree.states.tolist() == [0, 1, 2, 3]
    assert tree.is_from(as_counts(COUNTS))


def test_a_part_with_refined_levels_opens():
    part = parts.read_part(FORMATS / "part-2-refined.npz")
    assert list(part.members) == [0, 1]
    assert (part.settings["number of models"], part.numpy_version) == (2, "2.4.6")
    tree, refined = part.members[1]
    assert tree.states.tolist() == list(range(200, 209))
    assert {k: level.labels.tolist() for k, level in refined.items()} == {
        2: [0, 0, 0, 0, 0, 0, 1, 1, 1],
        3: models.GROUPS,
    }


@pytest.mark.parametrize("k", [256, 257])
def test_labels_survive_their_narrow_type(tmp_path, k):
    tree = as_tree(bg.coarse_grain(np.eye(300) + np.eye(300, k=1), min_states=299))
    refined = {2: Refined(np.arange(300) % 2, 0.1), k: Refined(np.arange(300) % k, 0.2)}
    members = {7: Member(tree, {}), 3: Member(tree, refined)}
    parts.write_part(tmp_path, parts.Part({}, members, {}, np.__version__))
    bare, full = (m.refined for m in parts.read_part(*tmp_path.iterdir()).members.values())
    assert (bare, full[2].gain, full[k].gain) == ({}, 0.1, 0.2)
    assert_array_equal(full[k].labels, refined[k].labels)
    assert (full[2].labels.itemsize, full[k].labels.itemsize) == (1, 1 if k == 256 else 2)


@pytest.mark.parametrize(
    "change",
    [
        {"refined_labels": lambda labels: labels[:-1]},
        {"refined_labels": lambda labels: np.append(labels, labels[:1])},
        {"refined_labels": lambda labels: np.where(labels == 1, 0, labels)},
        {"refined_levels": lambda levels: levels + np.array([2, 0])},
        {"refined_gains": lambda gains: gains[1:]},
    ],
)
def test_refined_levels_that_do_not_fit_are_damage(tmp_path, change):
    with np.load(FORMATS / "part-2-refined.npz") as stored:
        fields = {name: change.get(name, np.asarray)(stored[name]) for name in stored}
    np.savez(tmp_path / "x.npz", **fields)
    with pytest.raises(bg.InputError, match="not a checkpoint part"):
        parts.read_part(tmp_path / "x.npz")
