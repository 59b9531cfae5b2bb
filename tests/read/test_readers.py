import gzip
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from scipy import sparse

import bace_gpu as bg
from bace_gpu._read.tables import dialect

from .forms import lists

COUNTS = np.array([[57, 2.5, 0], [4, 1200, 1], [0, 3, 9]])
FRAMES = [3, 1, 1, 12, 2, 3]


COUNT_FILES = {
    "mtx coordinate": lambda f: scipy.io.mmwrite(f, sparse.coo_array(COUNTS)),
    "mtx array": lambda f: scipy.io.mmwrite(f, COUNTS),
    "npy": lambda f: np.save(f, np.asfortranarray(COUNTS)),
    "scipy npz": lambda f: sparse.save_npz(f, sparse.csc_array(COUNTS)),
    "numpy npz": lambda f: np.savez_compressed(f, C=COUNTS, lag=5, populations=np.ones(3)),
    "mat": lambda f: scipy.io.savemat(f, {"C": COUNTS, "lag": 5, "note": "x"}),
    "sparse mat": lambda f: scipy.io.savemat(f, {"C": sparse.csc_matrix(COUNTS)}),
    "savetxt": lambda f: np.savetxt(f, COUNTS, header="lag 5, 3 states"),
    "matlab": "  5.7000000e+001  2.5000000e+000  0.0000000e+000\r\n 4 1.2e+003 1\r\n 0 3 9\r\n",
    "pandas": ",0,1,2\n0,57,2.5,0\n1,4,1200,1\n2,0,3,9\n",
    "pandas, spaces": " 0 1 2\n0 57 2.5 0\n1 4 1200 1\n2 0 3 9\n",
    "header only": "0,1,2\n57,2.5,0\n4,1200,1\n0,3,9",
    "index only": "1,57,2.5,0\n2,4,1200,1\n3,0,3,9\n",
    "R": '"V1" "V2" "V3"\n"1" 57 2.5 0\n"2" 4 1200 1\n"3" 0 3 9\n',
    "names": "Counts, lag 5\n\nfrom/to,a,b,c\nstate a,57,2.5,0\nstate b,4,1200,1\nstate c,0,3,9\n",
    "German": "\ufeffsep=;\r\nZählung\r\n;1;2;3\r\n1;57;2,5;0\r\n2;4;1.200;1\r\n3;0;3;9\r\n;;",
    "quoted": '"57","2.5","0"\n"4","1,200","1"\n"0","3","9"\n',
    "UTF-16": "57\t2,5\t0\t\r\n4\t1\u00a0200\t1\t\r\n0\t3\t9\t\r\n".encode("utf-16"),
    "code page": "Übergänge\r57;2,5;0\r4;1200;1\r0;3;9".encode("cp1252"),
    "margin": ",,,\n,57,2.5,0\n,4,1200,1\n,0,3,9\n",
}


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("form", COUNT_FILES)
def test_count_files(file, form, packed):
    path = file(COUNT_FILES[form])
    if packed:
        path = file(gzip.compress(path.read_bytes()))
    assert_array_equal(bg.read_counts(path).toarray(), COUNTS)


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
def test_symmetric_whole_matrix_market(file, form):
    counts = (2 * (COUNTS + COUNTS.T)).astype(int)
    path = file(lambda f: scipy.io.mmwrite(f, form(counts), symmetry="symmetric"))
    assert_array_equal(bg.read_counts(path).toarray(), counts)


def test_a_stack(file):
    stack = bg.read_counts(file(lambda f: np.save(f, [COUNTS, 2 * COUNTS, -COUNTS])))
    assert len(stack) == 3
    assert_array_equal(stack[1].toarray(), 2 * COUNTS)
    with pytest.raises(bg.InputError, match=r"input, matrix 2: .*negative"):
        stack[2]


