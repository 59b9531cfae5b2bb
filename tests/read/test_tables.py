"""What a table is taken to be, and the look-alikes that must not fool that."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bace_gpu as bg
from bace_gpu._read.tables import dialect

from .forms import grace, lines, npy, read, refusal, savetxt, side_by_side, tidy, timed, wrapped
from .forms import walk_lists as runs

pytestmark = pytest.mark.filterwarnings("error")

A, B = [1, 1, 0, 0, 0, 1], [0, 1, 2, 2, 3, 2]


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
@pytest.mark.parametrize("lengths", [(12, 11, 10, 9, 8), (8, 12, 9, 11, 10), (5, 5, 6)])
def test_columns_of_unequal_length(file, lengths, delimiter):
    expected = runs(*lengths)
    path = file(side_by_side(expected).to_csv(index=False, sep=delimiter, float_format="%d"))
    assert read(path) == read(path, layout="columns") == expected


def test_a_hole_in_a_column_is_no_padding(file):
    assert "line 3, column 2: the cell is empty" in refusal(file("run0,run1\n1,2\n1,\n1,2\n"))
    assert "line 3, column 2: 'x' is not" in refusal(file("run0,run1\n1,2\n1,x\n"))


def test_spaces_do_not_show_which_column_ended(file):
    text = side_by_side(runs(30, 20, 40)).to_csv(index=False, sep=" ", float_format="%d")
    assert "line 22 has 2 values" in refusal(file(text), layout="columns")


@pytest.mark.parametrize(("number", "length"), [(10, 120), (3, 200), (60, 20)])
@pytest.mark.parametrize("write", [savetxt, npy])
def test_labels_persist_along_a_trajectory(file, write, number, length):
    expected = runs(*[length] * number, stay=0.7)
    assert read(file(write(np.transpose(expected)))) == read(file(write(expected))) == expected


def test_weak_evidence_for_columns_is_asked_about(file):
    path = file(savetxt(np.transpose(expected := runs(*[8] * 4, stay=0.9, n_states=30))))
    assert "persist down the columns" in refusal(path)
    assert read(path, layout="columns") == expected


@pytest.mark.parametrize(
    "rows",
    [
        runs(*[40] * 12, stay=0),
        (np.random.default_rng(0).integers(1, 4, (30, 40)).cumsum(axis=1) % 4).tolist(),
        runs(12, stay=0.5) * 40,
    ],
    ids=["noise", "no label repeats", "copies"],
)
def test_without_evidence_rows_are_taken_with_a_warning(file, rows):
    with pytest.warns(UserWarning, match="input: nothing shows whether the rows or the columns"):
        assert read(file(lines(rows))) == rows
    assert read(file(lines(rows)), layout="rows") == rows


def test_runs_that_start_from_the_same_states_are_rows(file):
    rows = np.array(runs(*[4] * 400, stay=0.3, n_states=50))
    rows[:, 0] = np.arange(400) // 100
    assert read(file(lines(rows))) == rows.tolist()


@pytest.mark.parametrize("number", [3, 8])
def test_row_numbers_and_runs_started_one_from_each_state(file, number):
    rows = np.array(runs(*[60] * number, n_states=20, stay=0.95, seed=2))
    with pytest.warns(UserWarning, match="first column counts up, and was read as a header"):
        assert read(file(pd.DataFrame(rows).to_csv(header=False))) == rows.tolist()
    rows[:, :3] = np.arange(number)[:, None]
    with pytest.warns(UserWarning, match="first column counts up, and was read as labels"):
        assert read(file(lines(rows))) == rows.tolist()
    assert read(file(lines(rows)), header=False) == rows.tolist()
    assert read(file(lines(rows)), header=True) == rows[:, 1:].tolist()


def test_a_header_of_numbers(file):
    assert read(file(pd.Series(A).to_csv(index=False)), header=True) == [A]
    expected = runs(50, 50, 50)
    by_temperature = file(lines([[300, 310, 325], *np.transpose(expected)]))
    assert "line 1 is unlike the labels" in refusal(by_temperature)
    assert read(by_temperature, header=True) == expected
    assert "header=True" in refusal(file(lines([[50], *zip(expected[0], strict=True)])))


@pytest.mark.parametrize("length", [63, 400])
def test_a_wrapped_trajectory(file, length):
    (run,) = runs(length, stay=0.7)
    assert "layout='wrapped' (--layout wrapped)" in refusal(file(wrapped(run, 5)))
    assert read(file(wrapped(run, 5)), layout="wrapped") == [run]


def test_rows_that_only_look_wrapped(file):
    last_is_shorter = runs(*[12] * 20, 7, n_states=30)
    assert read(file(lines(last_is_shorter))) == last_is_shorter
    rows = np.reshape(runs(2000), (20, 100)).tolist()
    with pytest.warns(UserWarning, match="each row goes on where the one before it ended"):
        assert read(file(lines(rows))) == rows


@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize("options", [{}, {"layout": "columns"}, {"column": 1}])
@pytest.mark.parametrize("stay", [0, 0.9])
def test_a_cut_last_line(file, delimiter, options, stay):
    table = timed(*runs(12, 12, 12, stay=stay), step=1).astype(int).tolist()
    path = file("#Frame a b c\n" + lines([*table, [12, 1]], delimiter))
    assert "line 14 has 2 values" in refusal(path, **options)


@pytest.mark.parametrize("times", [range(1, 7), range(0, 60, 10), np.arange(6) / 4 + 100])
@pytest.mark.parametrize("write", [lines, npy])
def test_a_row_of_times(file, write, times):
    with pytest.warns(UserWarning, match="first row counts up"):
        assert read(file(write([list(times), A]))) == [A]


@pytest.mark.parametrize("header", ["", "time state\n"])
@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 10, 20, 30, 30, 40, 50, 60], "the time 30 is repeated at frame 4"),
        ([0, 10, 20, 30, 20, 30, 40, 50], "from 30 to 20 at frame 4"),
        ([0, 10, 20, 30, 50, 60, 70, 80], "from 30 to 50 at frame 4"),
    ],
)
def test_a_faulty_time_is_named(file, header, times, message):
    said = refusal(file(header + lines(zip(times, [*A, 1, 1], strict=True))))
    assert message in said
    assert "--layout" not in said


def test_no_option_makes_a_trajectory_of_the_time(file):
    table = np.vstack([timed(A, B, step=10), timed(B, A, step=10)])
    assert read(file(lines(table)), layout="columns") == [A, B, B, A]
    assert read(file(lines(table)), column=2) == [B, A]
    assert "without a layout" in refusal(file(lines(timed(A, step=10))), layout="rows")
    with pytest.warns(UserWarning, match="count up like frame numbers"):
        read(file(lines(timed(*runs(30), step=1))), column=0)


@pytest.mark.parametrize("chunk", [1, 25, 1000])
@pytest.mark.parametrize(
    "marks",
    [
        {"after": "&\n"},
        {"before": "@target G0.S{}\n"},
        {"before": "@ TARGET S{}\n", "after": "&\n"},
    ],
)
def test_grace_sets(file, monkeypatch, marks, chunk):
    monkeypatch.setattr(dialect, "_CHUNK", chunk)
    assert read(file(grace([A, B], **marks))) == [A, B]
    assert "line " in refusal(file(grace([A, B], **marks) + "7 x\n"))


def test_grace_sets_are_never_joined(file):
    assert read(file("0 1\n1 1\n&\n2 0\n3 0\n")) == [[1, 1], [0, 0]]
    assert read(file("1\n1\n&\n0\n")) == [[1, 1], [0]]
    assert read(file("0 1\n1 1\n\n# next\n0 0\n1 0\n")) == [[1, 1], [0, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "state,time\n1,0\n1,2\n0,4\n",
        "# cluster_id t\n1 0\n1 2\n0 4\n",
        "#! FIELDS time rmsd state\n#! SET a 1\n0 .5 1\n1 .7 1\n2 .1 0\n",
        "Time (ps) Microstate\n0 1\n2 1\n4 0\n",
        "frame,state,note\n0,1,open\n1,1,\n2,0,half open\n",
        "note,state,frame\nopen,1,0\nopen,1,1\nshut,0,2\n",
        "when,state\n2024-01-01 10:00,1\n2024-01-01 10:01,1\n2024-01-01 10:02,0\n",
        "file,state\nf1.pdb,1\nf2.pdb,1\nf3.pdb,0\n",
        "state,time\n-,ps\n1,0\n1,2\n0,4\n",
        "time,traj\n0,1\n2,1\n4,0\n",
        "Unnamed: 0,energy,label\n0,-5,1\n1,NA,1\n2,-6,0\n",
        '"frame" "cluster"\n"1" 10 1\n"2" 20 1\n"3" 30 0\n',
    ],
)
def test_headings_decide(file, text):
    assert read(file(text)) == [[1, 1, 0]]


@pytest.mark.parametrize(
    "title",
    [
        "# cluster trajectory",
        "# trajectory labels",
        "# simulation output",
        "State assignments",
        "Run 7",
        "Cluster trajectory\nLag 50\n",
    ],
)
def test_the_words_of_a_title_are_no_headings(file, title):
    expected = runs(40, 30, 4)
    path = file(f"{title}\n" + "".join(lines(enumerate(run)) for run in expected))
    assert read(path) == read(path, column=1) == expected
    assert read(file(f"{title}\n" + lines(enumerate(A[:4])))) == [A[:4]]


@pytest.mark.parametrize(
    "title", ["time series data", "cluster trajectories 2024", "my state data"]
)
def test_a_title_does_not_pick_among_runs(file, title):
    expected = runs(99, 99, 99)
    path = file(savetxt(np.transpose(expected), header=title))
    assert "--layout columns" in refusal(path)
    assert read(path, layout="columns") == expected


def test_headings_in_a_comment_count_when_the_numbers_agree(file):
    table = tidy(expected := runs(30, 30, 30))
    for rows in table, table.sort_values("frame", kind="stable"):
        assert read(file(savetxt(rows[["run", "state"]], header="replica state"))) == expected
    assert read(file("# state rmsd\n1 0.5\n1 0.7\n0 0.1\n")) == [[1, 1, 0]]


def test_a_row_that_visits_the_states_in_turn_is_no_time(file):
    rows = [[1, 2, 3, 4, 5, 6], [6, 1, 5, 2, 2, 3]]
    assert read(file(npy(rows)), layout="rows") == rows


@pytest.mark.parametrize("name", [int, "sim {}".format])
@pytest.mark.parametrize("kept", [["run", "frame", "state"], ["state", "run"]])
def test_runs_are_not_joined(file, name, kept):
    table = tidy([A, B], name)[kept]
    path = file(table.to_csv(index=False))
    assert read(path) == read(path, column="state") == [A, B]
    path = file(table.rename(columns={"run": "system", "frame": "x"}).to_csv(index=False))
    assert read(path, run_column="system") == read(path, run_column="System", column="state")
    assert read(path, run_column=kept.index("run")) == [A, B]


def test_a_column_that_may_name_runs_is_asked_about(file):
    table = tidy([A, B], "sim {}".format)[["run", "state"]].rename(columns={"run": "system"})
    assert "--run-column system" in refusal(file(table.to_csv(index=False)))
    assert read(file(table.to_csv(index=False)), column="state") == [A + B]
    assert "--run-column 0" in refusal(file(table.to_csv(index=False, header=False)))


def test_runs_named_in_another_code_page(file):
    table = tidy([A, B], ["опыт один", "опыт пять"].__getitem__)[["run", "state"]]
    assert read(file(table.to_csv(index=False).encode("cp1251"))) == [A, B]


def test_a_run_that_comes_again(file):
    again = "run,state\na,1\na,1\na,1\nb,2\nb,2\nb,2\na,0\na,0\na,0\n"
    assert read(file(again)) == [[1, 1, 1], [2, 2, 2], [0, 0, 0]]
    in_turns = tidy([A, B], [7, 3].__getitem__).sort_values("frame", kind="stable")
    assert read(file(in_turns.to_csv(index=False))) == [A, B]
    assert read(file(in_turns.drop(columns="frame").to_csv(index=False))) == [A, B]


def test_columns_by_heading_and_place(file):
    path = file("name,p,q\nx,1,2\ny,3,4\n")
    assert read(path, column="q") == read(path, column=1) == [[2, 4]]
    assert "the headings are name, p, q" in refusal(path, column="r")
    assert "holds text" in refusal(path, column="name")
    assert "no column 2" in refusal(path, column=2)
    assert "both the labels and the runs" in refusal(path, column="p", run_column="p")
    assert "no headings" in refusal(file("1 2\n3 4\n"), column="state")
    assert "plain row of labels" in refusal(file(npy(A)), column="state")
    assert "cell is empty" in refusal(file("run,state\na,1\na,1\n,2\nb,1\n"))


def test_columns_that_are_not_all_trajectories(file):
    micro, other = np.array(runs(300, 300, n_states=12, stay=0.7))
    noise = np.random.default_rng(0).integers(12, size=300)
    for columns, message in [
        ([micro, micro // 3, other], "change at the same frames"),
        (np.eye(12)[micro].T, "a column for each state"),
        ([np.arange(300) // 100, *runs(*[300] * 12)], "run_column=0"),
        ([micro, other, noise], "column 2 is unlike the others"),
        ([micro, other, np.ones(300)], "column 2 is unlike the others"),
        ([np.arange(300), micro / 7, other], "column=2"),
        ([np.arange(300) // 100, micro, other], "run_column=0"),
    ]:
        assert message in refusal(file(savetxt(np.transpose(columns), fmt="%g")))
    named = pd.DataFrame({"helix": micro, "turn": other, "sheet": runs(300, seed=1)[0]})
    assert "named helix, turn, sheet" in refusal(file(named.to_csv(index=False)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,state\nabout 0.0,2\n0.2,1\n0.4,1\n", "line 2, column 1: 'about 0.0' is not"),
        ("time,state\n0.0,two\n0.2,1\n0.4,1\n", "line 2, column 2: 'two' is not"),
        ("time,state\n0.0,2\n0.2,1\n0.4,one\n", "line 4, column 2: 'one' is not"),
        ("time state\nabout 0.0 2\n0.2 1\n0.4 1\n", "line 2"),
        ("Run 5\nframe;a;state\nO;1;2\n1;1;1\n2;1;1\n", "line 3, column 1: 'O' is not"),
        ("state,count\n" + lines(enumerate([9, 4, 7, 1, 3, 8]), ","), "this is a summary"),
        ("state,x\n" + lines(enumerate([9, 4, 7, 1, 3, 8]), ","), "this is a summary"),
        ("frame,state\n0,A\n1,A\n2,B\n", "not text such as 'A'"),
        ("state,size\nA,3\nA,3\nB,1\n", "not text such as 'A'"),
        ("0 s1\n1 s1\n2 s2\n", "not text such as 's1'"),
        ("state,dwell\n1,10\n2,4\n1,33\n", "list of visits"),
        ("start,end,state\n0,9,1\n10,13,2\n14,46,1\n", "list of visits"),
        (lines((10**6 + 10 * (t // 5), t % 3) for t in range(50)), "is repeated"),
        ("[1] 1 1 2 2 3\n[6] 3 3 1\n", "no JSON"),
        ("run,frame,state\n0,0,\n0,1,\n1,0,\n", "'state' is empty"),
        ("run,state\na,1\na,2\nTotal,3\n", "holds totals"),
        ("lag 50\nstates 100\nseed 3\n", "named values"),
        ("The run was\nstopped at\n50\n", "text and a single number"),
    ],
)
def test_what_is_not_skipped_in_silence(file, text, message):
    assert message in refusal(file(text))


def test_a_faulty_first_row_with_no_header_above(file):
    with pytest.warns(UserWarning, match="line 1, 'about 0.0 2', was read as a title"):
        assert read(file("about 0.0,2\n0.2,1\n0.4,1\n")) == [[1, 1]]


def test_one_warning_for_many_files(file):
    paths = [file("1\n\n2\n2\n", f"run{number}") for number in range(5)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bg.read_trajectories(paths)
    assert len(caught) == 1
    assert "run0 and 4 other inputs: line 2 is blank" in str(caught[0].message)


def test_rows_with_more_than_labels(file):
    expected = runs(50, 70, 60)
    assert read(file(lines([len(run), *run] for run in expected))) == expected
    short = runs(*[4] * 100, stay=0.9)
    with pytest.warns(UserWarning, match="first row counts up, and was read as a header"):
        assert read(file(pd.DataFrame(short).to_csv(index=False))) == short
    even = runs(*[100] * 12)
    assert read(file(pd.DataFrame(np.transpose(even)).reset_index().to_csv())) == even


@pytest.mark.parametrize("padding", [0, 255])
def test_padding_that_looks_like_a_state(file, padding):
    rows = np.array(runs(50, 50, 50), np.uint8) + 1
    rows[1, 30:] = rows[2, 40:] = padding
    with pytest.warns(UserWarning, match=f"label {padding} stands only at the ends"):
        read(file(npy(rows)))
    rows[1, 5] = padding
    assert read(file(npy(rows))) == rows.tolist()


def test_a_chosen_column_is_still_split_where_the_time_goes_back(file):
    path = file(lines(zip([*range(10, 16), *range(13, 19)], A + B, strict=True)))
    assert read(path, column=1) == [A, B]


def test_gaps_and_padding_are_no_persistence(file):
    rows = np.full((40, 60), -1)
    rows[:, ::10] = runs(*[6] * 40, stay=0, n_states=50)
    with pytest.warns(UserWarning, match="nothing shows"):
        assert read(file(npy(rows))) == rows.tolist()


def test_a_large_table_is_sampled_throughout(file):
    columns = np.transpose(runs(*[6000] * 12))
    columns[:2000] = runs(*[12] * 2000, stay=0)
    assert read(file(npy(columns))) == columns.T.tolist()


@pytest.mark.parametrize("layout", ["rows", "columns", "wrapped"])
def test_a_lone_column_is_one_trajectory_in_any_layout(file, layout):
    assert read(file(lines(zip(A, strict=True))), layout=layout) == [A]


def test_a_comment_marks_no_column_of_row_numbers(file):
    path = file("#\tb\tc\n" + lines(zip(A, B, A, strict=True), "\t"))
    assert read(path, layout="columns") == [A, B, A]
