"""Run a Dockerfile target's install and start commands without a Docker engine.

    python docker/rehearse.py cpu|cuda [BUILD_ARG=VALUE ...]

A new virtual environment stands in for the base image, and a temporary folder for its root. As
root, the entry point runs under a user that has no name and no home, as with `docker run --user`.
It then runs as under Apptainer: with a read-only image, and a home that has packages of its own.
This tests the files that are copied, the extras, the environment and the entry point; it cannot
test the base image, the volumes or the GPU hook.

A new container must compile nothing. With BACE_GPU_DATA set, that is also checked on HP35 with the
README's command, whose CPU time is printed for a first run, a later one and one with native code.
"""

import json
import os
import re
import resource
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

TOP = Path(__file__).resolve().parents[1]
STRANGER = 4242
COMPILE_KERNELS = """from tests.emulation import nvrtc
from bace_gpu._engines.cuda.program import INSTANCES
print(nvrtc.compile_for(86, INSTANCES[2].expressions)[0])"""
MAIN_JOB = "run microstates.txt --lag 50 --bootstrap 1000 --seed 0 --refine --force -o main"
IMPORT_CUPY = "from bace_gpu._engines.cuda.cache import import_cupy; import_cupy()"


def instructions(target):
    text = (TOP / "docker/Dockerfile").read_text().replace("\\\n", "")
    stages = dict(re.findall(r"(?ms)^FROM \S+ AS (\w+)\n(.*?)(?=^FROM |\Z)", text))
    return re.findall(r"(?m)^([A-Z]+) (.*)", stages["base"] + stages[target])


def build(target, build_arguments, root):
    """Returns the image's environment, and the last instruction of each kind."""
    subprocess.run([sys.executable, "-m", "venv", root / "venv"], check=True)
    image, last = {"PATH": f"{root}/venv/bin:/usr/bin:/bin"}, {}
    for name, rest in instructions(target):
        rest = re.sub(r"(?<![\w.])/(?=src|cache|data|opt)", f"{root}/", rest)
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
    return image, last


def rehearse(target, build_arguments, root):
    user = {"user": STRANGER, "group": STRANGER, "extra_groups": []} if os.getuid() == 0 else {}
    if subprocess.run(["test", "-x", os.path.realpath(sys.executable)], **user).returncode:
        sys.exit(f"another user cannot run {sys.executable}; use the system's Python")
    image, last = build(target, build_arguments, root)

    def start(*command, home="/", variables=(), **options):
        environment = image | dict(variables) | {"HOME": str(home), "TMPDIR": str(root / "tmp")}
        return subprocess.run(command, cwd=last["WORKDIR"], env=environment, **user, **options)

    def expect(*patterns):
        for pattern in patterns:
            if not list(root.glob(pattern)):
                sys.exit(f"the run left no {pattern}")

    def expect_no_compiling():
        compiled = [path.name for path in root.glob("cache/numba/*/*.nbc")]
        if compiled and (root / "opt/bace-gpu/numba").exists():
            sys.exit(f"warm.py leaves these for each container to compile: {compiled}")

    def cpu_seconds(*command, **variables):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        start(*command, variables=variables, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    (root / "tmp").mkdir()
    (root / "tmp").chmod(0o1777)
    entry_point = json.loads(last["ENTRYPOINT"])
    start(*entry_point, *json.loads(last["CMD"]), check=True)
    if models := os.environ.get("BACE_GPU_DATA"):
        shutil.copyfile(Path(models, "hp35/microstates.txt"), root / "data/microstates.txt")
        job = [*entry_point, *MAIN_JOB.split()]
        first, later = cpu_seconds(*job), cpu_seconds(*job)
        expect_no_compiling()
        own_cache = {"NUMBA_CACHE_DIR": str(root / "cache/native")}
        cold = cpu_seconds(*job, **own_cache, BACE_GPU_BUILT_IN_CACHE="")
        native = cpu_seconds(*job, **own_cache)
        print(
            f"CPU seconds: {first:.1f} in a new container, {later:.1f} later ({first / later:.2f} "
            f"times); {cold:.1f} compiling for this processor, {native:.1f} with that code "
            f"({first / native:.2f} times)"
        )
    start(*entry_point, "demo", "--bootstrap", "40", check=True)
    expect("data/bace-demo/report.html", "cache/matplotlib/*")
    expect_no_compiling()
    if target == "cuda":
        start(*entry_point, "doctor", check=True)
        shutil.copytree(TOP / "tests/emulation", root / "data/tests/emulation")
        start("python", "-c", COMPILE_KERNELS, check=True)

    home = as_under_apptainer(root)
    (root / "data/counts.txt").write_text("90 8 1\n9 70 2\n1 3 40\n")
    words = "run counts.txt --states 2 --backend numpy -o out"
    done = start(*entry_point, *words.split(), home=home, capture_output=True, text=True)
    if done.returncode or done.stderr.count("cannot be used") != 1:
        sys.exit(f"a read-only cache should cost one warning, and gave:\n{done.stderr}")
    expect("data/out/report.html", "tmp/bace-gpu-cache-*/matplotlib/*")
    if target == "cuda":
        start("python", "-W", "ignore", "-c", IMPORT_CUPY, home=home, check=True)
        expect("tmp/bace-gpu-cache-*/cupy")


def as_under_apptainer(root):
    """Make the caches and the package read-only, and return a home with a harmful package."""
    shutil.rmtree(root / "cache")
    (root / "cache").mkdir(mode=0o555)
    if os.getuid() != 0:  # else they are already another user's
        subprocess.run(["chmod", "-R", "a-w", root / "venv/lib"], check=True)
    # Unlike the base image, a closed virtual environment never reads the user's packages.
    settings = root / "venv/pyvenv.cfg"
    settings.write_text(settings.read_text().replace("packages = false", "packages = true"))
    packages = root / "home/.local/lib/python{}.{}/site-packages".format(*sys.version_info)
    packages.mkdir(parents=True)
    (packages / "own.pth").write_text("import sys; sys.exit('a package of the user was run')\n")
    return root / "home"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        rehearse(sys.argv[1], dict(pair.split("=") for pair in sys.argv[2:]), Path(folder))
    print(f"the {sys.argv[1]} image's commands work")
