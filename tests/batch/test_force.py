"""`force` discards another run's checkpoint, but not for a run that is then refused."""

import numpy as np
import pytest

import bace_gpu as bg
from bace_gpu._batch.checkpoint import Checkpoint

from .. import models
from .test_checkpoint import interrupt, parts

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore")]
TWO = [models.simple()] * 2


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("has_results", [False, True])
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"states": 99}, bg.InputError, "no level with 99"),
        ({"states": 2, "min_states": 4}, bg.InputError, "no level with 2"),
        ({"backend": "cuda", "devices": [99]}, bg.BackendError, None),
    ],
)
def test_a_refused_batch_leaves_the_folder_as_it_was(
    tmp_path, options, error, message, has_results
):
    if has_results:
        bg.analyze(models.simple(), states=3, output=tmp_path)
    interrupt(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(error, match=message):
        bg.analyze(TWO, output=tmp_path, force=True, **options)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("times", "bootstrap"), [(2, 0), (1, 3)])
def test_so_does_one_whose_input_has_the_name_of_a_result(tmp_path, times, bootstrap):
    interrupt(tmp_path)
    np.savetxt(path := tmp_path / "labels3.dat", models.simple())
    before = contents(tmp_path)
    with pytest.raises(bg.InputError, match="would be replaced"):
        bg.analyze([path] * times, bootstrap=bootstrap, output=tmp_path, force=True)
    assert contents(tmp_path) == before


def test_a_forced_run_that_is_interrupted_keeps_its_own_parts_alone(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    interrupt(tmp_path)
    with monkeypatch.context() as patched:
        patched.setattr(Checkpoint, "clear", stop)
        with pytest.raises(KeyboardInterrupt):
            bg.analyze(TWO, states=3, backend="cpu", output=tmp_path, force=True)
    assert parts(tmp_path)
    assert not list(tmp_path.glob("*.tmp"))
    assert bg.analyze(TWO, states=3, backend="numpy", output=tmp_path).ensemble.backend == "cpu"
