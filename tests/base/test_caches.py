import errno
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest

from bace_gpu._base import caches

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these are Linux's folders")


@pytest.fixture
def private(tmp_path, monkeypatch):
    """As in a new process, with a temporary folder of its own. Gives the private cache's place."""
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "home")})
    monkeypatch.setattr(caches, "_unusable", {})
    monkeypatch.setattr(caches, "_announced", set())
    caches._private_root.cache_clear()
    yield tmp_path / f"tmp/bace-gpu-cache-{os.geteuid()}"
    caches._private_root.cache_clear()


@pytest.fixture
def blocked(tmp_path):
    """A folder that not even root can make."""
    (tmp_path / "file").touch()
    return tmp_path / "file/cache"


def full(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.filterwarnings("error")
def test_a_good_cache_stays_where_it_is(private, tmp_path):
    assert caches.cache_folder("CuPy", tmp_path / "a/b") == tmp_path / "a/b"
    assert not list((tmp_path / "a/b").iterdir())
    assert not private.exists()


def test_a_bad_cache_moves_and_that_is_said_once(private, blocked):
    with pytest.warns(UserWarning, match=f"CuPy's cache {blocked} .*Not a dir.*{private}") as said:
        found = [caches.cache_folder(name, blocked) for name in ("CuPy", "Numba", "CuPy")]
    assert found == [private / "cupy", private / "numba", private / "cupy"]
    assert len(said) == 1
    assert private.stat().st_mode & 0o777 == 0o700


def test_a_full_disk_is_noticed_though_it_takes_empty_files(private, tmp_path, monkeypatch):
    def opened(dir, real=tempfile.TemporaryFile):
        return open("/dev/full", "wb") if dir == tmp_path / "home" else real(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", opened)
    with pytest.warns(UserWarning, match=f"{tmp_path}/home cannot be used .No space left"):
        assert caches.cache_folder("CuPy", tmp_path / "home") == private / "cupy"


@pytest.mark.parametrize("fault", [0o707, 0o770, "a link", "another user's"])
@pytest.mark.filterwarnings("ignore:Numba's cache")
def test_a_folder_that_others_could_fill_is_not_private(private, blocked, monkeypatch, fault):
    if fault == "another user's":
        user = os.geteuid() + 1
        private = private.with_name(f"bace-gpu-cache-{user}")
        monkeypatch.setattr(os, "geteuid", lambda: user)
    real = private.with_name("elsewhere") if fault == "a link" else private
    real.mkdir(mode=0o700)
    if fault == "a link":
        private.symlink_to(real)
    if isinstance(fault, int):
        real.chmod(fault)
    chosen = caches.cache_folder("Numba", blocked)
    assert chosen.parent.parent == private.parent
    assert not list(real.iterdir())


def test_a_write_that_fails_midway_moves_on_and_never_raises(private, tmp_path):
    def save(folder):
        return full() if folder == tmp_path else folder

    with pytest.warns(UserWarning, match=f"{tmp_path} cannot be used .No space left"):
        assert caches.in_cache("Numba", tmp_path, save) == private / "numba"
    with pytest.warns(UserWarning, match="nothing is cached"):
        assert caches.in_cache("Numba", tmp_path, full) is None


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR", None])
def test_matplotlibs_folders(private, blocked, tmp_path, monkeypatch, variable):
    monkeypatch.delitem(sys.modules, "matplotlib", raising=False)
    settings = tmp_path / "home/.config/matplotlib/matplotlibrc"
    settings.parent.mkdir(parents=True)
    settings.touch()
    given = dict(os.environ)
    if variable:
        os.environ[variable] = str(blocked)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        caches.prepare_matplotlib()
    assert len(said) == bool(variable)
    if variable is None:
        assert os.environ == given
    else:
        assert os.environ["MPLCONFIGDIR"] == str(private / "matplotlib")
        kept = str(settings) if variable == "XDG_CACHE_HOME" else None
        assert os.environ.get("MATPLOTLIBRC") == kept


@pytest.fixture
def compile_afresh(private, tmp_path, monkeypatch):
    """Compiles a small function as a new process would. Gives whether the cache had it."""
    from numba.core import config

    from bace_gpu._compiled import compiled

    source = tmp_path / "code/double.py"
    source.parent.mkdir()
    source.write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "numba"))
    monkeypatch.setattr("numba.core.config.reload_config", lambda: None)

    def run(x=21):
        caches._unusable.clear()
        caches._announced.clear()
        exec(compile(source.read_text(), source, "exec"), names := {"__name__": __name__})
        double = compiled(names["double"])
        assert double(x) == 2 * x
        assert str(tmp_path / "numba") == config.CACHE_DIR
        return bool(double.stats.cache_hits)

    return run


