"""What a file says of itself: the names of its runs, its times, and its weights."""

import csv
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bace_gpu as bg
from bace_gpu._analysis.counting import count
from bace_gpu._analysis.request import Request
from bace_gpu._read.inputs import read_inputs
from bace_gpu._read.options import ReadOptions
from bace_gpu._report.text_files import _frames

from .forms import hdf5, lines, read, refusal, side_by_side, tidy

pytestmark = pytest.mark.filterwarnings("error")

A, B = [1, 1, 0, 0, 0, 1], [0, 1, 2, 2, 3, 2]


def inputs_of(data, **options):
    return read_inputs(data, ReadOptions(**options), as_trajectories=True)


def counted(data, lag=1, frame_time=None):
    return count(inputs_of(data), Request(lag=lag, frame_time=frame_time)).counts


def timed(step, header="time (ps),state", delimiter=","):
    return f"{header}\n" + lines(((f"{step * t:g}", s) for t, s in enumerate(A + B)), delimiter)


@pytest.mark.parametrize(
    "text",
    [
        timed(10),
        timed(0.01, "Time [ns],state"),
        timed(10, "time_ps,state"),
        timed(10, "time,state\nps,-"),
        timed(10, "# t/ps state", " "),
        timed(10, '@ xaxis label "Time (ps)"', " "),
        tidy([A]).assign(**{"time (fs)": np.arange(6) * 10_000}).to_csv(),
    ],
)
def test_the_step_is_checked_against_frame_time(file, text):
    with pytest.warns(UserWarning, match=r"input.* has a step of (10 ps|0.01 ns|10000 fs), but"):
        counted(file(text), frame_time="1ns")
    for same in None, "10ps", "0.01 nanoseconds", "3 sweeps":
        counted(file(text), frame_time=same)


def test_the_step_of_an_array_of_times(file):
    path = file(hdf5({"time_ps": np.arange(12) * 10.0, "labels": A + B}))
    with pytest.warns(UserWarning, match="has a step of 10 ps, but"):
        count(inputs_of(path, dataset="labels"), Request(lag=1, frame_time="1ns"))


def test_steps_are_checked_against_each_other(file):
    fine = file(timed(10), "fine")
    with pytest.warns(UserWarning, match="fine has a step of 10 ps, and .*coarse .* of 0.1 ns"):
        counted([fine, file(timed(0.1, "time (ns),state"), "coarse")])
    with pytest.warns(UserWarning, match="a has a step of 1, and .*b has a step of 5"):
        counted([file(timed(1, "frame,state"), "a"), file(timed(5, "frame,state"), "b")])
    same = timed(0.01, "time (ns),state"), timed(1, "frame,state"), timed(0.2, "time,state"), "1\n0"
    counted([fine, *(file(text, f"other{number}") for number, text in enumerate(same))])


def test_steps_within_one_file(file):
    def table(step):
        return tidy([A, B]).assign(frame=np.append(np.arange(6) * 10, np.arange(6) * step))

    said = refusal(file(table(100).to_csv(index=False)))
    assert "line 2 has a time step of 10, and the run from line 8 a step of 100" in said
    with pytest.warns(UserWarning, match=r"\(run '0'\) has a step of 10, and .* of 12"):
        counted(file(table(12).to_csv(index=False)))
    with pytest.warns(UserWarning, match="step of 10, and the run from line 8 a step of 100"):
        assert read(file(table(100).to_csv(index=False)), run_column="run", column="state") == [
            A,
            B,
        ]
    assert read(file(table(100)[["frame", "state"]].to_csv(index=False)), column=1) == [A, B]
    changing = lines(zip([0, 10, 20, 120, 220], A, strict=False))
    assert "from 20 to 120 at frame 3 (line 4), where the usual step is 10" in refusal(
        file(changing)
    )


@given(st.data())
def test_every_frame_leads_back_to_its_line(file, data):
    names = data.draw(st.sampled_from([("warm", "cold"), ("003", "020"), ("1.5", "2"), ("8", "4")]))
    step = data.draw(st.sampled_from([1, 10, 0.2, 1 / 3]))
    starts = data.draw(st.tuples(*[st.sampled_from([0, 1, 5000])] * 2))
    rows = [(names[r], f"{starts[r] + t * step:.2f}", 2 * t + r) for t in range(6) for r in (0, 1)]
    rows = [(name, time, 7 * line % 12) for name, time, line in rows]  # a label for each line
    if data.draw(st.booleans()):
        rows.sort(key=lambda row: row[0])
    lengths = data.draw(st.sampled_from([None, 2]))
    inputs = inputs_of(file("run,time,state\n" + lines(rows, ",")), lengths=lengths)
    found = {
        (origin.info.name, origin.info.time_of(frame), label)
        for origin, labels in zip(inputs.origins, inputs.trajectories, strict=True)
        for frame, label in enumerate(labels.tolist())
    }
    assert found == {(name, float(time), label) for name, time, label in rows}


