"""Files of named arrays, folders, and files that are no data."""

import bz2
import gzip
import io
import json
import pickle
import struct
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

import bace_gpu as bg

from .forms import cell_array, csr_arrays, hdf5, mat, npy, read

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = np.array([[9.0, 3], [2, 8]])
A, B = [2, 2, 1, 1, 1, 2, 2], [1, 2, 3, 3, 4]


def counts(path, **options):
    return bg.read_counts(path, **options).toarray().tolist()


def test_msmbuilder_3_s_folder(file, tmp_path):
    file(npy(A), "00000000.npy")
    file(npy(B), "00000001.npy")
    file("MSMBuilder Dataset:\n  MSMBuilder:\t3.8.0\n", "PROVENANCE.txt")
    assert read(tmp_path) == [A, B]
    file("Lag 5\n", "README.md")
    with pytest.warns(UserWarning, match="were not read: README.md"):
        assert read(tmp_path) == [A, B]


def test_a_folder_s_results_are_no_data(file, tmp_path):
    file(lambda f: np.savez(f, A), "assignments1.npz")
    file("1\n2\n", "map2.dat")
    file(b"PK", "bace-part-00000000.npz")
    assert read(tmp_path) == [A, [1, 2]]
    bg.coarse_grain(COUNTS, backend="numpy").save(tmp_path / "hierarchy.npz")
    for name in (
        "assignments2.npz",
        "frames2.csv",
        "bayesFactors.dat",
        "summary.json",
        "report-a.svg",
    ):
        file("1\n", name)
    with pytest.warns(UserWarning, match="results of bace_gpu, and were not read"):
        assert read(tmp_path) == [A]
    (tmp_path / "assignments1.npz").unlink()
    with pytest.raises(bg.InputError, match="only results"):
        read(tmp_path)


def matlab_73(path, write):
    def put(group, name, value, kind="double"):
        node = group.create_dataset(name, data=np.transpose(value))
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node.ref

    with h5py.File(path, "w", userblock_size=512) as stored:
        write(stored, stored.create_group("#refs#"), put)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    return path


@pytest.mark.parametrize("members", [[np.c_[A], np.c_[B].T], [COUNTS, 2 * COUNTS]])
def test_cell_arrays(file, tmp_path, members):
    def write(stored, refs, put):
        put(refs, "a", [0, 0], "canonical empty")
        cells = [[put(refs, f"m{n}", member) for n, member in enumerate(members)]]
        put(stored, "cells", np.array(cells, h5py.ref_dtype), "cell")
        put(stored, "note", [[104, 105]], "char")
        put(stored, "name", [[3707764736, 2, 1, 1, 1, 1]], "string")

    for path in matlab_73(tmp_path / "new", write), file(mat({"cells": cell_array(members)})):
        if members[0] is COUNTS:
            found = [matrix.toarray().tolist() for matrix in bg.read_counts(path)]
            assert found == [matrix.tolist() for matrix in members]
        else:
            assert read(path) == [A, B]
            with pytest.raises(bg.InputError, match="give a lag"):
                bg.read_counts(path)


def test_a_matlab_string_beside_the_counts(file):
    def element(kind, data):
        return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)

    scipy.io.savemat(plain := io.BytesIO(), {"C": COUNTS})
    scipy.io.savemat(inner := io.BytesIO(), {"x": np.arange(6, dtype=np.uint32)})
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<2I", 17, 0)) + names + inner.getvalue()[128:])
    content = plain.getvalue()
    assert counts(file(content[:128] + opaque + content[128:])) == COUNTS.tolist()


def test_matlab_structs(file):
    assert counts(file(mat({"msm": {"C": COUNTS, "lag": 5, "by": "me"}}))) == COUNTS.tolist()


