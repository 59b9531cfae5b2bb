"""Features for each frame or microstate: their forms, fit to the labels, and periods."""

import math

import numpy as np
import pandas as pd
import pytest

import bace_gpu as bg
from bace_gpu._read.features import read_features

from .forms import hdf5, lines, npy

pytestmark = pytest.mark.filterwarnings("error")

LENGTHS, N_STATES = [30, 50, 40], 7
RUNS = [np.random.default_rng(n).normal(size=(n, 2)).round(3) for n in LENGTHS]
JOINED = np.concatenate(RUNS)
NAMED, UNNAMED = ("rmsd", "rg"), ("feature 1", "feature 2")


def read(source, lengths=LENGTHS, **options):
    return read_features(source, lengths, N_STATES, **options)


def refusal(source, lengths=LENGTHS, **options):
    with pytest.raises(bg.InputError) as caught:
        read(source, lengths, **options)
    return str(caught.value)


def assert_runs(features, expected=RUNS):
    assert len(features.runs) == len(expected)
    for found, run in zip(features.runs, expected, strict=True):
        np.testing.assert_array_equal(found, run, strict=False)
        assert found.shape == run.shape


def timed(run, start=0):
    return lines([0.5 * frame, *row] for frame, row in enumerate(run.tolist(), start))


def colvar(run, start=0, fields="rmsd rg"):
    return f"#! FIELDS time {fields}\n#! SET min_rg 0\n#! SET max_rg 2*pi\n" + timed(run, start)


def xvg(run, labels='@ s0 legend "rmsd"\n@ s1 legend "rg"\n'):
    return f'# made by gmx\n@    xaxis  label "Time (ps)"\n@TYPE xy\n{labels}' + timed(run)


def frame(run):
    return pd.DataFrame(run, columns=NAMED)