def test_numba_without_any_place_of_its_own(compile_afresh, private, tmp_path):
    for place in "numba", "code/__pycache__", "home":
        (tmp_path / place).touch()
    with pytest.warns(UserWarning, match=f"Numba's cache {tmp_path}/numba cannot be used"):
        assert [compile_afresh(), compile_afresh()] == [False, True]
    assert list(private.glob("numba/*/*.nbc"))


def test_numba_with_a_damaged_cache(compile_afresh, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert [compile_afresh(), compile_afresh()] == [False, True]
    (entry,) = tmp_path.glob("numba/*/*.nbc")
    entry.write_bytes(entry.read_bytes()[:40])
    with pytest.warns(UserWarning, match="cannot be used"):
        assert [compile_afresh(), compile_afresh()] == [False, True]


def test_numba_on_a_disk_that_fills_up(compile_afresh, monkeypatch):
    monkeypatch.setattr(os, "replace", full)
    with pytest.warns(UserWarning, match="No space left on device"):
        assert not compile_afresh()


@pytest.fixture
def become(monkeypatch):
    """Makes Numba name another type of CPU. The code that it compiles stays this machine's."""
    from numba.core.codegen import JITCPUCodegen

    return lambda *cpu: monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("os", *cpu))


def test_cpu_types_and_signatures_share_no_file(compile_afresh, become, tmp_path):
    """So it cannot matter in which order their processes write."""
    cases = [(cpu, x) for cpu in [("a", "+avx"), ("a", "-avx"), ("b", "+avx")] for x in (1, 0.25)]
    files = {}
    for cpu, x in cases:
        become(*cpu)
        assert not compile_afresh(x)
        before, files = files, {path: path.read_bytes() for path in tmp_path.glob("numba/*/*")}
        assert len(files) == len(before) + 1
        assert before.items() < files.items()
    assert len({path.parent for path in files}) == 3
    for cpu, x in cases:
        become(*cpu)
        assert compile_afresh(x)


def test_an_edited_file_is_compiled_again(compile_afresh, tmp_path):
    assert [compile_afresh(), compile_afresh()] == [False, True]
    (tmp_path / "code/double.py").write_text("def double(x):\n    return x + x\n")
    assert not compile_afresh()


# The features of level 3 in the x86-64 psABI, with those of level 2.
LEVEL_3 = "cx16 sahf popcnt sse3 sse4.1 sse4.2 ssse3 avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"


def features_without(lacking=None):
    return ",".join("+-"[name == lacking] + name for name in ["sse2", *LEVEL_3.split()])


@pytest.fixture
def built_in(compile_afresh, become, tmp_path):
    become("x86-64-v3", "")
    compile_afresh()
    (tmp_path / "image").mkdir()
    os.environ["BACE_GPU_BUILT_IN_CACHE"] = str(tmp_path / "image")
    (entry,) = (tmp_path / "numba").rename(tmp_path / "image/numba").glob("*/*")
    return entry


