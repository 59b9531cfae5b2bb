import pytest

from bace_gpu._base import machine


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/a/b", {"a/cpu.max": "150000 100000", "a/b/cpu.max": "max 100000"}),
        (
            "3:cpu,cpuacct:/docker/x",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
        ),
    ],
)
def test_container_limits_count(tmp_path, monkeypatch, groups, files):
    files = files | {
        "self/cgroup": f"{groups}\n4:memory:/",
        "meminfo": "MemAvailable: 999999 kB",
        "memory/memory.limit_in_bytes": "5000",
        "memory/memory.stat": "total_cache 3000\ntotal_rss 1000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.usable_cores() == 2
    assert machine.free_memory() == 4000


def test_a_watchers_limit_counts_while_it_is_set(tmp_path, monkeypatch):
    (tmp_path / "self").mkdir()
    (tmp_path / "self/status").write_text("VmSize: 9 kB\nVmRSS: 3 kB")
    (tmp_path / "meminfo").write_text("MemAvailable: 100 kB")
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    with machine.memory_limit(5 * 1024), machine.memory_limit(8 * 1024):
        assert machine.free_memory() == 2 * 1024
    assert machine.free_memory() == 100 * 1024