def test_names_of_columns_rows_and_arrays(file):
    columns = side_by_side([A * 3, B * 3])
    for content in columns.to_csv(), columns.T.to_csv(), hdf5({"run0": A, "run1": B}):
        assert [origin.info.name for origin in inputs_of(file(content)).origins] == ["run0", "run1"]


def test_names_in_a_data_frame_are_read_as_in_a_file():
    frame = pd.DataFrame({"run": ["a"] * 3 + ["a "] * 3 + ["b"] * 6, "state": A + B})
    assert [run.tolist() for run in inputs_of(frame).trajectories] == [A, B]
    frame.loc[4, "run"] = None
    with pytest.raises(bg.InputError, match=r"row 4, column 0 .* is empty"):
        inputs_of(frame)


def two_basins(seed, length):
    rng = np.random.default_rng(seed)
    return 2 * (np.cumsum(rng.random(length) < 0.05) % 2) + rng.integers(2, size=length)


@pytest.mark.filterwarnings("ignore")
def test_representative_frames_name_the_table_s_own_line(file):
    table = tidy([two_basins(0, 200), two_basins(1, 200)], ["=warm", "cold"].__getitem__)
    table["frame"] = 5000 + 10 * table["frame"]
    result = bg.analyze(file(table.to_csv(index=False)), lag=1, states=2, backend="numpy")
    state_at = table.set_index(["run", "frame"])["state"]
    frames = pickle.loads(pickle.dumps(result.levels[0].frames))
    assert sorted(state_at[frame.run, frame.time] for frame in frames) == [0, 1, 2, 3]
    assert all(state_at[frame.run, frame.time] == frame[-1] for frame in frames)
    headings, *rows = csv.reader(_frames(frames).splitlines())
    assert headings == ["macrostate", "file", "trajectory", "frame", "microstate", "run", "time"]
    assert {row[5] for row in rows} == {"'=warm", "cold"}
    assert all(state_at[row[5].lstrip("'"), int(row[6])] == int(row[4]) for row in rows)


def westpa(segments, subsampled):
    def write(stream):
        with h5py.File(stream, "w") as stored:
            stored.update(assignments=[segments], nsegs=[len(segments)], npts=[len(segments[0])])
            stored.attrs.update(nbins=9, subsampled=subsampled)

    return write


def test_of_subsampled_segments_only_the_ends_are_data(file):
    path = file(westpa([[0, 0, 0, 1], [1, 1, 1, 1], [1, 1, 1, 0]], subsampled=True))
    with pytest.warns(UserWarning, match="weights are not used"):
        inputs = inputs_of(path)
    assert count(inputs, Request(lag=3)).counts.toarray().tolist() == [[0, 1], [1, 1]]
    with pytest.raises(bg.InputError, match=r"subsampled.*\(lag 3\)"):
        count(inputs, Request(lag=1))


SEGMENTS = two_basins(0, 2000).reshape(100, 20)
WALKERS = tidy(SEGMENTS).rename(columns={"run": "walker"})


@pytest.mark.parametrize(
    "content",
    [
        westpa(SEGMENTS, subsampled=False),
        WALKERS.assign(weight=0.5 ** WALKERS["walker"]).to_csv(index=False),
        hdf5({"assignments": SEGMENTS, "weights": 0.5 ** np.arange(100)}),
    ],
    ids=["WESTPA", "table", "arrays"],
)
def test_weighted_runs_give_a_lumping_and_no_figures(file, content):
    with pytest.warns(UserWarning) as heard:  # noqa: PT030
        result = bg.analyze(file(content), lag=1, states=2, backend="numpy")
    level = result.levels[0]
    assert level.labels.tolist() == [0, 0, 1, 1]
    assert np.isnan(level.populations).all()
    assert level.model is level.intervals is None
    assert any("weights are not used" in doubt for doubt in level.doubts)
    assert any("weights are not used" in str(warning.message) for warning in heard)
    assert "slowest process takes" not in str(result)


@pytest.mark.long
def test_the_report_asks_not_to_quote_weighted_runs(file, tmp_path):
    with pytest.warns(UserWarning):  # noqa: PT030
        bg.analyze(file(westpa(SEGMENTS, False)), lag=1, backend="numpy", output=tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "weights are not used" in page.partition("Before you quote this")[2][:200]


def test_equal_weights_are_no_bias(file):
    assert inputs_of(file(WALKERS.assign(weight=0.01).to_csv(index=False))).bias is None
