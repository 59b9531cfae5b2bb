"""The whole job, on chains whose truth is known."""

import csv
import inspect
import json
import math
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from threadpoolctl import threadpool_info, threadpool_limits

import bace_gpu as bg
from bace_gpu._base import errors
from bace_gpu._base.threads import one_blas_thread
from bace_gpu._cli import arguments, main
from bace_gpu._kinetics.microstates import Microstates

from .. import models
from ..checks import assert_same_trees
from ..page import Page

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WALK = models.simple_walk(n_frames=1500)
# Two basins of two states. Each state crosses with 0.01 one way and 0.03 the other.
BASINS = np.kron([[990, 10], [30, 970]], np.ones((2, 2)))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def rows(path):
    with open(path, newline="") as stream:
        return list(csv.DictReader(stream))


def test_the_command_and_the_call_give_the_same_folder(capsys):
    np.save("walk.npy", WALK)
    words = "run walk.npy --lag 2 --bootstrap 25 --seed 1 --states 3 --assignments -o command"
    assert main(words.split()) == 0
    result = bg.analyze("walk.npy", lag=2, bootstrap=25, seed=1, states=[3], assignments=True)
    result.save("call")
    assert contents("call") == contents("command")
    assert result.summary == json.loads(Path("call/summary.json").read_text())
    assert capsys.readouterr().out == f"{result}\nreport: command/report.html\n"
    assert result._repr_html_().startswith('<iframe sandbox srcdoc="&lt;!DOCTYPE html&gt;')

    page = Page("call")
    figures = ["network3", "membership3", "timescales", "ck3", "splitting", "levels", "dendrogram"]
    assert {p.name for p in Path("call").glob("*.svg")} == {f"report-{n}.svg" for n in figures}
    assert page.tags.count("svg") == len(figures)
    assert len(set(page.ids)) == len(page.ids)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert "implied timescale (frames)" in page.text  # an axis, and so searchable
    assert Path("call/report.html").stat().st_size < 200_000
    order = ["3 macrostates, as requested", "Can it be trusted", "25 of 25 replicates voted"]
    order += ["The 3 macrostates", "Is the lag", "How many", "What was left out"]
    places = [page.text.index(words) for words in order]
    assert places == sorted(places)


def test_every_flag_is_a_keyword_with_the_same_default():
    flags = vars(arguments.parse(["run", "x", "-o", "y"]))
    keywords = {p.name: p.default for p in inspect.signature(bg.analyze).parameters.values()}
    for name in "command", "inputs", "output", "data":
        flags.pop(name, None), keywords.pop(name, None)
    assert flags == keywords
    assert set(bg.analyze(BASINS).summary["settings"]) == {*flags, "command", "inputs"}


