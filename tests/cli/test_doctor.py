import re

import pytest

from bace_gpu._cli import demo_data, doctor, main
from bace_gpu._engines.cuda import device, devices, refining, resampling


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(doctor, "_MODELS", {"numpy": 1, "cpu": 2, "cuda": 2})
    monkeypatch.setattr(demo_data, "SIDE", 5)


@pytest.mark.long
def test_the_whole_job_is_timed_with_the_devices_share(capsys, emulate):
    emulate()
    assert main(["doctor"]) == 0
    said = capsys.readouterr()
    assert not said.err
    assert "cuda's refinement: matches" in said.out
    assert "cuda's regrouping: matches" in said.out
    busy = dict(re.findall(r"(\w+): [\d.]+ s, GPU 0 busy (\d+)%", said.out))
    assert list(busy) == ["cpu", "cuda", "auto"]
    assert int(busy["cpu"]) == 0 < int(busy["cuda"]) <= 100


@pytest.mark.long
def test_a_device_is_compared_with_all_of_the_cpus_trees(capsys, monkeypatch, emulate):
    emulate()
    merge = device.Device.merge

    def spoil_the_second(*arguments):
        first, *others = merge(*arguments)
        return [
            first,
            *(s._replace(merges=s.merges._replace(scores=s.merges.scores * 2)) for s in others),
        ]

    monkeypatch.setattr(devices, "fault_of", lambda *_: None)
    monkeypatch.setattr(device.Device, "merge", spoil_the_second)
    assert main(["doctor"]) == 1
    said = capsys.readouterr().out
    assert "cuda: DIFFERS" in said
    assert "whole job" not in said


@pytest.mark.long
def test_a_device_with_other_refined_labels_is_reported(capsys, monkeypatch, emulate):
    emulate()
    run = refining.refine

    def spoil_the_last(*arguments):
        refined = run(*arguments)
        refined[-1][4].labels[-1] ^= 1
        return refined

    monkeypatch.setattr(devices, "fault_of", lambda *_: None)
    monkeypatch.setattr(refining, "refine", spoil_the_last)
    assert main(["doctor"]) == 1
    said = capsys.readouterr().out
    assert "cuda's refinement: DIFFERS" in said
    assert "whole job" not in said


@pytest.mark.long
def test_a_device_with_other_lumped_counts_is_reported(capsys, monkeypatch, emulate):
    emulate()
    lump = resampling.Lumper.lump
    monkeypatch.setattr(devices, "fault_of", lambda *_: None)
    monkeypatch.setattr(resampling.Lumper, "lump", lambda *given: lump(*given)[:, ::-1, ::-1])
    assert main(["doctor"]) == 1
    said = capsys.readouterr().out
    assert "cuda's refinement: matches" in said
    assert "cuda's regrouping: DIFFERS" in said