TIDY = pd.concat(
    frame(run).assign(run=f"r{n}", frame=range(len(run))) for n, run in enumerate(RUNS)
)
FORMS = {
    "npy": (npy, UNNAMED),
    "bare text": (lambda run: lines(run.tolist()), UNNAMED),
    "bare text with times": (timed, UNNAMED),
    "COLVAR": (colvar, NAMED),
    "COLVAR restarted": (lambda run: colvar(run[:9]) + colvar(run[9:], 9), NAMED),
    "xvg": (xvg, NAMED),
    "cpptraj": (lambda run: "#Frame rmsd rg\n" + timed(run), NAMED),
    "CSV": (lambda run: frame(run).to_csv(), NAMED),
    "CSV, numbered": (lambda run: pd.DataFrame(run).to_csv(index=False), UNNAMED),
    "CSV with states": (lambda run: frame(run).assign(state=1).to_csv(index=False), NAMED),
    "decimal commas": (lambda run: frame(run).to_csv(sep=";", decimal=","), NAMED),
    "named arrays": (lambda run: hdf5({"time": np.arange(len(run)), "x": run}), UNNAMED),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_for_each_run_or_one_for_all(file, tmp_path, form):
    write, names = FORMS[form]
    paths = [file(write(run), f"run{number}") for number, run in zip((1, 2, 10), RUNS, strict=True)]
    for source in paths, str(tmp_path / "run*"), file(write(JOINED)):
        features = read(source)
        assert_runs(features)
        assert (features.names, features.per_microstate) == (names, False)


def test_runs_in_one_file(file):
    many = [np.full((n, 2), n + 0.5) for n in range(2, 14)]
    for write in lambda stream: np.savez(stream, *many), hdf5({f"t{len(r)}/x": r for r in many}):
        assert_runs(read(file(write), list(map(len, many))), many)
    for text in "".join(map(colvar, RUNS)), "&\n".join(map(xvg, RUNS)), TIDY.to_csv(index=False):
        assert_runs(read(file(text)))
    assert_runs(read(file(TIDY.sort_values("frame", kind="stable").to_csv(index=False))))
    stack = JOINED.reshape(3, 40, 2)
    assert_runs(read(file(npy(stack)), [40] * 3), stack)
    columns = pd.DataFrame(stack[..., 0].T).add_prefix("run").to_csv()
    for content in npy(stack[..., 0]), lines(stack[..., 0].tolist()), columns:
        assert_runs(read(file(content, "one"), [40] * 3), stack[..., :1])


def test_features_in_memory_are_not_copied():
    for source in RUNS, dict(zip("abc", RUNS, strict=True)):
        assert all(map(np.shares_memory, read(source).runs, RUNS))
    assert all(np.shares_memory(run, JOINED) for run in read(JOINED).runs)
    assert_runs(read(JOINED[:, 0]), [run[:, :1] for run in RUNS])
    for source in TIDY, list(map(frame, RUNS)), dict(frame(JOINED)):
        assert_runs(features := read(source))
        assert features.names == NAMED


def test_features_from_several_files_stand_side_by_side(file):
    paths = [
        file(xvg(run[:, [column]], f'@ yaxis label "{name}"\n'), f"{name}{number}")
        for column, name in enumerate(NAMED)
        for number, run in enumerate(RUNS)
    ]
    for source in paths, file(lambda stream: np.savez(stream, **frame(JOINED))):
        assert_runs(features := read(source))
        assert features.names == NAMED


def test_an_xvg_file_without_times(file):
    text = '@ xaxis label "Phi"\n@ yaxis label "Psi"\n' + lines([*row, "ALA-2"] for row in JOINED)
    assert_runs(features := read(file(text)))
    assert features.names == ("Phi", "Psi")


def test_frames_that_a_restart_wrote_again(file):
    path = file(colvar(np.vstack([JOINED[:60], np.ones((5, 2))])) + colvar(JOINED[60:], 60))
    with pytest.warns(UserWarning, match="a restart wrote some times again"):
        assert_runs(read(path))
    assert len(read(path, [125]).runs[0]) == 125
    changed = file(colvar(JOINED[:60]) + colvar(JOINED[60:], 60, "rg rmsd"))
    assert "FIELDS change from time rmsd rg to time rg rmsd" in refusal(changed)


def test_only_a_line_that_fits_names_the_features(file):
    assert "names 4 FIELDS, and has 3 columns" in refusal(file(colvar(JOINED, fields="a b c")))
    assert read(file("# Source: GROMACS\n" + lines(JOINED))).names == UNNAMED


def test_marks_in_numbers_are_decimal_ones(file):
    values = 1.001 + np.arange(120)[:, None] % 7
    for mark in ".,":
        for index in True, False:
            text = pd.DataFrame({"d": values[:, 0]}).to_csv(
                sep="\t", decimal=mark, index=index, float_format="%.3f"
            )
            np.testing.assert_allclose(read(file(text), [120]).runs[0], values)
    assert "or one with a decimal comma" in refusal(file("1,25\n" * 120))
    assert read(file("a,b\n" + "1,25\n" * 120)).runs[0][0].tolist() == [1, 25]


def test_missing_values_are_kept_and_faulty_ones_refused(file):
    holed = JOINED.copy()
    holed[[0, 70], [1, 0]] = np.nan
    for content in npy(holed), frame(holed).to_csv(), frame(holed).to_csv(na_rep="NA", index=False):
        assert_runs(read(file(content), [120]), [holed])
    faulty = frame(holed).to_csv(na_rep="0.1.2", index=False).replace("0.1.2", "0", 1)
    assert "line 72, column 1: '0.1.2' is not a number" in refusal(file(faulty))
    assert "row 0 is infinite" in refusal(np.nan_to_num(holed, nan=np.inf))


@pytest.mark.parametrize("lengths", [LENGTHS, []])
def test_a_row_for_each_microstate(file, lengths):
    centres = JOINED[:N_STATES]
    shuffled = frame(centres).rename_axis("cluster").iloc[[3, 1, 0, 2, 6, 5, 4]]
    for source in centres, shuffled, file(shuffled.to_csv()):
        assert_runs(features := read(source, lengths), [centres])
        assert features.per_microstate
    from_1 = file(frame(centres).set_axis(range(1, 8)).rename_axis("state").to_csv())
    assert "microstates 1 to 7, and the labels go from 0 to 6" in refusal(from_1, lengths)
    said = refusal(JOINED[:8], lengths)
    assert "8 rows" in said
    assert "7 microstates" in said


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ([30, 50], "features of 2 runs (80 rows), and labels of 3 runs (120 frames)"),
        ([30, 51, 40], "run1: there are features of 51 frames, and run 1 of the labels has 50"),
        ([30, 40, 50], "another order"),
        ([291, 500, 400], "a stride of 10 would fit: keep one frame in 10 of the features"),
        ([15, 25, 20], "a stride of 2 would fit: keep one frame in 2 of the labels"),
        ([600], "600 rows of features, and the labels have 120 frames in 3 runs"),
        ([600], "a stride of 5"),
    ],
)
def test_features_that_do_not_fit_the_labels(file, sizes, message):
    said = refusal([file(npy(np.ones((size, 2))), f"run{n}") for n, size in enumerate(sizes)])
    assert message in said
    assert ("stride" in said) == (sizes[0] != 30)