@pytest.mark.usefixtures("no_figures")
class TestFigures:
    def test_two_basins_by_hand(self):
        # Rows are resampled alone, so how often each basin was started in does not matter.
        result = bg.analyze(BASINS * [[1], [1], [9], [9]], window=5, frame_time="2 ps")
        level = result.summary["levels"][0]
        assert (result.metastable, level["k"], level["timescale_unit"]) == (True, 2, "ps")
        assert_allclose(level["populations"], [0.75, 0.25])
        assert_allclose(level["free_energies"], [0, math.log(3)])
        assert_allclose(level["transition_matrix"], [[0.99, 0.01], [0.03, 0.97]])
        assert_allclose(level["mfpt"], [[0, 1000], [1000 / 3, 0]])
        slowest = -10 / math.log(0.96)
        assert_allclose([level["timescales"][0], result.microstate_timescales[0]], slowest)
        assert_allclose(level["timescales_kept"], 1)
        assert f"The slowest process takes {slowest:.0f} ps" in str(result)

        result.save("out")
        assert Page().table("state")[1:3] == [["0", "2", "75.0", "0"], ["1", "2", "25.0", "1.10"]]
        assert Page().table("process")[1] == ["1", "245", "245", "100%"]
        assert Page().table("from \\ to")[1:3] == [
            ["0", "0.990", "0.0100"],
            ["1", "0.0300", "0.970"],
        ]
        assert ["0", "0", "1,000"] in Page().rows
        second = rows("out/macrostates2.csv")[1]
        assert list(second.values()) == ["1", "2", "0.25", "", "", "1.09861", "", "", ""]

    def test_intervals_are_those_of_the_replicates(self):
        result = bg.analyze(WALK, lag=2, bootstrap=40, seed=3, states=3, estimator="mle")
        replicates = bg.bootstrap_trajectories(WALK, 2, 40, 3)
        assert_same_trees(result.ensemble, bg.coarse_grain_batch(replicates))
        drawn = [bg.macro_model(counts, models.GROUPS, lag=2) for counts in replicates]
        level = result.summary["levels"][0]
        for key, name in [
            ("population", "populations"),
            ("timescale", "timescales"),
            ("transition_matrix", "transition_matrix"),
            ("mfpt", "mfpt"),
        ]:
            bounds = np.sort([getattr(model, name) for model in drawn], axis=0)[[6, 33]]
            assert_allclose(level[f"{key}_intervals"], np.moveaxis(bounds, 0, -1), atol=1e-12)
        result.save("out")
        low, high = level["population_intervals"][1]
        assert Page().table("state")[2][2].endswith(f" {100 * low:.1f} to {100 * high:.1f}")
        written = rows("out/macrostates3.csv")[1]
        assert_allclose(
            [float(written[f"population_{x}"]) for x in ("low", "high")], [low, high], 1e-5
        )
        low, high = level["transition_matrix_intervals"][0][1]
        assert Page().table("from \\ to")[1][2].endswith(f" {low:#.3g} to {high:#.3g}")
        low, high = level["timescale_intervals"][0]
        assert f"(68% interval {low:,.0f} to {high:,.0f})" in Page().text

    @pytest.mark.parametrize(("dissent", "sure"), [(2, 1), (3, 0.8), (9, 0.8)])
    def test_the_sure_share_by_value(self, dissent, sure):
        """State 4 has a fifth of the counts, and some of 20 models put it in the other basin."""
        result = bg.analyze(
            [models.wavering(0)] * (20 - dissent) + [models.wavering(1)] * dissent, states=2
        )
        assert result.levels[0].consensus.confidence[4] == pytest.approx(1 - dissent / 20)
        assert result.summary["levels"][0]["sure_share"] == pytest.approx(sure)
        assert f"{sure:.1%} of the population has confidence 0.9 or more" in str(result)
        result.save("out")
        assert f"20 of 20 replicates voted, and {sure:.1%} of the population" in Page().text

    def test_noise_has_no_metastable_states(self):
        noise = np.random.default_rng(0).integers(30, size=(25, 800))
        result = bg.analyze(noise, lag=1, bootstrap=20, seed=0, output="out")
        assert result.summary["metastable"] is False
        assert str(result).splitlines()[0] == "no metastable states were found"
        assert Page().text.strip().splitlines()[0] == "No metastable states were found."
        assert "of the population" not in str(result) + Page().text

    def test_the_leading_level_keeps_the_slow_processes_and_the_stop_level_is_written(self):
        result = bg.analyze(models.simple(), min_states=3, output="out")
        assert str(result).startswith("3 macrostates, the fewest that keep the 2 slow processes")
        assert 5 in [level.k for level in bg.analyze(models.simple(), min_states=5).levels]

    def test_too_few_macrostates_are_pointed_out(self):
        bg.analyze(models.simple(), states=2, output="out")
        assert "The 2 slow processes cannot be kept by 2 macrostates" in Page().text
        assert "Before you quote this: the 2 slow processes cannot be kept" in Page().text

    def test_representative_frames_and_assignments(self):
        Path("=b.txt").write_text("\n".join(map(str, WALK[0])))
        np.save("a.npy", WALK[1:])
        files = ["a.npy", "=b.txt"]
        bg.analyze(files, lag=1, states=3, assignments=True, output="out")
        found = rows("out/frames3.csv")
        assert len(found) == 9
        for row in found:
            frames = bg.read_trajectories(row["file"])[int(row["trajectory"])]
            assert frames[int(row["frame"])] == int(row["microstate"])
            assert models.GROUPS[int(row["microstate"])] == int(row["macrostate"])
        assert {row["file"] for row in found} <= {"a.npy", "./=b.txt"}
        assigned = bg.read_trajectories("out/assignments3.npz")
        assert_array_equal(assigned, np.array(models.GROUPS)[np.roll(WALK, -1, axis=0)])
        bg.analyze("=b.txt", lag=1, states=2, output="formula")
        assert {row["file"] for row in rows("formula/frames2.csv")} == {"./=b.txt"}

    def test_every_warning_is_kept_whatever_the_filters(self):
        counts = block_diag(models.simple(), [[3]])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            bg.analyze(counts, bootstrap=3, seed=0, states=3)
        result = bg.analyze(counts, bootstrap=3, seed=0, states=3, output="out")  # all are ignored
        assert result.summary["warnings"] == list(dict.fromkeys(str(w.message) for w in caught))
        assert len(result.warnings) >= 3
        assert all(warning in Page().text for warning in result.warnings)

    def test_a_window_widens_the_intervals(self):
        def width(**options):
            result = bg.analyze(BASINS * 16, bootstrap=300, seed=0, **options)
            assert ("window" in options) != any("too narrow" in text for text in result.warnings)
            return np.diff(result.levels[0].intervals.populations[:, 0])[0]

        assert width(window=16) / width() == pytest.approx(4, rel=0.25)

    @pytest.mark.long
    def test_another_package_s_model_tells_its_lag_and_window(self, need):
        need("deeptime")
        from deeptime.markov import TransitionCountEstimator

        model = TransitionCountEstimator(5, "sliding").fit_fetch(list(WALK))
        options = {"bootstrap": 9, "seed": 0, "states": 3, "frame_time": "1 ns"}
        told, plain = (
            bg.analyze(model, **options),
            bg.analyze(model.count_matrix, window=5, **options),
        )
        assert told.summary["levels"] == plain.summary["levels"]
        with pytest.raises(bg.InputError, match="counted at lag 5"):
            bg.analyze(model, lag=4)


