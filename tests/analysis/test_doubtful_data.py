"""Data that cannot give a figure do not get a confident one."""

import threading
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.linalg import block_diag

import bace_gpu as bg
from bace_gpu._report import svg

from .. import models
from ..page import Page

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore")]
DRAW = svg.draw


def basins(k, size, count):
    return np.kron(np.eye(k), np.full((size, size), float(count)))


def left_out():
    return Page().text.partition("What was left out")[2].partition("How this was made")[0]


def test_a_few_voters_out_of_many_do_not_count():
    options = {"window": 1, "bootstrap": 100, "seed": 0, "max_bayes_factor": 10}
    result = bg.analyze(basins(2, 4, 60) + 2, output="out", **options)
    level = result.levels[0]
    assert 0 < sum(tree.n_macrostates[-1] <= 2 for tree in result.ensemble) < 20
    assert (level.labels.tolist(), level.lumping) == ([0] * 4 + [1] * 4, "tree")
    assert level.consensus is level.sure_share is result.summary["levels"][0]["stability"] is None
    assert any("of 100 replicates could vote" in doubt for doubt in level.doubts)
    assert "Before you quote this: only" in str(result)


@pytest.mark.parametrize("replicates", [2, 19, 20])
def test_a_small_bootstrap_is_never_called_sure(replicates):
    result = bg.analyze(models.simple(), window=1, bootstrap=replicates, seed=0, output="out")
    is_enough = replicates == 20
    assert ("of the population" in str(result) + Page().text) == is_enough
    assert any("too few to tell how sure" in d for d in result.levels[0].doubts) != is_enough


@pytest.mark.parametrize("window", [1, 10])
def test_a_sliding_window_does_not_make_two_crossings_many(window):
    doubts = bg.analyze([[9000, 20], [20, 9000]], window=window).levels[0].doubts
    assert any("once or twice" in doubt for doubt in doubts) == (window == 10)


def test_the_counts_into_a_trimmed_state_are_left_out_with_it():
    result = bg.analyze([[900, 300, 50], [300, 800, 0], [0, 0, 150]], trim="ergodic")
    assert result.summary["model"]["left_out_share"] == pytest.approx(200 / 2500)


def test_times_are_in_frames_only_where_the_lag_is_known():
    def unit(**options):
        return bg.analyze(models.simple(), **options).summary["time_unit"]

    units = unit(), unit(window=1), unit(window=2), unit(window=1, frame_time="2 ns")
    assert units == ("lag times", "lag times", "frames", "ns")


@pytest.mark.parametrize("odd", [1e5 * np.eye(12), None], ids=["stops early", "has two states"])
def test_one_member_does_not_choose_a_batch_s_level(odd):
    usual = basins(4, 3, 300) + 1
    member = np.pad(np.ones((2, 2)), (0, 10)) if odd is None else usual + odd
    result = bg.analyze([usual] * 3 + [member], max_bayes_factor=10)
    assert result.levels[0].labels.tolist() == np.repeat(range(4), 3).tolist()
    assert str(result).startswith("4 macrostates, the fewest that keep the 3 slow processes")


def test_a_member_that_the_classic_rules_cannot_use_is_named():
    usual = basins(4, 3, 300) + 1
    with pytest.raises(bg.InputError, match="batch member 2"):
        bg.analyze([usual, usual, np.eye(12)], variant="classic")


def test_the_gap_is_given_in_the_times_that_decided():
    """Two cycles of three states. Their rotation decays slowly, but is not staying put."""
    bg.analyze(np.kron(np.eye(2), 1000 * np.roll(np.eye(3), 1, 1)) + 1, output="out")
    assert "a gap from 167 down to 0.333 lag times" in Page().text


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ([models.simple(), models.simple()[:3, :3]], "differ in size"),
        ([[900, 300, 50], [300, 800, 0], [0, 0, 100]], "not connected both ways"),
        (models.simple(), "Nothing."),
    ],
)
def test_what_was_left_out_is_listed(data, words):
    bg.analyze(data, output="out")
    assert words in left_out()
    assert ("Nothing" in left_out()) == (words == "Nothing.")


class TestPieces:
    RUNS = np.random.default_rng(0).integers(4, size=(6, 300)) + 4 * (np.arange(6)[:, None] % 3)

    @pytest.mark.parametrize("trim", ["connected", "ergodic", "none"])
    def test_basins_that_never_cross_lead_the_headline(self, trim):
        result = bg.analyze(self.RUNS, lag=1, trim=trim)
        headline = str(result).splitlines()[0]
        assert headline.startswith("the data fall into 3 pieces that never cross")
        assert ("--trim none" in headline) == (trim != "none")
        assert "gaps" not in headline
        assert result.metastable is None
        assert headline in result.levels[0].doubts
        assert "populations are" not in str(result)

    def test_gaps_that_cut_the_crossings_are_named(self):
        frames = np.column_stack([self.RUNS % 8, np.full(6, -1)]).ravel()
        headline = str(bg.analyze(frames, lag=1)).splitlines()[0]
        assert "2 pieces that never cross, because gaps (frames labelled -1) cut" in headline

    def test_a_few_heavy_states_do_not_hide_the_others(self):
        result = bg.analyze(block_diag(np.full((2, 2), 1e6), models.simple()))
        assert str(result).startswith("the data fall into 2 pieces")

    def test_a_small_piece_is_only_trimmed(self):
        assert str(bg.analyze(block_diag(models.simple(), 30))).startswith("3 macrostates")

    def test_a_lone_state_that_would_win_is_named(self):
        counts = block_diag(models.simple(), 90_000)
        with pytest.raises(bg.InputError, match="state 9 is linked to no other state"):
            bg.analyze(counts)
        assert "pieces that never cross" in str(bg.analyze(counts, trim="none"))


