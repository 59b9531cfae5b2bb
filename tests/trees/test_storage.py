import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import bace_gpu as bg
from bace_gpu._base.errors import MAX_STATES
from bace_gpu._trees.hierarchy import as_hierarchy, as_tree

from .. import models
from ..checks import assert_same_tree, assert_same_trees

FORMATS = Path(__file__).parents[1] / "formats"
NUMBERS = [3, 70, 71, 1000, 32_768, 65_536, 100_000, 589_999, 590_000]  # in ensemble-2.npz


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
    (tmp_path / "bace-part-00000000.npz").write_bytes((FORMATS / "part-1.npz").read_bytes())
    replicates = bg.bootstrap_counts(models.simple(), 3, seed=7)
    resumed = bg.coarse_grain_batch(replicates, checkpoint=tmp_path, backend="numpy")
    assert [tree.backend for tree in resumed] == ["cpu", "cpu", "numpy"]
    assert_same_trees(resumed, bg.load(FORMATS / "ensemble-1.npz"))


def test_format_2_opens_and_is_written_again_as_it_was(tmp_path):
    """The simple model at large numbers: whole, and stopped at three states without its first."""
    ensemble = bg.load(FORMATS / "ensemble-2.npz")
    whole, stopped = ensemble
    assert (whole.n_states, ensemble.seed) == (590_001, 11)
    assert np.flatnonzero(whole.kept).tolist() == NUMBERS
    assert whole.labels(3)[NUMBERS].tolist() == models.GROUPS
    assert whole.merges[0].tolist() == NUMBERS[1:3]
    assert_allclose([whole.log_bayes_factors[-1], whole.log_evidence[-3]], [6742.734, -12212.097])
    assert_allclose(as_tree(whole).weights, models.simple().sum(axis=1))
    assert stopped.labels(3)[NUMBERS].tolist() == [-1, *models.GROUPS[1:]]
    assert stopped.n_macrostates.tolist() == [8, 7, 6, 5, 4, 3]
    ensemble.save(tmp_path / "again.npz")
    with np.load(tmp_path / "again.npz") as again, np.load(FORMATS / "ensemble-2.npz") as stored:
        assert list(again) == list(stored)
        for name in stored:
            assert_array_equal(again[name], stored[name], strict=True)


@pytest.mark.parametrize(("n_states", "version"), [(9, 1), (90, 1), (91, 2), (MAX_STATES, 2)])
def test_the_first_format_is_written_unless_the_gaps_are_large(tmp_path, n_states, version):
    tree = as_tree(bg.coarse_grain(models.simple()))._replace(n_states=n_states)
    as_hierarchy(tree).save(tmp_path / "x.npz")
    with np.load(tmp_path / "x.npz") as stored:
        assert stored["format_version"] == version
    assert (tmp_path / "x.npz").stat().st_size < 6000
    assert len(pickle.dumps(as_hierarchy(tree))) < 2000
    for copy in bg.load(tmp_path / "x.npz"), pickle.loads(pickle.dumps(as_hierarchy(tree))):
        assert_equal(tuple(as_tree(copy)), tuple(tree))


def test_many_trees_are_written_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr("bace_gpu._trees.storage._STATES_AT_ONCE", 20)
    batch = [[[3]], [[2]], *bg.bootstrap_counts(models.simple(), 3, seed=0)]
    ensemble = bg.coarse_grain_batch(batch)
    ensemble.save(tmp_path / "x")
    assert_same_trees(bg.load(tmp_path / "x"), ensemble)


def test_an_open_end_is_kept_in_files_pickles_and_votes(tmp_path):
    closed = bg.coarse_grain(models.simple())
    bg.Ensemble([closed, as_hierarchy(as_tree(closed)._replace(open_ended=True))]).save(
        tmp_path / "x"
    )
    ensemble = pickle.loads(pickle.dumps(bg.load(tmp_path / "x")))
    for labels in ensemble[1].labels(3), ensemble.consensus(3).labels:
        assert bg.assign([[8, 9]], labels)[0].tolist() == [2, -1]
    with pytest.raises(bg.InputError, match="covers only states 0 to 8"):
        bg.assign([[8, 9]], ensemble[0].labels(3))