@pytest.mark.usefixtures("no_figures")
class TestOddData:
    @pytest.mark.parametrize("seed", range(4))
    def test_what_the_data_s_tree_leaves_out_stays_out(self, seed):
        chain = np.kron([[0.97, 0.03], [0.03, 0.97]], np.full((5, 5), 0.2))
        halves = models.walk(chain, 40, 300, 0) + np.repeat([[0], [10]], 20, axis=0)
        result = bg.analyze(halves, lag=1, bootstrap=9, seed=seed, states=2)
        assert result.levels[0].labels.tolist() == [0] * 5 + [1] * 5 + [-1] * 10
        assert (
            result.levels[0].consensus.n_used == sum(tree.kept[0] for tree in result.ensemble) < 9
        )

    def test_equal_pieces_get_no_populations_and_a_reason(self):
        result = bg.analyze(block_diag(BASINS, BASINS, BASINS), trim="none", output="out")
        assert result.summary["levels"][0]["populations"] == [None] * 3
        assert "not connected both ways" in Page().text.partition("What was left out")[2]
        assert "undefined" not in Page().text + str(result)

    def test_a_cycle_never_relaxes(self):
        result = bg.analyze(50 * np.roll(np.eye(3), 1, axis=1), states=3, output="out")
        assert_array_equal(result.levels[0].model.timescales, np.inf)
        assert Page().table("process")[1][1:3] == ["infinite"] * 2

    def test_gaps_in_the_numbering_change_nothing_but_the_numbers(self):
        options = {"lag": 2, "bootstrap": 5, "seed": 0, "states": 3}
        close, far = bg.analyze(WALK, **options), bg.analyze(WALK * 5000, **options, output="out")
        assert far.summary["levels"] == close.summary["levels"]
        assert_array_equal(np.loadtxt("out/map3.dat")[::5000], models.GROUPS)
        votes = np.loadtxt("out/consensus3.csv", delimiter=",", skiprows=1)
        assert_array_equal(votes[:, 0], np.arange(40_001))
        assert_array_equal(votes[:, 1], far.levels[0].labels)
        assert Path("out/ensemble.npz").stat().st_size < 20_000


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (BASINS, {"frame_time": "1 ns"}, "--frame-time needs the lag"),
        (BASINS, {"assignments": True}, "needs trajectories"),
        (BASINS, {"estimator": "bayes"}, "estimator must be one of"),
        (BASINS, {"states": [2, 0]}, "each of states"),
        (BASINS, {"states": "2"}, "each of states"),
        (BASINS, {"bootstrap": 2.5}, "bootstrap must be a whole number"),
        (BASINS, {"refine": "no"}, "True or False"),
        (BASINS, {"scheduler": "a", "scheduler_file": "b"}, "either"),
        (BASINS, {"states": 5, "bootstrap": 2}, "k can be 1 to 4"),
        (WALK, {"lag": 1, "window": 2}, "--window is for count matrices"),
        ([0, -1, 1], {"lag": 1}, "every pair of frames has a gap"),
    ],
)
def test_bad_requests(data, options, message):
    with pytest.raises(bg.InputError, match=message):
        bg.analyze(data, output="out", **options)
    assert not Path("out").exists()