def test_built_in_code_is_used_only_where_it_can_run(built_in, compile_afresh, become):
    from bace_gpu._compiled.cache import runs_portable_code

    become("new", features_without())
    assert compile_afresh()
    for features in features_without("avx2"), "+neon", "":
        become("old", features)
        assert not compile_afresh()
    assert not any(runs_portable_code(features_without(name)) for name in LEVEL_3.split())


def test_code_for_the_cpu_at_hand_comes_before_the_built_in(built_in, compile_afresh, become):
    become("new", features_without())
    image, os.environ["BACE_GPU_BUILT_IN_CACHE"] = os.environ["BACE_GPU_BUILT_IN_CACHE"], ""
    assert not compile_afresh()
    os.environ["BACE_GPU_BUILT_IN_CACHE"] = image
    built_in.write_bytes(b"damaged")
    assert compile_afresh()
    become("newer", features_without())
    assert not compile_afresh()


def test_the_built_in_list_of_fonts_is_copied_and_replaces_none(private, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "matplotlib", raising=False)
    for name in "image/matplotlib/fontlist-1", "image/matplotlib/fontlist-2", "own/fontlist-2":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.json").write_text(name[:3])
    os.environ["BACE_GPU_BUILT_IN_CACHE"] = str(tmp_path / "image")
    os.environ["MPLCONFIGDIR"] = str(tmp_path / "own")
    caches.prepare_matplotlib()
    assert [path.read_text() for path in sorted(tmp_path.glob("own/*"))] == ["ima", "own"]


@pytest.mark.long
def test_the_command_with_no_cache_that_it_can_write(tmp_path, blocked):
    """As under Apptainer, where the package and /cache are read-only."""
    package = Path(caches.__file__).parents[1]
    shutil.copytree(package, tmp_path / "bace_gpu", ignore=lambda *_: ["__pycache__"])
    for module in tmp_path.glob("bace_gpu/**/__init__.py"):
        module.with_name("__pycache__").touch()
    (tmp_path / "counts.txt").write_text("90 8 1\n9 70 2\n1 3 40\n")
    places = dict.fromkeys([*caches.VARIABLES.values(), "XDG_CACHE_HOME"], str(blocked))
    words = "run counts.txt --states 2 --backend numpy -o out"
    done = subprocess.run(
        [sys.executable, "-m", "bace_gpu", *words.split()],
        cwd=tmp_path,
        env=os.environ | places | {"TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert len([line for line in done.stderr.splitlines() if "cache" in line]) == 1, done.stderr
    assert list(tmp_path.glob("bace-gpu-cache-*/numba/*/*.nbc"))
    assert list(tmp_path.glob("bace-gpu-cache-*/matplotlib/font*"))


WHOLE_JOB = """if True:
    import sys, numpy as np, bace_gpu as bg
    rng = np.random.default_rng(0)
    frames = 4 * (np.cumsum(rng.random(20_000) < 0.02) % 6) + rng.integers(4, size=20_000)
    counts = bg.count_transitions(frames, 2)
    for data, options in (frames, {"lag": 2}), (counts, {"window": 2}):
        result = bg.analyze(data, bootstrap=250, seed=0, states=6, refine=True, **options)
        print(result.levels[0].intervals.timescales.tolist(), result.ensemble[7].merges.tolist())
    print("numba.np.linalg" in sys.modules)
    print(bg.coarse_grain(counts, variant="classic").merges.tolist())
"""


@pytest.mark.long
def test_cached_code_runs_alike_without_numba_s_compiler():
    from bace_gpu._compiled.cache import _LOADS_ALONE

    def run(first_line):
        command = [sys.executable, "-W", "ignore", "-c", f"{first_line}\n{WHOLE_JOB}"]
        return subprocess.check_output(command, text=True, timeout=300).splitlines()

    usual, quick = run("import numba; numba.njit(lambda: 0)()"), run("")
    assert (usual.pop(2), quick.pop(2)) == ("True", str(not _LOADS_ALONE))
    assert quick == usual