def changed(index, value):
    def change(array):
        array[index] = value
        return array

    return change


@pytest.mark.parametrize(
    ("version", "name", "change", "message"),
    [
        (1, "format_version", lambda _: 3, "format version is 3.*upgrade"),
        (1, "format_version", lambda _: None, "not a bace_gpu result"),
        (1, "format_version", lambda _: 2, "damaged"),
        (1, "merges", np.zeros_like, "do not form a tree"),
        (1, "merges", lambda merges: merges + 99, "damaged"),
        (1, "merges", changed(-1, [-1, 7]), "do not form a tree"),
        (1, "merges", lambda merges: merges[::-1], "do not form a tree"),
        (1, "merges", lambda merges: merges[:, ::-1], "do not form a tree"),
        (1, "merges", changed(1, [1, 3]), "do not form a tree"),  # state 3 is absorbed twice
        (1, "kept", lambda kept: kept[:3], "kept has the wrong size"),
        (1, "kept", np.zeros_like, "damaged"),
        (1, "weights", lambda weights: weights[:, None], "weights has the wrong size"),
        (1, "kind", lambda _: np.array([print], object), "damaged"),
        (2, "format_version", lambda _: 1, "damaged"),
        (2, "states", changed(0, -1), "do not form a tree"),
        (2, "states", changed(0, 4), "do not form a tree"),  # a merge names a state not kept
        (2, "states", changed(9, NUMBERS[2]), "do not form a tree"),
        (2, "states", lambda states: states.astype("<i8"), "states has the wrong size or type"),
        (2, "n_states", lambda n: n - 1, "do not form a tree"),
        (2, "n_states", changed(0, MAX_STATES + 1), "not a possible number"),
        (2, "n_states", lambda n: n + 0.5, "not a possible number"),
        (2, "n_kept", lambda n: n[::-1], "damaged"),
        (2, "n_kept", lambda _: None, "damaged"),
        (2, "n_merges", lambda _: np.array([-5, 18]), "wrong size"),
        (2, "backend", lambda names: names[:1], "damaged"),
    ],
)
def test_foreign_files_are_refused(tmp_path, version, name, change, message):
    with np.load(FORMATS / ("hierarchy-1.npz" if version == 1 else "ensemble-2.npz")) as stored:
        fields = dict(stored) | {name: change(stored[name])}
    np.savez(tmp_path / "x.npz", **{name: v for name, v in fields.items() if v is not None})
    with pytest.raises(bg.InputError, match=f"x.npz: .*{message}"):
        bg.load(tmp_path / "x.npz")


@pytest.mark.parametrize("states", [[-1, 2], [2, 2], [3, 2]])
def test_impossible_states_are_refused_also_where_no_merge_names_them(tmp_path, states):
    tree = as_tree(bg.coarse_grain([[1, 1], [1, 1]], min_states=2))
    as_hierarchy(tree._replace(n_states=99, states=np.array(states, np.int32))).save(tmp_path / "x")
    with pytest.raises(bg.InputError, match="do not form a tree"):
        bg.load(tmp_path / "x")


@given(st.sampled_from(["ensemble-1.npz", "ensemble-2.npz"]), st.floats(0, 0.999), st.booleans())
def test_damage_is_refused_or_harmless(tmp_path, name, where, cut):
    content = bytearray((FORMATS / name).read_bytes())
    content[int(where * len(content))] ^= 0x41
    (tmp_path / "x").write_bytes(content[: int(where * len(content))] if cut else content)
    try:
        loaded = bg.load(tmp_path / "x")
    except bg.InputError:
        return
    assert_same_trees(loaded, bg.load(FORMATS / name))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "tree.npz").write_text("old")
    tree = bg.coarse_grain(models.simple())
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"tree\.npz: No space left"):
        tree.save(tmp_path / "tree.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