MTX = "%%MatrixMarket matrix coordinate {} {}\n2 2 3\n1 1 4\n2 1 1\n{}"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing\n", "no numbers"),
        ("1 2\n3 x\n", "line 2, column 2: 'x' is not a number"),
        ("1,2,3\n4,,6\n7,8,9\n", "line 2, column 2: the cell is empty"),
        ("1 2 3\n4 5 6\n7 8", "line 3 has 2 values.*truncated"),
        (",a,b\na,n/a,2\nb,3,4\n", "line 2, column 2: 'n/a'"),
        (",2,0\n4,12,1\n0,3,9\n", "line 1, column 1: the cell is empty"),
        ("1 2\n3 nan\n", r"\[1, 1\].*NaN"),
        ("1\n2\n1\n", "square.*--lag"),
        ("1.200;3\n4;5\n", "line 1 has '1.200'.*decimal"),
        (",a,b\nb,1,2\na,3,4\n", "same order"),
        (",a,b,All\na,1,2,3\nb,3,4,7\nAll,4,6,10\n", "totals"),
        ("0 1 2 3\n1 5 5 5\n2 5 5 5\n3 5 5 5\n", "header=True or False"),
        (MTX.format("real", "general", ""), "declares 3 entries and has 2"),
        (MTX.format("real", "general", "2 2 1,5"), "line 5 is truncated or not MatrixMarket"),
        (MTX.format("real", "general", "3 2 1"), "damaged"),
        (MTX.format("real", "symmetric", "1 2 1"), "lists entries twice"),
        (MTX.format("pattern", "general", ""), "no counts"),
        (lambda f: np.savez(f, a=COUNTS, b=COUNTS), r"a \(3, 3\), b \(3, 3\).*dataset="),
        (lambda f: np.save(f, COUNTS.astype(complex) + 1j), "complex"),
        (b"\x80\x04\x95", "pickle"),
        (bytes(range(256)), "binary file"),
    ],
)
def test_bad_count_files(file, content, message):
    with pytest.raises(bg.InputError, match=f"input: .*{message}"):
        bg.read_counts(file(content))


def test_options_settle_what_is_ambiguous(file):
    assert bg.read_counts(file("1.200;3\n4;5\n"), decimal=",")[0, 0] == 1200
    assert bg.read_counts(file("1.200;3\n4;5\n"), decimal=".")[0, 0] == 1.2
    numbered = file("0 1 2 3\n1 5 5 5\n2 5 5 5\n3 5 5 5\n")
    assert [bg.read_counts(numbered, header=h).shape[0] for h in (True, False)] == [3, 4]
    assert bg.read_counts(file(lambda f: np.savez(f, a=COUNTS, b=[[7]])), dataset="b")[0, 0] == 7
    assert bg.read_counts(file(MTX.format("integer", "general", "2 2 1.5")))[1, 1] == 1.5
    pairs = file("4 1\n2 2\n0 3\n")
    assert lists(bg.read_trajectories(pairs, layout="columns")) == [[4, 2, 0], [1, 2, 3]]
    assert lists(bg.read_trajectories(pairs, layout="rows")) == [[4, 1], [2, 2], [0, 3]]
    assert lists(bg.read_trajectories(pairs, column=1)) == [[1, 2, 3]]


@pytest.mark.parametrize("form", ["npy", "scipy npz", "numpy npz", "mat", "mtx coordinate"])
def test_truncated_binary_files(file, form):
    content = file(COUNT_FILES[form]).read_bytes()
    for whole in content, gzip.compress(content):
        for share in 0.1, 0.3, 0.5:
            with pytest.raises(bg.InputError, match="input: "):
                bg.read_counts(file(whole[: int(share * len(whole))]))


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_huge_headers_are_refused_under_a_memory_cap(file):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**9)}
    fields = {"format": "coo", "shape": [10**9] * 2, "data": [1], "row": [0], "col": [0]}
    paths = [
        file(
            "%%MatrixMarket matrix coordinate real general\n1000000000 1000000000 1\n1 1 1\n", "a"
        ),
        file(lambda f: np.lib.format.write_array_header_1_0(f, header), "b"),
        file(lambda f: np.savez(f, **fields), "c"),
        file("%%MatrixMarket matrix coordinate real general\n9 9 999999999999\n1 1 1\n", "d"),
    ]
    code = """if True:
        import resource, sys, bace_gpu as bg
        bg.read_counts
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
        for path in sys.argv[1:]:
            try:
                bg.read_counts(path)
            except bg.InputError as error:
                print(error)
    """
    said = subprocess.check_output([sys.executable, "-c", code, *paths], text=True).splitlines()
    assert ["10 million" in line for line in said] == [True, True, True, False]
    assert "999,999,999,999 entries" in said[3]