def test_a_level_where_merging_was_stopped_is_not_called_the_fewest():
    stopped = bg.analyze(WALK, lag=2, min_states=5)
    assert str(stopped).startswith("5 macrostates, where merging was stopped; they keep the 2")
    assert str(bg.analyze(WALK, lag=2, min_states=3)).startswith("3 macrostates, the fewest")


def test_the_spread_of_a_batch_is_not_called_its_sum_s_error():
    batch = [bg.count_transitions(run, 2, n_states=9) for run in np.reshape(WALK, (4, -1))]
    assert "(the middle 68% of the single models: " in str(bg.analyze(batch, states=3))
    assert "(68% interval " in str(bg.analyze(bg.bootstrap_counts(sum(batch), 4), states=3))


@pytest.mark.parametrize("replicates", [1, 19, 20])
def test_intervals_from_few_replicates_come_with_a_warning(replicates):
    result = bg.analyze(BASINS, window=1, bootstrap=replicates, seed=0)
    assert any("too few to cover" in text for text in result.warnings) == (replicates < 20)


def test_a_batch_s_trees_outlive_a_level_that_none_of_them_has():
    with pytest.raises(bg.InputError, match="k can be 1 to 4"):
        bg.analyze([BASINS] * 2, states=5, output="out")
    assert len(bg.load("out/ensemble.npz")) == 2
    assert bg.analyze([BASINS] * 2, states=2, output="out").levels[0].k == 2


def test_no_digit_depends_on_the_threads_of_blas(data, no_figures):
    summaries = []
    for threads in 1, 2:
        with threadpool_limits(threads):
            options = {"lag": 50, "bootstrap": 1000, "seed": 1, "states": 12, "backend": "cpu"}
            summaries.append(bg.analyze(data / "hp35/microstates.txt", **options).summary)
    assert summaries[0] == summaries[1]


def test_blas_gets_its_threads_back_when_the_last_job_ends():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


@pytest.mark.parametrize(
    "call",
    [
        lambda: bg.implied_timescales(WALK, [1], bootstrap=0),
        lambda: bg.ck_test(WALK, models.GROUPS, 1, bootstrap=0),
        lambda: bg.macro_model(BASINS, [0, 0, 1, 1], estimator="hummer-szabo"),
    ],
)
def test_the_kinetics_alone_keep_blas_on_one_thread_too(call, monkeypatch):
    seen = set()

    def noting(function):
        def noted(*arguments, **options):
            seen.update(
                pool["num_threads"] for pool in threadpool_info() if "blas" in pool.values()
            )
            return function(*arguments, **options)

        return noted

    monkeypatch.setattr(Microstates, "fundamental", noting(Microstates.fundamental))
    monkeypatch.setattr(Microstates, "eigenproblem", noting(Microstates.eigenproblem))
    with threadpool_limits(2):
        call()
    assert seen == {1}


def test_jobs_on_two_threads_keep_their_own_warnings():
    heard, both = {}, threading.Barrier(2, timeout=30)

    def job(name):
        with errors.listening() as heard[name]:
            both.wait()
            errors.warn(name)
            both.wait()

    threads = [threading.Thread(target=job, args=(name,)) for name in "ab"]
    for step in threading.Thread.start, threading.Thread.join:
        list(map(step, threads))
    assert heard == {"a": {"a": False}, "b": {"b": False}}
    with errors.listening() as own:
        (worker := threading.Thread(target=errors.warn, args=("from a worker",))).start()
        worker.join()
    assert list(own) == ["from a worker"]
