"""The real CuPy and NVRTC without a GPU; real_cupy.py has the cases."""

import json
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

from bace_gpu._engines.cuda.discovery import EXTRAS, fitting_extra

from . import real_cupy


@pytest.fixture(scope="module")
def outcomes(need, compiler, tmp_path_factory):
    need("cupy")
    version = metadata.version(metadata.packages_distributions()["cupy"][0])
    if tuple(map(int, version.split(".")[:2])) < (14, 3):
        pytest.skip("CuPy calls CUDA through cuda.bindings from version 14.3")
    folder = tmp_path_factory.mktemp("cupy")
    (folder / "not-a-folder").touch()
    places = {"TMPDIR": str(folder), "CUPY_CACHE_DIR": str(folder / "not-a-folder/cupy")}
    done = subprocess.run(
        [sys.executable, "-X", "faulthandler", "-m", real_cupy.__name__, folder / "outcomes.json"],
        cwd=Path(__file__).parents[2],
        env=os.environ | places,
        capture_output=True,
        text=True,
        timeout=1200,
    )
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "outcomes.json").read_text())


@pytest.mark.long
@pytest.mark.xdist_group("real cupy")
@pytest.mark.parametrize("case", real_cupy.CASES)
def test_real_cupy_on_a_mock_of_cuda(outcomes, case):
    if outcomes[case]:
        pytest.fail(outcomes[case], pytrace=False)


@pytest.mark.parametrize(
    ("architecture", "installed", "advice"),
    [
        (70, 13, "uninstall cupy-cuda13x and install bace-gpu[cuda12], which needs driver 525"),
        (101, 13, "install bace-gpu[cuda12]"),
        (110, 12, "uninstall cupy-cuda12x and install bace-gpu[cuda13], which needs driver 580"),
        (121, 12, "upgrade cuda-toolkit and cupy-cuda12x"),  # NVRTC 12.8 ends at sm_120
        (130, 12, "install bace-gpu[cuda13]"),
        (130, 13, "upgrade cuda-toolkit and cupy-cuda13x"),
        (61, 13, "too old for either extra"),
    ],
)
def test_the_extra_that_fits_is_named(architecture, installed, advice):
    assert advice in fitting_extra(architecture, installed)


@pytest.mark.long
def test_the_table_of_extras_has_what_nvrtc_knows(need):
    need("cupy")
    from cupy.cuda import nvrtc

    listed = EXTRAS[nvrtc.getVersion()[0]][1]
    assert {arch for arch in nvrtc.getSupportedArchs() if 70 <= arch <= listed[-1]} <= set(listed)