TRAJECTORY_FILES = {
    "headers": "# made by clustering, v1\n#\n@ legend\n3\n1\n1\n12\n2\n3\n\n",
    "savetxt": lambda f: np.savetxt(f, FRAMES),
    "one row": "3, 1, 1, 12, 2, 3",
    "time and state": "0.0 3\n0.2 1\n0.4 1\n0.6 12\n0.8 2\n1.0 3\n",
    "German": "Zeit;Zustand\r\n0,0;3\r\n0,2;1\r\n0,4;1\r\n0,6;12\r\n0,8;2\r\n1,0;3\r\n",
    "quoted": '"0","3"\n"1","1"\n"2","1"\n"3","12"\n"4","2"\n"5","3"\n',
    "title over an empty cell": 'Results\n""\nstate\n3\n1\n1\n12\n2\n3\n',
    "decimal commas": "3,0\n1,0\n1,0\n12,0\n2,0\n3,0\n",
    "pandas": ",0\n0,3\n1,1\n2,1\n3,12\n4,2\n5,3\n",
    "pandas with time": ",t,state\n0,5,3\n1,10,1\n2,15,1\n3,20,12\n4,25,2\n5,30,3\n",
    "title": "Run 7\nstate\n3\n1\n1\n12\n2\n3\n".encode("utf-16"),
    "doubled line ends": "3\r\r\n1\r\r\n1\r\r\n12\r\r\n2\r\r\n3\r\r\n",
    "npy": lambda f: np.save(f, np.array(FRAMES, np.uint8)[:, None]),
    "npy with time": lambda f: np.save(f, np.column_stack([np.arange(6) / 3, FRAMES])),
    "npz": lambda f: np.savez(f, dtraj=FRAMES, lag=5),
    "mat": lambda f: scipy.io.savemat(f, {"d": np.array(FRAMES, float)}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", TRAJECTORY_FILES)
def test_trajectory_files(file, form):
    assert lists(bg.read_trajectories(file(TRAJECTORY_FILES[form]))) == [FRAMES]


def test_several_trajectories_in_one_file(file):
    rows = [[0, 1, 2, 1, 0], [2, 2, -1, 0], [1, 1, 0, 0]]
    with pytest.warns(UserWarning, match="the rows were taken"):
        assert lists(bg.read_trajectories(file("0,1,2,1,0\n2,2,-1,0,\n1,1,0,0,\n"))) == rows
    assert lists(bg.read_trajectories(file(lambda f: np.savez(f, *rows * 4)))) == rows * 4
    assert lists(bg.read_trajectories(file("0 4\n1 5\n2 6\n0 7\n1 8\n"))) == [[4, 5, 6], [7, 8]]
    pickled = file(lambda f: np.save(f, np.array(rows, object)))
    with pytest.raises(bg.InputError, match="allow_pickle"):
        bg.read_trajectories(pickled)
    assert lists(bg.read_trajectories(pickled, allow_pickle=True)) == rows


def test_natural_order(file, tmp_path):
    paths = [file(f"{number}\n0\n", f"run{number}.txt") for number in (1, 10, 2)]
    file("junk", ".hidden")
    for given_as in tmp_path, paths:
        assert [frames[0] for frames in bg.read_trajectories(given_as)] == [1, 2, 10]
    unrelated = [file("7\n", "z"), file("5\n", "a")]
    assert lists(bg.read_trajectories(unrelated)) == [[7], [5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("4 1\n2 2\n0 3\n", "ambiguous.*layout="),
        ("0 1\n1 2\n2 2\n7 0\n8 1\n", "from 2 to 7 at frame 3"),
        ("1\n#N/A\n2\n", "line 2, column 1: '#N/A'"),
        ("t,s\n,3\n1,4\n2,4\n", "line 2, column 1: the cell is empty"),
        ("NA\n1\n2\n", "line 1, column 1: 'NA'"),
        ('1\n""\n2\n', "line 2, column 1: the cell is empty"),
        ("5\n1,234\n7\n", "line 2 has 2 values"),
        ("1\n2.5\n", "frame 1 has the label 2.5"),
        ("0\n1000000000\n", "10 million"),
        (f"0\n{2**32 + 1}\n", "label 4294967297.*10 million"),
        (f"0 1\n1 {2**32 + 1}\n", "label 4294967297.*10 million"),
        ("5 1 0\n1 7 2\n0 2 9\n", "may be a count matrix"),
        (COUNT_FILES["scipy npz"], "count matrix"),
        (lambda f: np.savez(f, time=[0, 1], state=[1, 1]), "dataset="),
    ],
)
def test_bad_trajectory_files(file, content, message):
    with pytest.raises(bg.InputError, match=f"input: .*{message}"):
        bg.read_trajectories(file(content))


def test_joining_frames_around_a_blank_line_is_not_silent(file):
    with pytest.warns(UserWarning, match="line 3 is blank"):
        assert lists(bg.read_trajectories(file("1\n2\n\n3\n"))) == [[1, 2, 3]]


def test_a_title_that_might_be_a_frame_is_not_skipped_silently(file):
    with pytest.warns(UserWarning, match="line 1, 'about 3', was read as a title"):
        assert lists(bg.read_trajectories(file("about 3\n1\n2\n"))) == [[1, 2]]


def test_a_row_of_frame_numbers_is_no_trajectory(file):
    with pytest.warns(UserWarning, match="read as a header|the rows were taken") as heard:
        found = bg.read_trajectories(file("0,1,2,3,4,5\n3,1,1,12,2,3\n3,1,1,12,2,3\n"))
    assert lists(found) == [FRAMES, FRAMES]
    assert len(heard) == 2


def test_hdf5(need, tmp_path, monkeypatch):
    need("h5py")
    import h5py

    rows = [[number, 0, 1] for number in range(12)]
    with h5py.File(tmp_path / "ragged", "w") as stored:
        stored.update({f"arr_{number:03}": frames for number, frames in enumerate(rows)})
    with h5py.File(tmp_path / "counts", "w") as stored:
        stored.update({"msm/counts": COUNTS, "msm/lag": 5, "populations": np.ones(3)})
    with h5py.File(tmp_path / "matlab", "w", userblock_size=512) as stored:
        stored.create_dataset("C", data=COUNTS.T).attrs["MATLAB_class"] = "double"
        columns, group = sparse.csc_array(COUNTS), stored.create_group("S")
        group.update({"data": columns.data, "ir": columns.indices, "jc": columns.indptr})
        group.attrs["MATLAB_sparse"] = 3
    assert lists(bg.read_trajectories(tmp_path / "ragged")) == rows
    for name, dataset in ("counts", None), ("matlab", "C"), ("matlab", "S"):
        assert_array_equal(bg.read_counts(tmp_path / name, dataset=dataset).toarray(), COUNTS)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(bg.InputError, match=r"install bace-gpu\[hdf5\]"):
        bg.read_counts(tmp_path / "counts")


@pytest.mark.long
def test_a_file_that_enspara_wrote(need, tmp_path):
    need("enspara", "h5py")
    from enspara import ra

    rows = [list(range(3 + number)) for number in range(12)]
    ra.save(str(tmp_path / "assignments.h5"), ra.RaggedArray(rows))
    assert lists(bg.read_trajectories(tmp_path / "assignments.h5")) == rows


def test_msmbuilder_2_s_assignments(need, data):
    need("h5py", "hdf5plugin")
    counts = bg.count_transitions(bg.read_trajectories(data / "ala2/Assignments.h5"), 5)
    assert (counts != bg.read_counts(data / "ala2/tCounts.UnSym.mtx")).nnz == 0
    sampled = bg.read_trajectories(data / "ala2/WardAssignments.h5")
    assert [bg.count_transitions(sampled, lag).sum() for lag in (1, 10)] == [0, 5000]


@st.composite
def saved(draw, rows):
    """A table as some program might save it, and the options that would settle any doubt."""
    delimiter = draw(st.sampled_from([",", ";", "\t", " ", ", "]))
    decimal = "." if "," in delimiter else draw(st.sampled_from(".,"))
    style = draw(st.sampled_from(["{:.10g}", "{:.3f}", "{:.8e}", '"{:,.3f}"']))
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")
    lines = [delimiter.join(style.format(x).translate(marks) for x in row) for row in rows]
    if draw(st.booleans()):
        lines.insert(0, delimiter.join(f"s{column}" for column in range(len(rows[0]))))
    lines[:0] = draw(st.sampled_from([[], ["My data"], ["# 1, 2; 3"], ["Lag 50", ""]]))
    end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = end.join(lines) + end * draw(st.integers(0, 2))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]))
    return text.encode(encoding), decimal


