"""Data that is right in itself, and handed over in the wrong way."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import bace_gpu as bg

from .. import models

RUNS = np.repeat(np.random.default_rng(0).integers(9, size=(6, 40)), 10, axis=1)
LIGHT_DIAGONAL = np.random.default_rng(0).integers(500, size=(12, 12))


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize(
    "call",
    [
        lambda runs: bg.count_transitions(runs, 1),
        lambda runs: bg.bootstrap_trajectories(runs, 1, 2),
        lambda runs: bg.implied_timescales(runs, [1], bootstrap=0),
        lambda runs: bg.ck_test(runs, models.GROUPS, 1, bootstrap=0),
        lambda runs: bg.assign(runs, models.GROUPS),
    ],
)
def test_runs_in_columns_are_not_read_as_rows_in_silence(call, form):
    with pytest.warns(UserWarning, match="400 by 6 array .* persist down the columns"):
        call(form(RUNS.T))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        call(form(RUNS))
        call(list(RUNS.T))


@pytest.mark.parametrize("counts", [LIGHT_DIAGONAL, LIGHT_DIAGONAL.tolist()])
def test_a_count_matrix_with_a_lag(counts, tmp_path):
    with pytest.raises(bg.InputError, match="may be a count matrix, which needs no lag"):
        bg.analyze(counts, lag=4)
    (tmp_path / "counts.json").write_text(json.dumps(LIGHT_DIAGONAL.tolist()))
    with pytest.warns(UserWarning, match="if it is a count matrix, read it without a lag"):
        bg.read_trajectories(tmp_path / "counts.json")


def test_a_file_that_is_given_twice(tmp_path):
    np.save(tmp_path / "run.npy", RUNS[0])
    (tmp_path / "link.npy").symlink_to(tmp_path / "run.npy")
    with pytest.warns(UserWarning, match=r"run\.npy was given 2 times"):
        assert len(bg.read_trajectories(tmp_path)) == 2
