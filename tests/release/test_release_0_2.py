"""What version 0.2 made, and what was stored with it, must stay."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bace_gpu as bg

from ..checks import assert_same_tree, assert_same_trees
from . import program_0_2 as program
from .compare import assert_holds
from .program import command, of_tree, plain
from .program_0_2 import STORED

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RELEASED = json.loads((STORED / "results.json").read_text())
WORDING = "verdict", "doubts", "warnings", "read_as", "versions"
FILE_LISTS = "files", "saved"


def correct(commands):
    """What the release got wrong."""
    # Its second suggestion kept 69% of the slowest timescale, and is now regrouped.
    suggested = commands["suggested"]
    suggested["summary"]["levels"][1] = {"k": 2, "lumping": "regrouped"}
    del suggested["tables"]["frames2.csv"], suggested["tables"]["macrostates2.csv"]


correct(RELEASED["commands"])


def assert_same_figures(now, then):
    """Sentences may be reworded, and a folder may gain files."""

    def loosened(value):
        if isinstance(value, list):
            return list(map(loosened, value))
        if not isinstance(value, dict):
            return value
        found = {key: loosened(item) for key, item in value.items()}
        found |= {key: type(value[key]) for key in WORDING if key in value}
        return found | {key: dict.fromkeys(value[key]) for key in FILE_LISTS if key in value}

    assert_holds(loosened(plain(now)), loosened(then), tolerance=1e-6)


def test_the_library():
    assert_same_figures(program.library(), RELEASED["library"])


@pytest.mark.parametrize("name", program.COMMANDS)
def test_the_command(name, no_figures):
    program.write_inputs()
    assert_same_figures(program.run(name), RELEASED["commands"][name])


def test_a_finished_folder_opens_and_can_be_replaced(no_figures):
    program.write_inputs()
    shutil.copytree(STORED / "finished", "out")
    tree, ensemble = bg.load("out/hierarchy.npz"), bg.load("out/ensemble.npz")
    assert_array_equal(tree.labels(4), np.loadtxt("out/map4.dat"))
    assert command("run walk.npy --lag 2 --bootstrap 30 --seed 1 --states 2 --force", "out") == 0
    assert_same_tree(bg.load("out/hierarchy.npz"), tree)
    assert_same_trees(bg.load("out/ensemble.npz"), ensemble)
    assert not list(Path("out").glob("*[34].*"))


def test_a_half_finished_command_goes_on(no_figures):
    program.write_inputs()
    shutil.copytree(STORED / "half-finished", "out")
    assert command(f"{program.HALF_FINISHED} --backend numpy", "out") == 0
    assert command(f"{program.HALF_FINISHED} --seed 7", "fresh") == 0
    resumed = bg.load("out/ensemble.npz")
    assert [tree.backend for tree in resumed] == ["cpu"] * 5 + ["numpy"] * 5
    assert_same_trees(resumed, bg.load("fresh/ensemble.npz"))
    ours, fresh = (json.loads(Path(name, "summary.json").read_text()) for name in ("out", "fresh"))
    assert ours["levels"] == fresh["levels"]
    assert not list(Path("out").glob("bace-part*"))


@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
def test_pickles_open(again):
    def opened(name):
        result = pickle.loads((STORED / f"{name}.pickle").read_bytes())
        return pickle.loads(pickle.dumps(result)) if again else result

    then = RELEASED["library"]
    assert_same_figures(list(map(program.of_level, opened("levels"))), then["levels"])
    timescales, test = opened("tests")
    found = program.of_timescales(timescales), program.of_ck_test(test)
    assert_same_figures(found, then["its tests"])
    tree, ensemble = opened("trees")
    assert_same_figures(list(map(of_tree, [tree, *ensemble])), [then["tree"], *then["ensemble"]])
    of_runs, of_counts = opened("replicates")
    fresh = bg.bootstrap_trajectories(np.load(program.WALK), 2, 3, 1)
    assert plain(list(of_runs)) == plain(list(fresh))
    assert plain(of_counts[1]) == then["window"]
