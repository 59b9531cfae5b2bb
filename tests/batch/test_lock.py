import errno
import os
import re

import pytest

import bace_gpu as bg
from bace_gpu._batch.lock import locked

from .. import models

fcntl = pytest.importorskip("fcntl")
UNFINISHED = f".bace-{'0f' * 8}.tmp"


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def test_two_runs_cannot_share_a_folder(tmp_path):
    message = f"another run is writing.*{re.escape(str(tmp_path / '.bace.lock'))}"
    with locked(tmp_path):
        (tmp_path / UNFINISHED).touch()
        for _ in range(2):  # the first refusal must not take the holder's lock away
            with pytest.raises(bg.InputError, match=message):
                bg.coarse_grain_batch([models.simple()], checkpoint=tmp_path)
        assert (tmp_path / UNFINISHED).exists()
    with locked(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524])
@pytest.mark.parametrize("stale", [None, "", "12345\nnode7\n"])
def test_without_flock_it_runs_with_a_warning(tmp_path, monkeypatch, number, stale):
    monkeypatch.setattr(fcntl, "flock", failing(number))
    if number != errno.ENOLCK:  # such a file system may lack this too
        monkeypatch.setattr(os, "fsync", failing(number))
    if stale is not None:
        (tmp_path / ".bace.lock").write_text(stale)
    (tmp_path / UNFINISHED).touch()
    with pytest.warns(UserWarning, match=r"cannot lock .*\.bace\.lock .*going on"):
        trees = bg.coarse_grain_batch([models.simple()], checkpoint=tmp_path, backend="numpy")
    assert trees[0].labels(3).tolist() == models.GROUPS
    assert (tmp_path / UNFINISHED).exists()  # it may be another run's


def test_other_errors_name_the_lock(tmp_path, monkeypatch):
    (tmp_path / "a/.bace.lock").mkdir(parents=True)
    monkeypatch.setattr(fcntl, "flock", failing(errno.EIO))
    for name, cause in ("a", "Is a directory"), ("b", "Input/output error"):
        with (
            pytest.raises(bg.InputError, match=rf"cannot lock .*{name}/\.bace\.lock: {cause}"),
            locked(tmp_path / name),
        ):
            pass


def test_a_lock_file_that_its_holder_removes_meanwhile_is_not_the_lock(tmp_path, monkeypatch):
    def late(descriptor, how):
        monkeypatch.undo()
        (tmp_path / ".bace.lock").unlink()
        fcntl.flock(descriptor, how)

    monkeypatch.setattr(fcntl, "flock", late)
    with locked(tmp_path), pytest.raises(bg.InputError, match="another run"), locked(tmp_path):
        pass


def test_a_lock_file_of_another_users_killed_run_is_taken_over(tmp_path, monkeypatch):
    def read_only(path, flags, *mode, real=os.open):
        return failing(errno.EACCES)() if flags & os.O_RDWR else real(path, flags, *mode)

    (tmp_path / ".bace.lock").touch()
    monkeypatch.setattr(os, "open", read_only)
    with locked(tmp_path), pytest.raises(bg.InputError, match="another run"), locked(tmp_path):
        pass
