from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bace_gpu as bg
from bace_gpu._trees.hierarchy import as_tree

from .. import models
from ..checks import assert_same_tree, assert_same_trees

FORMATS = Path(__file__).parents[1] / "formats"


def test_round_trips(tmp_path):
    batch = [np.pad(models.simple(), (1, 0)), models.random_model("fractions", 0)]
    ensemble = bg.coarse_grain_batch([*batch, [[3]]], min_states=2)
    bg.Ensemble(ensemble, seed=2**100).save(tmp_path / "all")
    ensemble[0].save(tmp_path / "one.npz")
    loaded = bg.load(tmp_path / "all")
    assert_same_trees(loaded, ensemble)
    assert [as_tree(tree).record for tree in loaded] == [as_tree(tree).record for tree in ensemble]
    assert loaded.seed == 2**100
    assert_same_tree(bg.load(tmp_path / "one.npz"), ensemble[0])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["all", "one.npz"]


def test_format_1_opens():
    tree = bg.load(FORMATS / "hierarchy-1.npz")
    assert tree.labels(3).tolist() == [-1, *models.GROUPS]
    assert_allclose([tree.log_bayes_factors[-1], tree.log_evidence[-3]], [6742.734, -12212.097])
    assert (tree.backend, tree.variant) == ("cpu", "paper")
    ensemble = bg.load(FORMATS / "ensemble-1.npz")
    assert (len(ensemble), ensemble.seed) == (3, 7)
    assert ensemble.consensus(3).labels.tolist() == models.GROUPS


def test_a_format_1_checkpoint_goes_on(tmp_path):
    """It also pins the replicates that a seed gives."""
    (tmp_path / "bace-part-00000000.npz").write_bytes((FORMATS / "part-1.npz").read_bytes())
    replicates = bg.bootstrap_counts(models.simple(), 3, seed=7)
    resumed = bg.coarse_grain_batch(replicates, checkpoint=tmp_path, backend="numpy")
    assert [tree.backend for tree in resumed] == ["cpu", "cpu", "numpy"]
    assert_same_trees(resumed, bg.load(FORMATS / "ensemble-1.npz"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "format version is 3.*upgrade"),
        ({"format_version": None}, "not a bace_gpu result"),
        ({"merges": np.zeros((8, 2), "<i4")}, "do not form a tree"),
        ({"merges": np.full((8, 2), 99, "<i4")}, "damaged"),
        ({"kept": np.ones(3, bool)}, "kept has the wrong size"),
        ({"kind": np.array([print], object)}, "damaged"),
    ],
)
def test_foreign_files_are_refused(tmp_path, change, message):
    with np.load(FORMATS / "hierarchy-1.npz") as stored:
        fields = dict(stored) | change
    np.savez(tmp_path / "x.npz", **{name: v for name, v in fields.items() if v is not None})
    with pytest.raises(bg.InputError, match=f"x.npz: .*{message}"):
        bg.load(tmp_path / "x.npz")


@given(st.floats(0, 0.999), st.booleans())
def test_damage_is_refused_or_harmless(tmp_path, where, cut):
    content = bytearray((FORMATS / "ensemble-1.npz").read_bytes())
    content[int(where * len(content))] ^= 0x41
    (tmp_path / "x").write_bytes(content[: int(where * len(content))] if cut else content)
    try:
        loaded = bg.load(tmp_path / "x")
    except bg.InputError:
        return
    assert_same_trees(loaded, bg.load(FORMATS / "ensemble-1.npz"))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "tree.npz").write_text("old")
    tree = bg.coarse_grain(models.simple())
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"tree\.npz: No space left"):
        tree.save(tmp_path / "tree.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
