"""Systems side by side, on chains whose truth is known."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import bace_gpu as bg
from bace_gpu._cli import main
from bace_gpu._contrast import pooled

from .. import models
from ..analysis.test_load import TESTS, contents, plain
from ..checks import assert_same_trees
from ..page import Page

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def flows(populations, crossing=0.004):
    """Basins of three states in a row, with these populations and this flux between neighbours."""
    is_there = np.greater(populations, 0)
    between = crossing * np.diag(is_there[1:] & is_there[:-1], 1)
    between += between.T
    return np.kron(between + np.diag(populations - between.sum(axis=1)), np.full((3, 3), 1 / 9))


def runs(populations, seed, n_runs=20, n_frames=1500, **options):
    own = flows(np.trim_zeros(populations, "b"), **options)
    return models.walk(own / own.sum(axis=1, keepdims=True), n_runs, n_frames, seed)


WILD, MUTANT = runs([0.61, 0.39], 0), runs([0.24, 0.76], 1)


def test_exact_counts_give_exact_differences():
    systems = {"wild": 1e6 * flows([0.6, 0.4]), "mutant": 1e7 * flows([0.2, 0.8], 0.001)}
    result = bg.contrast(systems, window=1)
    change = result.differences["mutant"]
    assert result.labels.tolist() == [0, 0, 0, 1, 1, 1]
    assert_allclose(change.populations, [-0.4, 0.4])
    assert_allclose(change.free_energies, [0, -np.log(4 / (2 / 3))], atol=1e-12)
    rates = np.log(1 - 0.004 / 0.6 - 0.004 / 0.4), np.log(1 - 0.001 / 0.2 - 0.001 / 0.8)
    assert_allclose(change.timescale_ratios, [rates[0] / rates[1]])
    assert (change.significant, change.population_intervals) == (None, None)
    assert "not known without --bootstrap" in str(result)
    untested = [text for text in change.doubts if "can be tested only on trajectories" in text]
    assert [text.partition(":")[0] for text in untested] == ["wild", "mutant"]
    # Ten times the data give the mutant no more say in the lumping.
    pooled = 5.5e6 * (flows([0.6, 0.4]) + flows([0.2, 0.8], 0.001))
    assert_allclose(result.tree.log_bayes_factors, bg.coarse_grain(pooled).log_bayes_factors, 1e-5)


def test_a_real_change_is_found_and_each_system_is_its_own_analysis():
    systems = {"wild": WILD, "mutant": MUTANT, "again": runs([0.61, 0.39], 2)}
    result = bg.contrast(systems, lag=1, bootstrap=100, seed=0)
    mutant, again = result.differences.values()
    assert list(result.differences) == ["mutant", "again"]
    assert (mutant.significant.tolist(), again.significant.tolist()) == ([True] * 2, [False] * 2)
    assert_allclose(mutant.populations, [-0.37, 0.37], atol=0.08)
    assert str(result).startswith("In mutant, macrostate 1 has 7")
    assert result.consensus.n_used == 100

    own = result.systems["mutant"]
    alone = bg.analyze(MUTANT, lag=1, labels=result.labels, bootstrap=100, seed=own.summary["seed"])
    assert_equal(plain(own), plain(alone))
    first, second = (result.systems[name].levels[0].intervals for name in ("wild", "mutant"))
    pairs = second.population_samples - first.population_samples
    expected = np.percentile(pairs, [16, 84], axis=0, method="nearest")
    assert_allclose(mutant.population_intervals, expected)
    odds = [
        np.log(x.population_samples[:, 0] / x.population_samples[:, 1]) for x in (first, second)
    ]
    expected = np.percentile(odds[1] - odds[0], [16, 84], method="nearest")
    assert_allclose(mutant.free_energy_intervals[:, 1], expected)


def test_the_same_data_twice_are_resampled_independently():
    change = bg.contrast({"a": WILD, "b": WILD}, lag=1, bootstrap=40, seed=0).differences["b"]
    assert_allclose(change.populations, 0, atol=1e-12)
    assert change.population_intervals[0, 0] < -0.01 < 0.01 < change.population_intervals[1, 0]


def test_a_change_of_the_timescale_alone_leads_the_report():
    systems = {"a": 1e6 * flows([0.5, 0.5]), "b": 1e6 * flows([0.5, 0.5], 0.001)}
    result = bg.contrast(systems, window=1, bootstrap=50, seed=0)
    assert not result.differences["b"].significant.any()
    assert str(result).startswith("In b, the slowest process takes 4.02 times as long as in a.")


def test_the_words_the_page_and_the_summary_give_each_figure_its_place(no_figures):
    wild, mutant = 1e6 * flows([0.5, 0.3, 0.2]), 1e7 * flows([0.5, 0.1, 0.4], 0.002)
    result = bg.contrast({"a": wild, "b": mutant}, window=1, bootstrap=30, seed=0, output="out")
    change = result.differences["b"]
    low, high = 100 * change.population_intervals[:, 2]
    assert f"points, in macrostate 2 (68% interval {low:.1f} to {high:.1f})" in str(result)
    cells = [row[1] for row in Page().table("state", "b less a, points")[1:4]]
    assert [cell.startswith("*") for cell in cells] == [False, True, True]
    first, second = (bg.macro_model(c, models.GROUPS).timescales[0] for c in (wild, mutant))
    assert Page().table("process", "b over a")[1][1].startswith(f"* {second / first:.2f} ")
    for own in result.summary["systems"]:
        assert_allclose(
            own["population_intervals"], np.tile(own["populations"], (2, 1)).T, atol=0.02
        )
    # The pooled replicates weigh the systems as the pooled data do.
    assert_allclose(
        result.ensemble[0].log_bayes_factors[-2:], result.tree.log_bayes_factors[-2:], 0.01
    )


def test_free_energies_are_measured_from_a_macrostate_that_all_visit():
    systems = {"all": 1e6 * flows([0.2, 0.3, 0.5]), "some": 1e6 * flows([0.6, 0.4, 0])}
    change = bg.contrast(systems, window=1, labels=models.GROUPS).differences["some"]
    assert change.reference == 1
    assert_allclose(change.free_energies, [np.log(0.4 / 0.6) - np.log(0.3 / 0.2), 0, np.nan])


def test_the_level_keeps_a_process_that_only_one_system_has():
    fast = flows([0.3, 0.3, 0.4])
    fast[:6, :6] = fast[:6, :6].mean()  # here the first two basins are one
    result = bg.contrast({"fast": 1e7 * fast, "slow": 1e5 * flows([0.3, 0.3, 0.4])}, window=1)
    assert result.labels.tolist() == models.GROUPS
    assert bg.analyze(1e7 * fast).levels[0].k == 2


@pytest.mark.parametrize("order", [1, -1])
def test_a_macrostate_that_one_never_visits_is_a_finding_without_a_ratio(no_figures, order):
    systems = [("all", runs([0.4, 0.3, 0.3], 0)), ("some", runs([0.55, 0.45, 0], 1))][::order]
    result = bg.contrast(dict(systems), lag=1, bootstrap=60, seed=0, output="out")
    (change,) = result.differences.values()
    assert result.labels.tolist() == models.GROUPS
    assert_allclose(change.populations[2], -0.3 * order, atol=0.08)
    assert change.significant[2]
    assert np.isnan(change.free_energies).tolist() == [False, False, True]
    assert np.isnan([*change.timescale_ratios, *change.timescale_ratio_intervals.ravel()]).all()
    assert "some never visits macrostate 2" in Page().text


def test_a_rare_macrostate_that_scant_data_miss_is_no_difference():
    much = 2e5 * flows([0.6, 0.39, 0.01], 0.0002)
    little = 2e3 * flows([0.605, 0.395, 0], 0.004)  # it would have entered 0.4 times
    options = {"window": 1, "labels": models.GROUPS, "bootstrap": 200, "seed": 0}
    change = bg.contrast({"much": much, "little": little}, **options).differences["little"]
    assert change.population_intervals[0, 2] < 0 < change.population_intervals[1, 2]
    assert not change.significant[2]


def test_replicates_that_lack_a_macrostate_are_left_out_of_the_pairs():
    rare = [*WILD[1:] % 3, WILD[0]]  # one run in twenty leaves the first basin
    result = bg.contrast(
        {"a": WILD, "b": rare}, lag=1, labels=[0] * 3 + [1] * 3, bootstrap=60, seed=0
    )
    assert 20 < result.systems["b"].levels[0].intervals.n_used < 50
    assert result.differences["b"].significant.all()
    assert any("lack a macrostate" in doubt for doubt in result.differences["b"].doubts)


def test_too_few_replicates_decide_nothing():
    result = bg.contrast({"wild": WILD, "mutant": MUTANT}, lag=1, bootstrap=5, seed=0)
    assert result.differences["mutant"].significant is None
    assert "cannot tell whether wild and mutant differ" in str(result)
    assert "Before you quote this: the vote rests on 5 replicates" in str(result)


def test_each_system_s_doubts_carry_over_to_its_differences():
    scant = np.array([[0, 1, 2] * 40 + [3, 4, 5] * 40 + [0, 1, 2] * 5])
    with pytest.warns(UserWarning, match="^scant: .*once or twice"):
        result = bg.contrast({"wild": WILD, "scant": scant, "mutant": MUTANT}, lag=1, states=2)
    doubts = {name: " ".join(change.doubts) for name, change in result.differences.items()}
    assert "scant: macrostates 0 and 1 are entered or left only once or twice" in doubts["scant"]
    assert "scant" not in doubts["mutant"]
    assert "in scant, macrostates 0 and 1 are entered" in str(result)


def test_systems_that_were_clustered_apart_are_refused():
    counts = models.landscape(200, 0)
    order = np.random.default_rng(0).permutation(200)
    for systems in (
        {"a": bg.count_transitions(WILD, 1), "b": bg.count_transitions(MUTANT + 6, 1)},
        {"a": counts, "b": counts[np.ix_(order, order)]},
    ):
        with pytest.raises(bg.InputError, match="needs one clustering"):
            bg.contrast(systems)
    scant = np.random.default_rng(0).poisson(counts / 200)
    assert not any("cluster" in text for text in bg.contrast({"a": counts, "b": scant}).warnings)


def test_a_large_shift_of_populations_is_not_taken_for_another_clustering():
    systems = {"a": 1e6 * flows([0.9, 0.1, 0]), "b": 1e6 * flows([0, 0.1, 0.9])}
    change = bg.contrast(systems, window=1, labels=models.GROUPS).differences["b"]
    assert_allclose(change.populations, [-0.9, 0, 0.9], atol=1e-9)


def test_a_numbering_that_is_off_by_one_is_doubted_before_all_else():
    result = bg.contrast({"a": WILD, "b": WILD + 1}, lag=1, states=2)
    assert "Before you quote this: one of a and b seems to number" in str(result)
    assert "from 0, and the other from 1" in result.differences["b"].doubts[0]


def test_a_basin_that_is_visited_but_cut_off_gives_no_difference():
    apart = 1e6 * flows([0.6, 0.32, 0.08])
    apart[6:, :6] = apart[:6, 6:] = 0
    systems = {"a": 1e6 * flows([0.6, 0.32, 0.08]), "b": apart}
    result = bg.contrast(systems, window=1, labels=models.GROUPS)
    assert np.isnan(result.differences["b"].populations).all()
    assert "b cannot be compared with a" in str(result)


def test_a_file_is_not_taken_for_a_system_s_name(capsys):
    for name in "abcd":
        np.save(f"{name}.npy", WILD)
    words = "contrast --system a.npy b.npy --system c.npy d.npy --lag 1 -o out"
    assert main(words.split()) == 2
    assert "needs the system's name first" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("systems", "options", "message"),
    [
        ({"a": WILD}, {}, "two or more systems"),
        ([WILD, MUTANT], {}, "in a dict"),
        ({"a": WILD, 3: MUTANT}, {}, "some text"),
        ({"a": WILD, "b": "missing.npy"}, {}, "^b: .*missing.npy"),
        ({"a": WILD, "b": MUTANT}, {"states": [2, 3]}, "one lumping"),
        ({"a": WILD, "b": MUTANT}, {"features": {"c": WILD}}, "features names 'c'"),
        ({"a": WILD, "b": MUTANT}, {"features": WILD + 0.5}, "by the systems' names"),
        ({"a": WILD, "b": MUTANT}, {"coordinates": "a.xtc"}, "by the systems' names"),
        ({"a": WILD, "b": MUTANT}, {"reuse": "out"}, "not for a contrast"),
        (
            {"a": [np.eye(2) + 1] * 2, "b": np.eye(2) + 1},
            {"lag": None},
            "^a: a system is one model",
        ),
    ],
)
def test_bad_input_is_named(systems, options, message):
    with pytest.raises(bg.InputError, match=message):
        bg.contrast(systems, **{"lag": 1} | options)


def test_the_command_writes_a_folder_that_opens_and_keeps_names_as_text(capsys):
    first, second = "<script>wild</script>", "=_$mu$/../x"
    for name, walk in ("wild", WILD), ("mutant", MUTANT):
        np.save(f"{name}.npy", walk), np.save(f"{name}-x.npy", walk + 0.5)
    words = ["contrast", "--system", first, "wild.npy", "--system", second, "mutant.npy"]
    words += "--features", first, "wild-x.npy", "--features", second, "mutant-x.npy"
    assert main([*words, *["--lag", "1", "--bootstrap", "30", "--seed", "0", "-o", "out"]]) == 0
    result, page = bg.load("out"), Page()
    assert capsys.readouterr().out == f"{result}\nreport: out/report.html\n"
    made = bg.contrast(
        {first: "wild.npy", second: "mutant.npy"},
        lag=1,
        bootstrap=30,
        seed=0,
        features={first: "wild-x.npy", second: "mutant-x.npy"},
    )
    assert_equal(plain(result), plain(made))
    result.save("copy")
    assert contents("copy") == contents("out")

    assert "script" not in page.tags
    assert page.tags.count("svg") == 4
    assert page.text.index(f"In {second}, macrostate 1") < page.text.index("Populations")
    assert all(Path("out", link).exists() for link in page.links if link.endswith(".html"))
    change = result.differences[second]
    assert page.table("state", f"{second} less {first}, points")[2][1].startswith(
        f"* {100 * change.populations[1]:.1f}"
    )
    with open("out/differences.csv", newline="") as stream:
        rows = [row for row in csv.DictReader(stream) if row["quantity"] == "population_difference"]
    assert [(row["system"], row["significant"]) for row in rows] == [(f"'{second}", "true")] * 2
    bounds = [[float(row["low"]), float(row["high"])] for row in rows]
    assert_allclose(bounds, change.population_intervals.T, rtol=1e-5)
    stored = json.loads(Path("out/summary.json").read_text())["differences"][second]
    assert_array_equal(stored["population_intervals"], change.population_intervals.T)


def test_a_folder_is_replaced_whole_or_not_at_all(no_figures):
    three = {"a": WILD, "b": MUTANT, "c": WILD}
    bg.contrast(three, lag=1, output="out")
    before = contents("out")
    with pytest.raises(bg.InputError, match="another run's results"):
        bg.contrast(three, lag=1, output="out")
    with pytest.raises(bg.InputError, match="no level with 7"):
        bg.contrast(three, lag=1, states=7, output="out", force=True)
    assert contents("out") == before
    bg.contrast({"a": WILD, "b": MUTANT}, lag=1, output="out", force=True)
    assert sorted(path.name for path in Path("out").glob("system*")) == ["system0", "system1"]


def test_an_interrupted_contrast_goes_on_with_its_seed_and_trees(no_figures, monkeypatch):
    systems, options = {"a": WILD, "b": MUTANT}, {"lag": 1, "bootstrap": 20, "output": "out"}
    with monkeypatch.context() as patch:
        patch.setattr("bace_gpu._contrast.pooled.Votes", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            bg.contrast(systems, **options)
    part = np.load(next(Path("out").glob("bace-part-*")))
    seed = json.loads(str(part["settings"]))["seed"]
    assert bg.contrast(systems, **options).summary["seed"] == seed
    assert not list(Path("out").glob("bace-part-*"))


def test_every_back_end_gives_the_same_vote(emulate):
    emulate()
    systems, options = {"a": WILD, "b": MUTANT[:7]}, {"lag": 1, "bootstrap": 4, "seed": 0}
    cpu, cuda = (bg.contrast(systems, backend=name, **options) for name in ("cpu", "cuda"))
    assert cuda.ensemble.backend == "cuda"
    assert_same_trees(cuda.ensemble, cpu.ensemble)


def test_the_stored_format_of_version_1():
    result = bg.load(TESTS / "formats/contrast-1")
    assert_allclose(result.differences["mutant"].populations, [-0.3, 0.3])
    assert result.differences["mutant"].significant.all()
    assert_allclose(result.systems["wild"].levels[0].populations, [0.6, 0.4])


def test_a_batch_of_unlike_systems_points_to_contrast():
    def warns(batch, **options):
        return any("bace-gpu contrast" in text for text in bg.analyze(batch, **options).warnings)

    assert warns([bg.count_transitions(walk, 1) for walk in (WILD, MUTANT)])
    assert warns([1e6 * flows([0.5, 0.5], crossing) for crossing in (0.004, 0.001)])
    assert warns([1e7 * flows([p, 1 - p]) for p in (0.5, 0.55)], window=1)
    assert not warns(
        [bg.count_transitions(runs([0.61, 0.39], seed), 1) for seed in range(4)], window=1
    )
    assert not warns(list(bg.bootstrap_trajectories(WILD, 25, 20, seed=0)))


def test_the_halves_of_hp35_do_not_differ(data):
    (whole,) = bg.read_trajectories(data / "hp35/microstates.txt")
    halves = dict(zip(["first", "second"], np.array_split(whole, 2), strict=True))
    labels = bg.contrast(halves, lag=50, states=2).labels
    result = bg.contrast(halves, lag=50, labels=labels, bootstrap=1000, seed=0)
    first, second = (analysis.levels[0] for analysis in result.systems.values())
    change = result.differences["second"]
    assert first.sizes.tolist() == [26, 521]
    assert_allclose([first.populations[0], second.populations[0]], [0.679, 0.657], atol=0.001)
    assert_allclose([*first.model.timescales, *second.model.timescales], [5527, 5891], atol=1)
    assert_allclose(change.population_intervals[:, 0], [-0.10, 0.07], atol=0.025)
    assert_allclose(change.timescale_ratio_intervals[:, 0], [0.85, 1.37], atol=0.06)
    assert not change.significant.any()
    assert not change.timescale_significant


def test_each_warning_comes_once_and_the_caller_s_filters_are_left_alone(monkeypatch):
    """Filters belong to the process, so a change would also silence the caller's other threads."""
    models_of, seen = pooled.models_of, []
    monkeypatch.setattr(
        pooled, "models_of", lambda *a: seen.append(list(warnings.filters)) or models_of(*a)
    )
    systems = {"a": 1e4 * flows([0.6, 0.4]), "b": 1e4 * flows([0.5, 0.5])}
    with warnings.catch_warnings(record=True, action="always") as shown:
        bg.contrast(systems, bootstrap=20, seed=0)
        assert seen == [warnings.filters] * 2
    about_windows = [str(one.message)[0] for one in shown if "resampling a" in str(one.message)]
    assert about_windows == ["a", "b"]