def test_westpa(file):
    labels = np.full((2, 3, 4), 2, np.uint8)
    labels[0, :2], labels[1, :, :3] = [[0, 0, 1, 1], [1, 2, 1, 0]], np.eye(3)

    def write(stream):
        with h5py.File(stream, "w") as stored:
            stored.update(assignments=labels, trajlabels=labels, nsegs=[2, 3], npts=[4, 3])
            stored.attrs["nbins"] = 2

    with pytest.warns(UserWarning, match="weights are not used"):
        assert read(file(write)) == [[0, 0, 1, 1], [1, -1, 1, 0], *np.eye(3).tolist()]
    with pytest.raises(bg.InputError, match="need a lag"):
        bg.read_counts(file(write))
    with pytest.raises(bg.InputError, match="w_assign"):
        read(file(hdf5({"iterations/iter_00000001/pcoord": labels, "summary": [1, 2]})))


class Explosive:
    def __reduce__(self):
        return pytest.fail, ("the model was unpickled",)


def pyemma(state, damaged=False):
    arrays = {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, value):
            if isinstance(value, np.ndarray) and f"pyemma/default/{id(value)}" not in arrays:
                arrays[f"pyemma/default/{id(value)}"] = value
                return "np_array", id(value)

    others = {"_index_states": [np.ones((90 + n, 2), int) for n in range(12)], "x": Explosive()}
    Pickler(stream := io.BytesIO(), protocol=4).dump(others | state | {"lag": 5})
    model = b"\xff" if damaged else stream.getvalue()
    return hdf5(arrays | {"pyemma/default/model": np.void(model)})


def test_pyemma_s_files_are_not_unpickled(file):
    runs = [np.array(run, np.int32) for run in (B, A)]
    state = {"_C_active": 2 * COUNTS, "_C_full": COUNTS, "_dtrajs_full": runs}
    assert read(file(pyemma(state))) == read(file(pyemma({"_dtrajs": runs}))) == [B, A]
    assert counts(file(pyemma(state))) == COUNTS.tolist()
    first = rf"holds pyemma/default/{id(runs[1])} \(7,\), pyemma/default/{id(runs[0])} \(5,\)"
    for unclear in pyemma(state, damaged=True), pyemma({"_dtrajs": [*runs, runs[0]]}):
        with pytest.raises(bg.InputError, match=first):
            read(file(unclear))


def test_the_arrays_of_a_sparse_matrix(file):
    assert counts(file(hdf5(csr_arrays(COUNTS, "counts_")))) == COUNTS.tolist()
    entries = sparse.coo_array(COUNTS)
    triplets = {"row": entries.row, "col": entries.col, "data": entries.data}
    assert counts(file(lambda f: np.savez(f, **triplets))) == COUNTS.tolist()

    def by_column(stream):
        with h5py.File(stream, "w") as stored:
            stored.update(csr_arrays(COUNTS.T, "X/"))
            del stored["X/shape"]
            stored["X"].attrs.update({"encoding-type": "csc_matrix", "shape": [2, 2]})

    assert counts(file(by_column)) == COUNTS.tolist()
    for fault in {"indices": [0, 1, 0, 7]}, {"indptr": [0, 2, 3]}:
        with pytest.raises(bg.InputError, match="damaged"):
            counts(file(hdf5(csr_arrays(COUNTS, "") | fault)))


def test_virtual_datasets(file, tmp_path):
    def virtual(size):
        layout = h5py.VirtualLayout((size,), "i8")
        layout[:7] = h5py.VirtualSource("source", "a", (7,))
        with h5py.File(tmp_path / "virtual", "w") as stored:
            stored.create_virtual_dataset("dtraj", layout)
        return tmp_path / "virtual"

    source = file(hdf5({"a": A}), "source")
    with pytest.warns(UserWarning, match="2 values .* have no source"):
        read(virtual(9))
    path = virtual(7)
    assert read(path) == [A]
    with pytest.raises(bg.InputError, match="give the plain file"):
        read(file(gzip.compress(path.read_bytes())))
    for spoil in lambda: file(hdf5({"b": A}), "source"), source.unlink:
        spoil()
        with pytest.raises(bg.InputError, match="'a' in source, which cannot be found"):
            read(path)


