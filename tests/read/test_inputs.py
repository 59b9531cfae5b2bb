"""Whatever an analysis is given, and the line that says how it was understood."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bace_gpu as bg
from bace_gpu._read.inputs import read_inputs
from bace_gpu._read.options import ReadOptions

from .forms import lines, lists, npy, savetxt, tidy, walks

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = np.array([[9, 3], [2, 8]])
A, B = [2, 2, 1, 1, 1, 2], [1, 3, 3, 4]


def runs(data, **options):
    return read_inputs(data, ReadOptions(**options), as_trajectories=True)


def counts(data, **options):
    return read_inputs(data, ReadOptions(**options), as_trajectories=False)


def places(inputs):
    return [(origin.name, origin.number) for origin in inputs.origins]


def test_options_need_no_numpy():
    code = "import sys, bace_gpu._read.options; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_what_was_understood(file):
    columns = np.transpose(walks(np.random.default_rng(0), [600] * 12, n_states=42))
    wide, short = file(savetxt(columns), "wide"), file("5\n-1\n7\n", "short")
    inputs = runs([wide, short])
    assert inputs.read_as == [
        "12 trajectories of 600 frames, one a column, labels 0 to 41",
        "1 trajectory of 3 frames, labels 5 to 7, with gaps (-1)",
    ]
    assert inputs.overview.startswith("13 trajectories of 3 to 600 frames, from 2 files")
    assert places(inputs)[-2:] == [(str(wide), 11), (str(short), 0)]
    assert inputs.files == [wide, short]
    assert counts(file(lines(COUNTS))).overview == "a count matrix of 2 states and 22 counts"


@pytest.mark.parametrize(
    "form",
    [
        lambda: [A, B],
        lambda: (np.array(run) for run in (A, B)),
        lambda: {"wild": A, "mutant": B},
        lambda: {"wild": A, "mutant": B}.values(),
        lambda: np.array([A, B], object),
        lambda: tidy([A, B]),
        lambda: tidy([A, B]).to_dict("list"),
        lambda: [tidy([A]), tidy([B])],
        lambda: [np.column_stack([np.arange(len(run)), run]) for run in (A, B)],
    ],
)
def test_trajectories_in_memory(form):
    assert lists(runs(form()).trajectories) == [A, B]


def test_arrays_in_memory():
    assert places(runs({"wild": A, "mutant": [B, B]})) == [
        ("wild", 0),
        ("mutant", 0),
        ("mutant", 1),
    ]
    rows = np.array(walks(np.random.default_rng(0), [200] * 4))
    assert np.shares_memory(runs(rows).trajectories[3], rows)
    with pytest.raises(bg.InputError, match="layout='columns'"):
        runs(rows.T)
    assert lists(runs(rows.T, layout="columns").trajectories) == rows.tolist()
    for matrix in COUNTS, COUNTS.tolist(), sparse.csr_array(COUNTS), np.array([COUNTS] * 3):
        with pytest.raises(bg.InputError, match=r"count matrix|batch of matrices"):
            runs(matrix)


def test_lengths(file, tmp_path):
    joined = file(npy(A + B), "joined")
    for lengths in [6, 4], np.array([6, 4]), ["6", "4"], "6,4":
        assert lists(runs(A + B, lengths=lengths).trajectories) == [A, B]
    for content in "6\n4\n", "6 4", npy([6, 4]), "a.xtc 6\nb.xtc 4\n", pd.Series([6, 4]).to_csv():
        inputs = runs(tmp_path, lengths=(path := file(content, "lengths")))
        assert (lists(inputs.trajectories), inputs.files) == ([A, B], [joined, path])
    assert lists(bg.read_trajectories(joined, lengths=5)) == [A[:5], A[5:] + B]
    inputs = runs({"a": A, "b": B}, lengths=[2, 4, 1, 3])
    assert lists(inputs.trajectories) == [A[:2], A[2:], B[:1], B[1:]]
    assert places(inputs) == [("a", 0), ("a", 1), ("b", 0), ("b", 1)]


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        (4, "6 frames: 2 are left over"),
        (7, "6 frames: 6 are left over"),
        (3, "4 frames: 1 are left over"),
        ([5, 5], "6 frames: 1 are left over"),
        ([6, 3], "add up to 9 frames, and the trajectories have 10"),
        ([6, 0, 4], "at least 1"),
        (2.5, "whole number"),
        ("nowhere", "nowhere: cannot open"),
    ],
)
def test_lengths_that_do_not_fit(lengths, message):
    with pytest.raises(bg.InputError, match=message):
        runs([A, B], lengths=lengths)


def test_an_iterator_may_reuse_its_buffer():
    def fill(buffer):
        for run in A[:4], B:
            buffer[:] = run
            yield buffer

    for buffer in np.zeros(4, int), [0] * 4:
        assert lists(runs(fill(buffer)).trajectories) == [A[:4], B]


def reused_buffer():
    matrix = COUNTS.copy()
    yield matrix
    matrix *= 2
    yield matrix


@pytest.mark.parametrize("transpose", [False, True])
def test_batches(file, transpose):
    stack = np.array([COUNTS, 2 * COUNTS])
    files = [file(npy(stack[:1]), "c1"), file(lines(stack[1]), "c2")]
    forms = stack, stack.tolist(), list(map(sparse.coo_array, stack)), reused_buffer(), files
    for data in *forms, dict(enumerate(stack)), file(npy(stack)):
        inputs = counts(data, transpose=transpose)
        assert inputs.overview.startswith("a batch of 2 count matrices")
        expected = stack.transpose(0, 2, 1) if transpose else stack
        assert [matrix.toarray().tolist() for matrix in inputs.batch] == expected.tolist()
    assert counts(COUNTS, transpose=transpose).counts[0, 1] == (2 if transpose else 3)


def test_replicates_are_passed_through():
    replicates = bg.bootstrap_trajectories([A] * 20, 1, 3)
    assert counts(replicates).batch is replicates
    with pytest.raises(bg.InputError, match="--transpose"):
        counts(replicates, transpose=True)


def test_data_frames_of_counts():
    assert counts(pd.DataFrame(COUNTS)).counts[0, 1] == 3
    assert counts(pd.DataFrame({"to": [1, 0], "from": [0, 1], "n": [3, 2]})).counts[0, 1] == 3
    with pytest.raises(bg.InputError, match="same states in the same order"):
        counts(pd.DataFrame(COUNTS, index=[0, 1], columns=[0, 2]))
    with pytest.warns(UserWarning, match="rows are numbered from 0 and its columns from 1"):
        counts(pd.DataFrame(COUNTS, index=[0, 1], columns=[1, 2]))


@pytest.mark.parametrize(
    ("read", "data", "options", "flag"),
    [
        (counts, COUNTS, {"lengths": 2}, "--lengths"),
        (counts, COUNTS, {"column": 0}, "--column"),
        (counts, COUNTS, {"run_column": "run"}, "--run-column"),
        (counts, COUNTS, {"layout": "rows"}, "--layout"),
        (counts, COUNTS, {"layout": "edges"}, "three columns"),
        (counts, COUNTS, {"header": True}, "--header"),
        (counts, COUNTS, {"dataset": "C"}, "--dataset"),
        (runs, A, {"transpose": True}, "--transpose"),
        (runs, A, {"layout": "edges"}, "--layout edges"),
        (runs, A, {"run_column": 0}, "--run-column"),
        (runs, A, {"decimal": ","}, "--decimal"),
        (runs, A, {"layout": "diagonal"}, "must be one of"),
        (runs, A, {"header": "yes"}, "True or False"),
    ],
)
def test_options_that_do_not_apply(read, data, options, flag):
    with pytest.raises(bg.InputError, match=flag):
        read(data, **options)


def test_options_that_scripts_may_already_give_only_warn(file):
    with pytest.warns(UserWarning, match=r"\(--dataset\) has no effect"):
        assert counts(file(lines(COUNTS)), dataset="C").counts.sum() == 22
    with pytest.warns(UserWarning, match=r"\(--layout\) has no effect"):
        assert lists(runs([A, B], layout="columns").trajectories) == [A, B]
    with pytest.warns(UserWarning, match=r"\(--column\) has no effect"):
        assert lists(runs(file(npy(A)), column=1).trajectories) == [A]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"countsmat_": COUNTS / 5, "sliding_window": True}, (5, 1)),
        ({"countsmat_": COUNTS, "sliding_window": True}, (5, 5)),
        ({"countsmat_": COUNTS, "sliding_window": False}, (5, 1)),
        ({"count_matrix_active": COUNTS, "count_mode": "sliding"}, (5, 5)),
        ({"count_matrix_active": COUNTS, "count_mode": "effective"}, (5, 1)),
        ({"count_matrix_active": COUNTS, "count_mode": "sample"}, (5, 1)),
    ],
)
def test_msmbuilder_and_pyemma_tell_their_counting(fields, expected):
    model = SimpleNamespace(
        lag=5, lag_time=5, mapping_={0: 0, 1: 1}, active_set=[0, 1], nstates_full=2, **fields
    )
    for inputs in counts(model), runs(model), counts([model, model]):
        assert (inputs.counting.lag, inputs.counting.window) == expected
    with pytest.raises(bg.InputError, match="--transpose"):
        counts(model, transpose=True)
    with pytest.raises(bg.InputError, match="same lag"):
        counts([model, SimpleNamespace(**vars(model) | {"lag": 2, "lag_time": 2})])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_deeptime_and_enspara_tell_their_counting(need):
    need("deeptime", "enspara")
    from deeptime.markov import TransitionCountEstimator, TransitionCountModel
    from enspara.msm import MSM, builders

    (run,) = walks(np.random.default_rng(0), [1000])
    fitted = MSM(lag_time=4, method=builders.normalize)
    fitted.fit(np.array([run]))
    modes = "sliding", "sample", "sliding-effective"
    for model in fitted, *(TransitionCountEstimator(4, mode).fit_fetch(run) for mode in modes):
        inputs = counts(model)
        assert inputs.counting.lag == 4
        assert inputs.counts.sum() / inputs.counting.window == pytest.approx(249, abs=1)
    assert counts(TransitionCountModel(COUNTS)).counting is None
