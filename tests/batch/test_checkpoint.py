import errno
import os
import random
import signal
import subprocess
import sys
import time
from collections.abc import Sequence

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bace_gpu as bg
from bace_gpu._base.settings import Hardware, Rules
from bace_gpu._batch import checkpoint
from bace_gpu._batch.coarse_grain import run_batch
from bace_gpu._cli import demo_data, main
from bace_gpu._lumpings.voters import consensus_of
from bace_gpu._trees import storage
from bace_gpu._trees.hierarchy import as_hierarchy

from .. import models
from ..checks import assert_same_trees

BATCH = [models.random_model("plain", seed, 10) for seed in range(20)]


class Interrupted(Sequence):
    """A batch whose member `at` stands for Ctrl-C."""

    def __init__(self, members, at):
        self.members, self.at = members, at

    def __len__(self):
        return len(self.members)

    def __getitem__(self, index):
        if index == self.at:
            raise KeyboardInterrupt
        return self.members[index]


def interrupt(folder, at=12, batch=BATCH):
    with pytest.raises(KeyboardInterrupt):
        bg.coarse_grain_batch(Interrupted(batch, at), checkpoint=folder, threads=1, backend="cpu")


def parts(folder):
    return sorted(folder.glob("bace-part-*"))


def test_a_batch_goes_on_with_another_back_end(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    interrupt(tmp_path)
    resumed = bg.coarse_grain_batch(BATCH, checkpoint=tmp_path, backend="numpy", threads=2)
    assert_same_trees(resumed, bg.coarse_grain_batch(BATCH))
    assert (resumed[0].backend, resumed[-1].backend, resumed.backend) == (
        "cpu",
        "numpy",
        "cpu+numpy",
    )
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("batch", "options", "message"),
    [
        (BATCH, {"trim": "none"}, "trim was 'connected' and is now 'none'"),
        (BATCH, {"max_bayes_factor": 10}, "max_bayes_factor was None"),
        (BATCH[:15], {}, "number of models was 20 and is now 15"),
        ([*BATCH[:3], *BATCH[2:-1]], {}, "input data of batch member 3 differ"),
    ],
)
def test_another_run_is_refused_by_name(tmp_path, batch, options, message):
    interrupt(tmp_path)
    before = [path.read_bytes() for path in parts(tmp_path)]
    with pytest.raises(bg.InputError, match=message):
        bg.coarse_grain_batch(batch, checkpoint=tmp_path, **options)
    assert [path.read_bytes() for path in parts(tmp_path)] == before


def test_a_refused_batch_adds_nothing_to_the_checkpoint(tmp_path):
    interrupt(tmp_path, at=8)
    interrupt(tmp_path, at=18)
    parts(tmp_path)[0].unlink()
    before = parts(tmp_path)
    with pytest.raises(bg.InputError, match="input data"):
        bg.coarse_grain_batch([2 * counts for counts in BATCH], checkpoint=tmp_path, threads=1)
    assert parts(tmp_path) == before


@pytest.mark.parametrize("damage", [lambda b: b[:500], lambda b: b[:-1800] + b"x" * 9 + b[-1791:]])
def test_a_damaged_part_is_computed_again(tmp_path, damage):
    interrupt(tmp_path, at=8)
    interrupt(tmp_path, at=16)
    first = parts(tmp_path)[0]
    first.write_bytes(damage(first.read_bytes()))
    with pytest.warns(UserWarning, match="the checkpoint part .* is damaged, and will be computed"):
        resumed = bg.coarse_grain_batch(BATCH, checkpoint=tmp_path, backend="numpy")
    assert_same_trees(resumed, bg.coarse_grain_batch(BATCH))
    assert (resumed[0].backend, resumed[9].backend) == ("numpy", "cpu")
    assert not parts(tmp_path)