@pytest.mark.parametrize("kind", ["soft", "hard", "external"])
def test_links(file, tmp_path, kind):
    with h5py.File(path := tmp_path / "linked", "w") as stored:
        if kind == "external":
            file(hdf5({"a": A}), "other")
            stored["raw/x"] = h5py.ExternalLink("other", "a")
        else:
            stored["raw/x"] = A
        stored["second"] = stored["raw/x"] if kind == "hard" else h5py.SoftLink("/raw/x")
        stored["raw/loop"] = h5py.SoftLink("/raw")
    assert read(path) == read(path, dataset="second") == read(path, dataset="/raw") == [A]
    with h5py.File(path, "a") as stored:
        stored["lost"] = h5py.SoftLink("/nothing")
    with pytest.warns(UserWarning, match="'lost' leads nowhere"):
        assert read(path) == [A]


@pytest.mark.parametrize("size", [512, 1024, 8192])
def test_a_user_block(tmp_path, size):
    with h5py.File(path := tmp_path / "blocked", "w", userblock_size=size) as stored:
        stored["C"] = COUNTS
    with open(path, "r+b") as stream:
        stream.write(b"1 2\n" * (size // 4))
    assert counts(path) == COUNTS.tolist()


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2(file, level):
    assert counts(file(bz2.compress(b"9 3\n2 8\n", level))) == COUNTS.tolist()


@pytest.mark.parametrize("name", ["assignments", "dtraj", "msm/dtrajs"])
def test_the_usual_name_is_taken_aloud(file, name):
    with pytest.warns(UserWarning, match=f"'{name}' was read because of its name"):
        assert read(file(hdf5({"centers": B, name: A, "distances": np.ones(7)}))) == [A]


def test_names_that_settle_nothing(file):
    with pytest.raises(bg.InputError, match="--dataset"):
        read(file(hdf5({"assignments": A, "dtraj": B})))
    with pytest.warns(UserWarning, match="'counts' was read because of its name"):
        assert counts(file(hdf5({"T": np.eye(2), "counts": COUNTS}))) == COUNTS.tolist()


def test_json(file):
    records = [{"time": time, "state": state} for time, state in enumerate(A)]
    for value in A, {"time": list(range(7)), "state": A}, records, {"dtraj": A, "lag": 5}:
        assert read(file(json.dumps(value, indent=1))) == [A]
    for text in json.dumps([A, B]), json.dumps({"wild": A, "mutant": B}), f"{A}\n{B}\n":
        assert read(file(text)) == [A, B]
    with pytest.raises(bg.InputError, match="truncated"):
        read(file("[[1, 2], [1"))


def archive(stream):
    with zipfile.ZipFile(stream, "w") as packed:
        packed.writestr("run.txt", "1\n2\n")


def tape(stream):
    with tarfile.open(fileobj=stream, mode="w:gz") as packed:
        packed.addfile(tarfile.TarInfo("run.txt"))


@pytest.mark.parametrize("reader", [bg.read_counts, bg.read_trajectories])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n", "Git LFS"),
        ("/annex/objects/MD5E-s12--ab.npy\n", "git-annex"),
        ("outs:\n- md5: 3f\n  size: 120\n", "DVC"),
        ("\n<!DOCTYPE html>\n<p>\n404\n</p>\n", "web page"),
        ("ATOM      1  N   MET A   1      27.340  24.430   2.614\n", "coordinates"),
        (b"\x00\x00\x07\xcb\x00\x00\x01", "coordinates"),
        (archive, "unpack"),
        (tape, "unpack"),
        ("size 12345\n", "named values|single number"),
        (mat({"note": "text"}), "no arrays"),
    ],
)
def test_files_that_are_no_data(file, reader, content, message):
    with pytest.raises(bg.InputError, match=message):
        reader(file(content))


def test_lengths_stored_beside_joined_runs(file):
    assert read(file(hdf5({"array": A + B, "lengths": [7, 5]}))) == [A, B]
    with pytest.raises(bg.InputError, match="do not add up"):
        read(file(hdf5({"array": A + B, "lengths": [7, 4]})))
    with pytest.warns(UserWarning, match="do not add up .* were not used"):
        assert read(file(hdf5({"x": A, "lengths": [1.5, 1.2]})), dataset="x") == [A]


def test_a_group_is_read_in_natural_order(file):
    path = file(hdf5({f"runs/r{n}": [n, n] for n in (1, 2, 10)} | {"other/x": A}))
    assert read(path, dataset="runs") == [[1, 1], [2, 2], [10, 10]]