def test_one_run_that_is_as_long_as_there_are_microstates():
    with pytest.warns(UserWarning, match="a row for each microstate, and not as one run"):
        assert read(JOINED[:N_STATES], [N_STATES] * 2).per_microstate


def test_a_joined_file_shows_the_order_of_its_runs(file):
    assert "another order" in refusal(file("".join(map(colvar, RUNS[::-1]))))


def test_all_runs_need_the_same_features(file):
    swapped = [frame(RUNS[0]), frame(RUNS[1])[["rg", "rmsd"]], frame(RUNS[2])]
    assert "(rmsd, rg), and features (run 1) has 2 features (rg, rmsd)" in refusal(swapped)
    assert "has 1 feature" in refusal([RUNS[0], RUNS[1][:, 0], RUNS[2]])


def test_given_names(file):
    features = read(file(colvar(JOINED)), names=["a", "b"])
    assert (features.names, features.periods) == (("a", "b"), (None, (0, 2 * math.pi)))
    assert "has 2 features" in refusal(RUNS, names=["a"])
    assert "no feature is called 'phi'" in refusal(RUNS, periodic=["phi"])


@pytest.mark.parametrize("period", [(-180, 180), (0, 360), (-math.pi, math.pi), (0, 2 * math.pi)])
def test_what_wraps(period):
    rng, (low, high) = np.random.default_rng(0), period
    walk = np.cumsum(rng.normal(0, 0.03, 5000))
    two_states = np.cumsum(rng.random(5000) < 0.01) % 2 + rng.normal(0, 0.02, 5000)
    stretched = [(values - values.min()) / np.ptp(values) for values in (walk, two_states)]
    values = low + (high - low) * np.column_stack([walk % 1, *stretched])
    assert read(values, [5000]).periods == (period, None, None)
    assert read(values, [5000], periodic=["feature 2"]).periods == (None, period, None)
    centres = np.array([low, high, low, high, 1, 2, 3])
    assert read(centres).periods == (None,)
    assert read(centres, names=["phi"], periodic=["phi"]).periods == (period,)
    assert "more than one turn" in refusal(centres * 1000, periodic=["feature 1"])


def test_the_end_of_a_run_is_no_jump():
    rising = np.linspace(-180, 180, 100)
    assert read([rising, rising], [100, 100]).periods == (None,)
    assert read(np.tile(rising, 2), [200]).periods == ((-180, 180),)


def test_the_dipeptide_s_angles(data):
    folder = data / "dipeptide"
    lengths = list(map(len, bg.read_trajectories(folder / "microstates.npz")))
    features = read_features(folder / "angles.npz", lengths, 300)
    with np.load(folder / "angles.npz") as stored:
        assert_runs(features, [stored[f"arr_{number}"] for number in range(10)])
    assert features.periods == ((-180, 180),) * 2
