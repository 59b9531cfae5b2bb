"""Run a Dockerfile target's install and start commands without a Docker engine.

    python docker/rehearse.py cpu|cuda [BUILD_ARG=VALUE ...]

A new virtual environment stands in for the base image, and a temporary folder for its root. As
root, the entry point runs under a user that has no name and no home, as with `docker run --user`.
This tests the files that are copied, the extras, the environment and the entry point; it cannot
test the base image, the volumes or the GPU hook.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

TOP = Path(__file__).resolve().parents[1]
STRANGER = 4242


def instructions(target):
    text = (TOP / "docker/Dockerfile").read_text().replace("\\\n", "")
    stages = dict(re.findall(r"(?ms)^FROM \S+ AS (\w+)\n(.*?)(?=^FROM |\Z)", text))
    return re.findall(r"(?m)^([A-Z]+) (.*)", stages["base"] + stages[target])


def rehearse(target, build_arguments, root):
    subprocess.run([sys.executable, "-m", "venv", root / "venv"], check=True)
    image, last = {"PATH": f"{root}/venv/bin:/usr/bin:/bin"}, {}
    for name, rest in instructions(target):
        rest = re.sub(r"(?<![\w.])/(?=src|cache|data)", f"{root}/", rest)
        last[name] = rest
        if name in ("ENV", "ARG"):
            image |= dict(pair.split("=") for pair in shlex.split(rest)) | build_arguments
        elif name == "COPY":
            *sources, folder = rest.split()
            for source in sources:
                if (TOP / source).is_dir():
                    shutil.copytree(TOP / source, folder, ignore=lambda *_: ["__pycache__"])
                else:
                    os.makedirs(folder, exist_ok=True)
                    shutil.copy(TOP / source, folder)
        elif name == "RUN":
            command = re.sub(r"useradd [^&]*&& ", "", rest)  # which would change this machine
            subprocess.run(
                command, shell=True, check=True, env=os.environ | image, stdout=subprocess.DEVNULL
            )
    if last["USER"].partition(":")[0] in ("0", "root"):
        sys.exit("the image would run as root")

    user = {"user": STRANGER, "group": STRANGER, "extra_groups": []} if os.getuid() == 0 else {}
    starts = [json.loads(last["CMD"]), ["demo", "--bootstrap", "40"], ["doctor"]]
    for words in starts[: 3 if target == "cuda" else 2]:
        command = [*json.loads(last["ENTRYPOINT"]), *words]
        subprocess.run(command, check=True, cwd=last["WORKDIR"], env=image | {"HOME": "/"}, **user)
    for made in "data/bace-demo/report.html", "cache/numba/*/*.nbc", "cache/matplotlib/*":
        if not list(root.glob(made)):
            sys.exit(f"the run left no {made}")
    if target == "cuda":
        check = """from tests.emulation import nvrtc
from bace_gpu._engines.cuda.program import INSTANCES
print(nvrtc.compile_for(86, INSTANCES[2].expressions)[0])"""
        shutil.copytree(TOP / "tests/emulation", root / "data/tests/emulation")
        subprocess.run(
            ["python", "-c", check],
            check=True,
            cwd=root / "data",
            env=image | {"HOME": "/"},
            **user,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        rehearse(sys.argv[1], dict(pair.split("=") for pair in sys.argv[2:]), Path(folder))
    print(f"the {sys.argv[1]} image's commands work")
