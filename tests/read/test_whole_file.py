"""Files whose first lines mislead, and ordinary spellings of numbers and names."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest

import bace_gpu as bg
from bace_gpu._data.persistence import SAMPLE

from .forms import lines, npy, read, refusal, tidy
from .forms import walk_lists as runs

pytestmark = pytest.mark.filterwarnings("error")

A, B = [1, 1, 0, 0, 0, 1], [0, 1, 2, 2, 3, 2]
COUNTS = [[9, 10], [2, 8]]


@pytest.mark.parametrize("header", ["", "frame,state\n", "x,y\n"])
@pytest.mark.parametrize("labels", [[0] * 50 + B, [0] * 50, [0] * (SAMPLE + 9) + B])
def test_a_long_stay_in_state_0_is_no_decimal_comma(file, header, labels):
    path = file(header + lines(enumerate(labels), ","))
    assert read(path) == read(path, decimal=".") == [labels]


def test_what_tells_two_cells_from_a_decimal_comma(file):
    assert read(file("frame,state\n0,0\n1,0\n2,0\n")) == [[0, 0, 0]]
    assert read(file("run,state\n" + "1,0\n" * 50 + "2,0\n" * 3)) == [[0] * 50, [0] * 3]
    assert read(file("1,0\n" * 50 + "2,3\n"), column=1) == [[0] * 50 + [3]]
    (run,) = runs(90)
    for title in "", "Results, second try\n", "state\n":
        assert read(file(title + "".join(f"{label},0\n" for label in run))) == [run]


def test_a_first_run_that_is_longer_than_any_sample(file):
    expected = runs(SAMPLE + 100, 500)
    assert read(file(npy(tidy(expected).to_numpy()))) == expected


def test_columns_that_agree_only_after_a_quiet_start(file):
    micro, other = np.array(runs(*[3 * SAMPLE] * 2, n_states=12, stay=0.7))
    micro[: SAMPLE + 9] = 5
    table = np.column_stack([micro, micro // 3, other])
    assert "change at the same frames" in refusal(file(npy(table)))


def test_long_prose_above_the_numbers(file):
    assert read(file("Notes on the run\n" * 60 + lines(zip(A, strict=True)))) == [A]


@pytest.mark.parametrize("options", [{}, {"column": "state"}])
@pytest.mark.parametrize("time", ["frame", "Time (ps)"])
def test_the_column_headed_as_the_time_decides(file, time, options):
    (run,) = runs(80)
    table = pd.DataFrame({"phase": np.arange(80) % 20, time: range(80), "state": run})
    assert read(file(table.to_csv(index=False)), **options) == [run]


@pytest.mark.parametrize("order", [1, -1])
def test_two_columns_of_times_that_disagree(file, order):
    table = pd.DataFrame({"frame": range(12), "state": A + B, "step": [*range(6)] * 2})
    with pytest.warns(UserWarning, match="a time starts again, but 'frame' goes on"):
        assert read(file(table.iloc[:, ::order].to_csv(index=False))) == [A, B]


def test_row_numbers_do_not_overrule_a_time_that_starts_again(file):
    table = pd.DataFrame({"index": range(12), "tau": [*range(6)] * 2, "state": A + B})
    assert read(file(table.to_csv(index=False))) == [A, B]


@pytest.mark.parametrize(
    "names", [("1.1", "1.10"), ("1e3", "1000"), ("1", "2b"), (str(2**60), str(2**60 + 1))]
)
@pytest.mark.parametrize("heading", ["run", "system"])
def test_run_names_are_text(file, names, heading):
    expected = runs(50, 50)
    table = tidy(expected, names.__getitem__)[["state", "run"]].rename(columns={"run": heading})
    options = {} if heading == "run" else {"run_column": heading}
    assert read(file(table.to_csv(index=False)), **options) == expected


@pytest.mark.parametrize(
    "names",
    [
        ("wt_1", "WT_1"),
        ("wt1", "wt 1"),
        ("wild-type", "wildtype"),
        ("7", "007"),
        ("\xe9", "e\u0301"),
    ],
)
def test_run_names_that_are_nearly_the_same(file, names):
    with pytest.warns(UserWarning, match="runs '{}' and '{}' were kept apart".format(*names)):
        assert read(file(tidy([A, B], names.__getitem__).to_csv(index=False))) == [A, B]


@pytest.mark.parametrize("names", [("r1_11", "r11_1"), ("T+5", "T-5"), ("0.01", "0.1")])
def test_run_names_that_really_differ(file, names):
    assert read(file(tidy([A, B], names.__getitem__).to_csv(index=False))) == [A, B]


@pytest.mark.parametrize(
    "headings",
    [["count", "frequency"], ["weight", "n"], ["frequency", "weight"], ["count", "count (%)"]],
)
@pytest.mark.parametrize("order", [1, -1])
def test_counts_beside_their_shares(file, headings, order):
    counted = "n" if "n" in headings else headings[0]
    table = pd.DataFrame({"from": [0, 0, 1, 1], "to": [0, 1, 0, 1]})
    for heading in headings[::order]:
        table[heading] = np.ravel(COUNTS) / (1 if heading == counted else 29)
    assert bg.read_counts(file(table.to_csv(index=False))).toarray().tolist() == COUNTS


@pytest.mark.parametrize("fence", ["```", "~~~"])
def test_markdown(file, fence):
    rows = lines(enumerate(A), ",")
    assert read(file(f"{fence}csv\nframe,state\n{rows}{fence}\n")) == [A]
    with_bars = "".join(f"| {time} | {label} |\n" for time, label in enumerate(A))
    assert read(file(f"| frame | state |\n|:---|---:|\n{with_bars}")) == [A]
    assert bg.read_counts(file(f"{fence}\n{lines(COUNTS)}{fence}")).toarray().tolist() == COUNTS
    assert "Markdown code fence" in refusal(file(f"{fence}json\n{A}\n{fence}\n"))


@pytest.mark.parametrize("ten", ["+10", "1.0D+01", "+1d1", "+1.0E+01"])
def test_numbers_in_matrix_market(file, ten):
    banner = "%%MatrixMarket matrix {} real general\n"
    listed = banner.format("coordinate") + f"2 2 4\n1 1 9\n+1 2 {ten}\n2 1 2\n2 2 8\n"
    for text in listed, banner.format("array") + f"2 2\n9\n2\n{ten}\n8\n":
        assert bg.read_counts(file(text)).toarray().tolist() == COUNTS


def test_names_of_arrays_in_another_code_page(file):
    def write(stream):
        with h5py.File(stream, "w") as stored:
            stored["dtraj"], stored[b"r\xe9glage/temp\xe9rature"] = A, [300.0]

    assert read(file(write)) == read(file(write), dataset="dtraj") == [A]
    assert read(file(f'{{"\xe9tats": {A}, "in": "C:\\\\xyz"}}'.encode("latin1"))) == [A]


@pytest.mark.parametrize(
    "text", ["frame,state\n0,1\n1,NA\n2,1\n", "1\n?\n1\n", "run0,run1\n1,2\n,2\n1,2\n"]
)
def test_a_missing_frame(file, text):
    assert "a missing frame is written as -1" in refusal(file(text))


MEMBERS = [[frame for frame in range(30) if frame % 3 == cluster] for cluster in range(3)]
SIZES = lines([cluster, 90 - 7 * cluster**2, 2.5, 41 * cluster % 17] for cluster in range(4))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("#Cluster Frames AvgDist Centroid\n" + SIZES, {}, "a line for each cluster"),
        ("#Cluster Frames AvgDist Centroid\n" + SIZES, {"column": 0}, "a line for each cluster"),
        ("population,label\n40,2\n30,0\n9,1\n", {}, "a line for each cluster"),
        ("#State[hops] State[span] State[name]\n4 2 up\n3 6 down\n1 2 out\n", {}, "a summary"),
        ("name,mean,max\nup,4,9\ndown,3,6\nout,1,2\n", {}, "a summary"),
        (
            "Cutoff 0.3\nFound 2 clusters\n\ncl. | #st | members\n1 | 3 | 0 2 4\n2 | 2 | 1 3\n",
            {},
            "lists each cluster's members",
        ),
        (lines([f"cluster{n}", *row] for n, row in enumerate(MEMBERS)), {}, "frames of one"),
        ("#2 clusters\nXXX...XX..XX\n...XXX..XX..\n", {}, "a line of marks for each cluster"),
    ],
)
def test_what_clustering_programs_write_beside_the_labels(file, text, options, message):
    said = refusal(file(text), **options)
    assert message in said
    assert "a label for each frame" in said


def test_statistics_beside_a_trajectory_are_no_summary(file):
    assert read(file("frame,cluster,size\n0,2,9\n1,0,4\n2,1,7\n")) == [[2, 0, 1]]
    assert read(file("file,cluster,to_centroid\na.pdb,2,.9\nb.pdb,2,.4\nc.pdb,1,.7\n")) == [
        [2, 2, 1]
    ]


@pytest.mark.parametrize("options", [{}, {"layout": "columns"}])
def test_a_column_or_a_row_for_each_state(file, options):
    marks = np.eye(4, dtype=int)[runs(120, n_states=4, stay=0.7)[0]]
    assert "a row for each state" in refusal(file(npy(marks.T)), **options)
    marks[::20] = 0
    assert "a column for each state" in refusal(file(pd.DataFrame(marks).to_csv()), **options)
    two_states = runs(*[120] * 4, n_states=2)
    assert read(file(npy(np.transpose(two_states))), layout="columns") == two_states


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(dict(enumerate(MEMBERS))), "frames of one cluster"),
        (lines([f"Cluster {n}:", *row] for n, row in enumerate(MEMBERS)), "each cluster's members"),
        ("0011" * 10 + "\n" + "1100" * 10 + "\n", "a line of marks for each cluster"),
        ('@ xaxis label "Cluster #"\n' + lines(enumerate([50, 30, 9, 4, 2, 2, 1], 1)), "a summary"),
        ("```\nframe,state\n" + lines(enumerate(A), ",") + "```\n\nThat is all.\n", "code fence"),
    ],
)
def test_more_files_that_hold_no_labels(file, text, message):
    assert message in refusal(file(text))


def test_two_headings_show_two_cells(file):
    assert read(file("run0,run1\n" + lines(zip(A, [0] * 6, strict=True), ","))) == [A, [0] * 6]
    assert read(file(lines(enumerate([0] * 7), ","))) == [[0] * 7]


def test_a_number_sign_in_a_name_starts_no_comment(file):
    assert read(file(tidy([A, B], "run#{}".format).to_csv(index=False))) == [A, B]


def test_lists_of_counts_at_several_lags(file):
    rows = ([lag, i, j, COUNTS[i][j]] for lag in (1, 5) for i in (0, 1) for j in (0, 1))
    with pytest.warns(UserWarning, match="some pairs come more than once"):
        bg.read_counts(file("lag,from,to,count\n" + lines(rows, ",")))


def test_comments_and_signs_anywhere_in_matrix_market(file):
    text = "%%MatrixMarket matrix array real general\n+2 +2\n9 % stays\n2\n10\n8\n"
    assert bg.read_counts(file(text)).toarray().tolist() == COUNTS


def test_a_misspelt_run_is_known_by_its_time(file):
    table = tidy([A, B], ["wild", "mutant"].__getitem__)
    table.iloc[4:6, 0] = "wlid"
    with pytest.warns(UserWarning, match="'wild' and 'wlid' were kept apart, although the time"):
        assert read(file(table.to_csv(index=False))) == [A[:4], A[4:], B]
    assert len(read(file(table.assign(frame=range(12)).to_csv(index=False)))) == 3


def test_frame_numbers_beside_an_empty_column_are_no_labels(file):
    assert "'state' is empty" in refusal(file("frame,state\n0,\n1,\n2,\n"))


@pytest.mark.parametrize("at", range(1, 6))
@pytest.mark.parametrize("between", ["   \n", "# a note\n"])
@pytest.mark.parametrize("step", [1, 0.5])
def test_a_line_between_the_rows_moves_no_cell(file, at, between, step):
    rows = [f"{step * frame:g},{a},{b}\n" for frame, (a, b) in enumerate(zip(A, B, strict=True))]
    rows.insert(at, between)
    assert read(file("time,run1,run2\n" + "".join(rows))) == [A, B]