def read_or_settle(read, path, decimal):
    try:
        return read(path)
    except bg.InputError as error:
        if "decimal=" not in str(error):
            raise
    return read(path, decimal=decimal)


VALUES = st.sampled_from([0, 2, 7, 1.125, 12.5, 999, 1000, 1234, 5_000_000])


@given(st.integers(2, 5).flatmap(lambda n: arrays(float, (n, n), elements=VALUES)), st.data())
def test_saved_tables_are_never_misread(file, counts, data):
    counts[0, 0] += 2
    content, decimal = data.draw(saved(counts))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dialect, "_CHUNK", data.draw(st.sampled_from([1, 30, 1000])))
        assert_array_equal(read_or_settle(bg.read_counts, file(content), decimal).toarray(), counts)


@given(st.lists(st.sampled_from([-1, 0, 3, 999, 1000, 12345]), min_size=2, max_size=60), st.data())
def test_saved_trajectories_are_never_misread(file, frames, data):
    timed = data.draw(st.booleans())
    content, decimal = data.draw(saved([[t / 4, s][not timed :] for t, s in enumerate(frames)]))
    assert lists(read_or_settle(bg.read_trajectories, file(content), decimal)) == [frames]


FRAGMENTS = st.sampled_from([*'0123,,;\t \n\n\n."-e#%x\r\x00é', "nan", "1e999", "12", MTX[:42]])


@given(st.lists(FRAGMENTS, max_size=25).map("".join) | st.binary(max_size=30))
def test_no_text_gives_a_traceback(file, content):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for read in bg.read_counts, bg.read_trajectories:
            path, refusal = file(content), None
            try:
                read(path)
            except bg.InputError as error:
                refusal = str(error)
            assert refusal is None or refusal.startswith(f"{path}: ")