class TestForce:
    @staticmethod
    def contents():
        files = Path("out").iterdir()
        return {path.name: path.read_bytes() for path in files if "-part-" not in path.name}

    def test_a_level_that_a_batch_lacks_is_refused_before_anything_is_deleted(self):
        bg.analyze(models.simple(), output="out")
        before = self.contents()
        with pytest.raises(bg.InputError, match="no level with 99"):
            bg.analyze([models.simple()] * 2, states=99, output="out", force=True)
        # The refused run keeps its trees in a checkpoint, which does not stand in for --force.
        with pytest.raises(bg.InputError, match="another run's results"):
            bg.analyze([models.simple()] * 2, states=2, output="out")
        assert self.contents() == before

    @pytest.mark.parametrize("times", [1, 2])
    def test_so_is_an_input_with_the_name_of_a_suggested_level_s_file(self, times):
        bg.analyze(models.simple(), states=5, output="out")
        np.savetxt("out/labels3.dat", models.simple())
        before = self.contents()
        with pytest.raises(bg.InputError, match="would be replaced"):
            bg.analyze(["out/labels3.dat"] * times, output="out", force=True)
        assert self.contents() == before

    def test_old_files_that_no_summary_lists_are_named(self):
        bg.analyze(models.simple(), states=3, output="out")
        Path("out/summary.json").unlink()
        with pytest.warns(UserWarning, match=r"also holds labels3\.dat, macrostates3\.csv, map3"):
            bg.analyze(models.simple(), states=2, output="out", force=True)


class TestTheCaller:
    def test_its_arrays_are_neither_changed_nor_read_later(self):
        runs, counts = models.simple_walk().astype(np.int32), models.simple()
        of_runs, of_counts = bg.analyze(runs, lag=1, assignments=True), bg.analyze(counts)
        assert_array_equal(runs, models.simple_walk())
        assert_array_equal(counts, models.simple())
        runs[:], counts[:] = 0, 1
        of_runs.save("out")
        assigned = bg.read_trajectories("out/assignments3.npz")
        assert_array_equal(assigned, np.take(models.GROUPS, models.simple_walk()))
        assert of_counts.summary == bg.analyze(models.simple()).summary

    def test_its_home_folder_may_be_written_as_a_tilde(self, monkeypatch):
        (home := Path("home").absolute()).mkdir()
        for name in "HOME", "USERPROFILE":
            monkeypatch.setenv(name, str(home))
        np.save(home / "counts.npy", models.simple())
        bg.analyze("~/counts.npy", states=3).save("~/out")
        assert np.loadtxt(home / "out/labels3.dat").tolist() == models.GROUPS

    def test_its_matplotlib_settings_survive_figures_on_two_threads(self):
        first_is_inside, second_is_inside, first_is_done = (threading.Event() for _ in range(3))

        def paint_first(_):
            first_is_inside.set()
            second_is_inside.wait(0.3)  # in vain, if figures take turns

        def paint_second(_):
            second_is_inside.set()
            first_is_done.wait(5)

        def draw_second():
            first_is_inside.wait(5)
            DRAW("second", paint_second)

        with matplotlib.rc_context({"font.size": 23}):
            (second := threading.Thread(target=draw_second)).start()
            DRAW("first", paint_first)
            first_is_done.set()
            second.join()
            assert matplotlib.rcParams["font.size"] == 23


def test_a_time_step_that_contradicts_frame_time_is_the_first_doubt():
    labels = models.simple_walk(1, 3000)[0]
    table = np.column_stack([10 * np.arange(len(labels)), labels])
    np.savetxt("run.csv", table, "%d", ",", header="time (ps),state", comments="")
    result = bg.analyze("run.csv", lag=1, frame_time="1ns")
    assert "Before you quote this: run.csv has a step of 10 ps, but" in str(result)
    assert sum("has a step" in text for text in result.warnings) == 1


@pytest.mark.parametrize(
    ("middle", "crossings", "doubted"), [(0.3, 10, True), (0.3, 100, False), (0.005, 10, False)]
)
def test_a_blunt_barrier_with_few_crossings_may_be_chance(middle, crossings, doubted):
    """A line of twelve states. A slightly weaker link in its middle is enough for a gap."""
    links = np.where(np.arange(11) == 5, middle, 1)
    line = np.diag(links, 1) + np.diag(links, -1) + np.eye(12)
    # Crossings that count are those from one half's centre to the other's: resistors in series.
    result = bg.analyze(line * crossings * (1 / links[2:9]).sum(), window=1)
    assert (result.metastable, result.levels[0].k) == (True, 2)
    assert ("the barrier may be chance" in str(result)) == doubted
