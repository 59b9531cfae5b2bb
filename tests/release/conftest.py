import pytest


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch, no_cupy):
    monkeypatch.chdir(tmp_path)