def test_a_full_disk_keeps_what_was_finished(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    interrupt(tmp_path)
    before = sorted(tmp_path.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        with pytest.raises(OSError, match=r"No space left.*finished parts are kept"):
            bg.coarse_grain_batch(BATCH, checkpoint=tmp_path)
    assert sorted(tmp_path.iterdir()) == before
    assert bg.coarse_grain_batch(BATCH, checkpoint=tmp_path, backend="numpy")[0].backend == "cpu"


def test_files_that_only_look_like_parts_are_never_touched(tmp_path):
    interrupt(tmp_path / "other")
    folder, (part, *_) = tmp_path / "out", parts(tmp_path / "other")
    folder.mkdir()
    np.savez(folder / "bace-part-00000000.npz", counts=BATCH[0])  # the name of our first part
    bg.coarse_grain(BATCH[0]).save(folder / "bace-part-00000000-1.npz")
    (folder / "bace-part-00000002.npz").touch()
    (folder / "bace-part-00000003.npz").symlink_to(part)
    for name in "bace-part-backup.npz", f"{part.name}.old", ".bace-notes.tmp", ".bace.lock":
        (folder / name).write_bytes(part.read_bytes())
    theirs = {path: path.read_bytes() for path in folder.iterdir()}
    (folder / f".bace-{'5a' * 8}.tmp").write_text("left by a killed run")

    with pytest.warns(UserWarning, match="is no readable checkpoint part, and is left alone"):
        interrupt(folder)
    assert checkpoint.Checkpoint(folder).parts()[0].name == "bace-part-00000000-2.npz"
    with pytest.warns(UserWarning, match="left alone"):
        resumed = bg.coarse_grain_batch(BATCH, checkpoint=folder, backend="numpy")
    assert resumed[0].backend == "cpu"
    assert {path: path.read_bytes() for path in folder.iterdir()} == theirs


def run(folder, batch, levels, backend="cpu"):
    with checkpoint.Checkpoint(folder) as store:
        return run_batch(batch, Rules(), Hardware(backend, 1), None, store, False, levels)


@pytest.mark.parametrize("bootstrap", [False, True])
def test_refined_levels_are_kept(tmp_path, bootstrap):
    batch = [models.random_model("plain", seed, n) for seed, n in enumerate([12, 4, 20, 9])]
    batch = bg.bootstrap_counts(batch[2], 4, seed=0) if bootstrap else batch
    first = run(tmp_path, batch, (3, 6))
    assert any(level.gain > 0 for member in first for level in member.refined.values())
    again = run(tmp_path, batch, (2, 3), backend="numpy")
    for counts, before, after in zip(batch, first, again, strict=True):
        assert after.tree.record.backend == "cpu"
        assert set(after.refined) == {k for k in (3, 6) if k <= counts.shape[0]}
        for k, (labels, gain) in after.refined.items():
            assert_array_equal(labels, bg.refine(counts, as_hierarchy(after.tree), k))
            assert (labels.dtype, gain) == (np.uint8, before.refined[k].gain)


def test_a_level_that_the_checkpoint_lacks_is_refined_for_the_vote(tmp_path):
    replicates = bg.bootstrap_counts(models.random_model("plain", 2, 20), 4, seed=0)
    run(tmp_path, replicates, (3,))
    members, fresh = run(tmp_path, replicates, (3, 5)), bg.coarse_grain_batch(replicates)
    for k in 3, 5:
        found = consensus_of(members, k, replicates)
        expected = fresh.consensus(k, refine_on=replicates)
        assert_array_equal(found.labels, expected.labels)
        assert_array_equal(found.refinement_gains, expected.refinement_gains)


@pytest.fixture
def job(tmp_path):
    """A command without a seed that takes some seconds, and a way to start it."""
    np.save(tmp_path / "walk.npy", demo_data.simulate())
    out, started = tmp_path / "out", []
    words = f"run {tmp_path}/walk.npy --lag 10 --bootstrap 900 --states 5 -o {out} --backend cpu"

    def start():
        """Returns once the run has written a new part."""
        known = parts(out)
        command = [sys.executable, "-m", "bace_gpu", *words.split(), "--threads", "1"]
        started.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        while parts(out) == known:
            assert started[-1].poll() is None, started[-1].stderr.read()
            time.sleep(0.01)
        return started[-1]

    yield words.split(), out, start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.long
def test_the_command_survives_being_killed(job, capsys):
    words, out, start = job
    process = start()
    assert main(words) == 2
    assert "another run is writing" in capsys.readouterr().err
    for number in signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGKILL:
        process = process or start()
        time.sleep(random.Random(number).uniform(0, 0.15))
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
        assert process.returncode == (-9 if number == signal.SIGKILL else 130)
        assert "Traceback" not in errors
        process = None
        if sum(len(storage.read(part)[0]) for part in parts(out)) > 600:
            break  # a fast machine, on which the next start might finish

    for change, named in ("--lag 9", "lag was 10 and is now 9"), ("--seed 1", "seed was"):
        assert main([*words, *change.split()]) == 2
        assert named in capsys.readouterr().err
    assert main(words) == 0
    assert [path.name for path in out.iterdir() if "bace" in path.name] == ["bace-analysis.npz"]
    resumed = bg.load(out / "ensemble.npz")
    replicates = bg.bootstrap_trajectories(demo_data.simulate(), 10, 900, resumed.seed)
    assert_same_trees(resumed, bg.coarse_grain_batch(replicates, backend="cpu"))


@pytest.mark.long
def test_a_call_that_ignores_signals_does_not_hold_the_command():
    code = """if True:
        import ctypes, os, signal, bace_gpu._cli as cli
        def stuck():
            signal.signal(signal.SIGTERM, lambda *_: None)
            os.kill(os.getpid(), signal.SIGTERM)
            while True:
                ctypes.CDLL(None).sleep(100)
        cli.main = stuck
        cli.entry_point()
    """
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=60).returncode
        == 130
    )
