"""Structures, from coordinates that tell their own run and frame."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bace_gpu as bg
from bace_gpu._cli import main

from .. import models

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WALK = models.simple_walk(n_walkers=12, n_frames=300)


@pytest.fixture
def md(need):
    need("mdtraj")
    import mdtraj

    return mdtraj


def write(md, names, lengths, stride=1):
    """Four carbons and a water. Atom 4 lies at a distance from atom 0 that tells the run, and
    atom 5 at one that tells the frame. Each frame is shifted as a whole."""
    topology = md.Topology()
    chain = topology.add_chain()
    residue = topology.add_residue("LIG", chain)
    for number in range(6):
        topology.add_atom(
            f"C{number}" if number < 4 else f"H{number}",
            md.element.carbon if number < 4 else md.element.hydrogen,
            residue,
        )
    topology.add_atom("O", md.element.oxygen, topology.add_residue("HOH", chain))
    for run, (name, length) in enumerate(zip(names, lengths, strict=True)):
        xyz = np.zeros((length * stride, 7, 3))
        xyz[:, 1:4] = np.eye(3)
        xyz[:, 4, 0], xyz[:, 5, 1] = run / 10, np.arange(len(xyz)) / 100
        trajectory = md.Trajectory(xyz + np.sin(np.arange(len(xyz)))[:, None, None], topology)
        trajectory.save(name)
    trajectory[0].save("top.pdb")
    return names


def runs_and_frames(md, path):
    distances = md.compute_distances(md.load(path), [[0, 4], [0, 5]], periodic=False)
    return np.round(distances * [10, 100]).astype(int).tolist()


def analyze(coordinates, runs=WALK, **options):
    options = {"lag": 1, "states": 3, "topology": "top.pdb", "output": "out"} | options
    return bg.analyze(list(runs), coordinates=coordinates, **options)


@pytest.mark.parametrize(("suffix", "stride"), [("xtc", 1), ("dcd", 3), ("gro", 1)])
def test_each_file_holds_its_macrostate_s_frames_superposed(md, suffix, stride):
    write(md, [f"run{i}.{suffix}" for i in range(12)], [300] * 12, stride)
    level = analyze(f"run*.{suffix}", stride=stride).levels[0]
    for i in range(3):
        wanted = [[f.trajectory, f.frame * stride] for f in level.frames if f.macrostate == i]
        assert runs_and_frames(md, f"out/structures3-{i}.pdb") == wanted
        assert all(WALK[run, frame // stride] // 3 == i for run, frame in wanted)
    together = md.load([f"out/structures3-{i}.pdb" for i in range(3)])
    assert together.n_atoms == 6  # without the water
    assert_allclose(together.xyz[:, :4] - together.xyz[0, :4], 0, atol=0.005)


def test_only_the_frames_that_are_needed_are_read(md, monkeypatch):
    names, read = write(md, [f"run{i}.xtc" for i in range(12)], [300] * 12), []
    original = md.Trajectory.__init__

    def counting(self, xyz, *arguments, **options):
        read.append(len(xyz))
        original(self, xyz, *arguments, **options)

    monkeypatch.setattr(md.Trajectory, "__init__", counting)
    analyze(names)
    assert 0 < max(read) < 10  # the frames of one macrostate, of the 300 in a file


def test_one_run_in_several_files_and_all_runs_in_one(md):
    names = write(md, ["part1.dcd", "part2.dcd"], [2000, 1600])
    frames = analyze(names, [WALK.ravel()]).levels[0].frames
    wanted = [list(divmod(f.frame, 2000)) for f in frames if f.macrostate == 1]
    assert runs_and_frames(md, "out/structures3-1.pdb") == wanted
    frames = analyze(write(md, ["all.dcd"], [3600]), force=True).levels[0].frames
    wanted = [[0, 300 * f.trajectory + f.frame] for f in frames if f.macrostate == 1]
    assert runs_and_frames(md, "out/structures3-1.pdb") == wanted


def test_files_that_do_not_fit_are_refused_before_any_tree(md, monkeypatch):
    monkeypatch.setattr("bace_gpu._analysis.job.run_one", lambda *_: pytest.fail("too late"))
    runs = [WALK[0, :200], WALK[1], WALK[2]]
    a, b, c = write(md, ["a.xtc", "b.xtc", "c.xtc"], [200, 300, 300], stride=5)
    Path("empty.xtc").write_bytes(b"")
    md.load("top.pdb").atom_slice(range(4)).save("small.pdb")
    for files, options, message in [
        ([a, b, c], {}, "a.xtc has 1,000 frames, but run 0 has 200 labels.*--stride 5 would fit"),
        ([a, b], {"stride": 5}, "2 files with 2,500 frames, and the labels 3 runs with 800"),
        ([b, a, c], {"stride": 5}, "b.xtc has 1,500 frames.*200 labels.*another order"),
        ([b, c, c], {"stride": 5}, "no stride makes all files fit"),
        ([a, b, "empty.xtc"], {}, "empty.xtc: MDTraj cannot read"),
        ([a, b, c], {"topology": "small.pdb"}, "a.xtc: MDTraj cannot read"),
        ([a, b, c], {"topology": None}, "--topology"),
    ]:
        with pytest.raises(bg.InputError, match=message):
            analyze(files, runs, **options)
    with pytest.raises(bg.InputError, match="stride of 5, each run lacks one label"):
        analyze([a, b, c], [run[1:] for run in runs], stride=5)
    with pytest.raises(bg.InputError, match="needs trajectories"):
        bg.analyze(models.simple(), coordinates=a)


def test_a_doubtful_order_is_refused_until_it_is_stated(md):
    names = write(md, [f"run{i}.dcd" for i in range(12)], [300] * 12)
    with pytest.raises(bg.InputError, match=r"run10\.dcd is given before run2\.dcd"):
        analyze(sorted(names))  # as a shell sorts them
    Path("order.txt").write_text("\n".join(sorted(names)))
    first = analyze("order.txt").levels[0].frames[0]
    run = int(sorted(names)[first.trajectory][3:-4])
    assert runs_and_frames(md, "out/structures3-0.pdb")[0] == [run, first.frame]
    # Files of labels are put in rising order, and so then are the coordinates.
    for number, run in enumerate(WALK):
        np.save(f"labels{number}.npy", run)
    first = (
        analyze(sorted(names), sorted(map(str, Path().glob("*.npy"))), force=True)
        .levels[0]
        .frames[0]
    )
    assert runs_and_frames(md, "out/structures3-0.pdb")[0] == [int(first.file[6:-4]), first.frame]


def test_the_dipeptide_s_macrostates_are_its_helical_and_extended_basins(md, data):
    folder = data / "dipeptide"
    words = ["run", folder / "microstates.npz", "--lag", 5, "--bootstrap", 30, "-o", "out"]
    words += "--features", folder / "angles.npz", "--feature-names", "phi", "psi"
    words += "--coordinates", *sorted(folder.glob("*.xtc")), "--topology", folder / "topology.pdb"
    assert main(list(map(str, words))) == 0
    level = bg.load("out").levels[0]
    helical, extended = np.argsort(level.feature_means["psi"])
    for macrostate, (low, high) in (helical, (-70, 45)), (extended, (110, 200)):
        own = np.degrees(md.compute_psi(md.load(f"out/structures2-{macrostate}.pdb"))[1][:, 0])
        psi = (np.append(own, level.feature_means["psi"][macrostate]) + 100) % 360 - 100
        assert ((low < psi) & (psi < high)).all()
