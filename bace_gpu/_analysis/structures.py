"""PDB files of each macrostate's representative frames, read from the coordinates by MDTraj."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError, plural
from .._base.files import as_path
from .._read.folders import expand, is_series, natural
from .._read.inputs import Inputs
from .._report.findings import Level

_IONS = {"NA", "CL", "K", "SOD", "CLA", "POT"}  # of the solvent; a bound metal is kept
_ENOUGH_ATOMS = 4
# MDTraj can jump to a frame in these formats. All others, such as PDB and GRO, are read through.
_SEEKABLE = {".xtc", ".trr", ".dcd", ".dtr", ".nc", ".ncdf", ".netcdf", ".h5", ".hdf5"}


class Coordinates:
    """The files that the labels were made from. Refuses those that do not fit the labels.

    Attributes
    ----------
    files : all that are read, also the topology
    """

    def __init__(self, given: Any, topology: Any, stride: int, inputs: Inputs) -> None:
        if inputs.trajectories is None:
            raise InputError("--coordinates needs trajectories of labels, and so --lag")
        self._mdtraj, self._stride, self._origins = _import_mdtraj(), stride, inputs.origins
        self._paths, order_is_stated = _listed(given)
        source = self._paths[0] if topology is None else as_path(topology)
        self.files = [*self._paths, source]
        with _reading(source, "; name a file that has one with --topology" * (topology is None)):
            self._topology = self._mdtraj.load_topology(str(source))
        sizes = {path: self._count_frames(path) for path in self._paths}
        lengths = [len(frames) for frames in inputs.trajectories]
        if not order_is_stated:
            self._paths = _in_order_of_runs(self._paths, sizes, lengths, stride, inputs)
        _check_fit(self._paths, [sizes[path] for path in self._paths], lengths, stride)
        # Frames are counted through all files. A run starts with its file, or where the last ends.
        self._file_starts = np.cumsum([0, *(sizes[path] for path in self._paths)])
        is_paired = len(self._paths) == len(lengths)
        self._run_starts = self._file_starts if is_paired else np.cumsum([0, *lengths]) * stride

    def pdb_files(self, levels: Iterable[Level]) -> dict[str, bytes]:
        """By file name. Solvent is left out, and all are superposed on the very first."""
        runs = {(origin.name, origin.number): run for run, origin in enumerate(self._origins)}
        wanted: dict[str, list[int]] = {}
        for level in levels:
            for frame in level.frames:
                start = self._run_starts[runs[frame.file, frame.trajectory]]
                name = f"structures{level.k}-{frame.macrostate}.pdb"
                wanted.setdefault(name, []).append(int(start + frame.frame * self._stride))
        frames = dict(self._read(sorted({place for places in wanted.values() for place in places})))
        files, reference = {}, None
        for name, places in wanted.items():
            models = self._mdtraj.join([frames[place] for place in places], check_topology=False)
            models = models.slice(slice(None))  # a copy, since other levels may share a frame
            fit = _atoms_to_fit(models.topology)
            reference = models[0] if reference is None else reference
            models.superpose(models[0].superpose(reference, atom_indices=fit), atom_indices=fit)
            with tempfile.TemporaryDirectory() as folder:
                models.save_pdb(path := os.path.join(folder, name))
                files[name] = Path(path).read_bytes()
        return files

    def _count_frames(self, path: Path) -> int:
        with _reading(path):
            if path.suffix not in _SEEKABLE:
                return sum(map(len, self._mdtraj.iterload(str(path), top=self._topology)))
            self._mdtraj.load_frame(str(path), 0, top=self._topology)  # checks the atoms
            with self._mdtraj.open(str(path)) as file:
                return len(file)

    def _read(self, places: Sequence[int]) -> Iterator[tuple[int, Any]]:
        """Each of these rising places with its frame, without the solvent."""
        numbers = np.searchsorted(self._file_starts, places, side="right") - 1
        for number in np.unique(numbers):
            path, start = self._paths[number], int(self._file_starts[number])
            indices = (np.compress(numbers == number, places) - start).tolist()
            with _reading(path):
                for index, frame in zip(indices, self._frames(path, indices), strict=True):
                    yield start + index, _without_solvent(frame)

    def _frames(self, path: Path, indices: list[int]) -> Iterator[Any]:
        if path.suffix not in _SEEKABLE:
            start = 0
            for chunk in self._mdtraj.iterload(str(path), top=self._topology):
                yield from (chunk[i - start] for i in indices if start <= i < start + len(chunk))
                start += len(chunk)
            return
        topology = [] if path.suffix in (".h5", ".hdf5") else [self._topology]  # these have theirs
        with self._mdtraj.open(str(path)) as file:
            for index in indices:
                file.seek(index)  # quick after the first, since the open file keeps an index
                yield file.read_as_traj(*topology, n_frames=1)


def _import_mdtraj() -> Any:
    try:
        import mdtraj
    except ImportError:
        raise InputError('--coordinates needs MDTraj: pip install ".[structures]"') from None
    return mdtraj


@contextmanager
def _reading(path: Path, advice: str = "") -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each of MDTraj's formats has errors of its own
        raise InputError(f"{path}: MDTraj cannot read this ({error}){advice}") from None


def _without_solvent(frame: Any) -> Any:
    solute = [atom.index for atom in frame.topology.atoms if not _is_solvent(atom.residue)]
    return frame.atom_slice(solute) if solute else frame


def _is_solvent(residue: Any) -> bool:
    return residue.is_water or residue.name.upper().strip("+-") in _IONS


def _atoms_to_fit(topology: Any) -> list[int]:
    """The alpha carbons of a protein, or else the heavy atoms, or else all."""
    atoms = list(topology.atoms)
    alphas = [atom.index for atom in atoms if atom.name == "CA"]
    heavy = [atom.index for atom in atoms if atom.element.number != 1]
    enough = (some for some in (alphas, heavy) if len(some) >= _ENOUGH_ATOMS)
    return next(enough, list(range(len(atoms))))


def _listed(given: Any) -> tuple[list[Path], bool]:
    """The files, and whether the user stated their order by listing them in a text file."""
    paths = expand(given)
    if len(paths) > 1 or paths[0].suffix != ".txt":
        return paths, False
    with _reading(paths[0]):
        lines = paths[0].read_text("utf-8-sig").splitlines()
    return expand([paths[0].parent / as_path(line.strip()) for line in lines if line.strip()]), True


def _in_order_of_runs(
    paths: list[Path], sizes: dict[Path, int], lengths: list[int], stride: int, inputs: Inputs
) -> list[Path]:
    """A numbered series that is given out of order is used only if its true order is certain."""
    rising = sorted(paths, key=natural)
    if paths == rising or not is_series(paths):
        return paths
    if len(inputs.names) == len(paths) and is_series(inputs.files[: len(paths)]):
        return rising  # the files of labels were sorted in the same way
    fitting = [
        order for order in (paths, rising) if _fits([sizes[p] for p in order], lengths, stride)
    ]
    if paths not in fitting and paths != sorted(paths, key=str):
        return paths  # not a shell's order either, so the check of lengths will name the fault
    if len(fitting) < 2:
        return (fitting or [paths])[0]
    early, late = next((a, b) for a, b in zip(paths, rising, strict=True) if a != b)
    raise InputError(
        f"{early} is given before {late}, and the lengths cannot tell whether the runs of labels "
        "are in that order too. Give the files with rising numbers, or list them in the runs' "
        "order in a .txt file, one a line, and give that as --coordinates"
    )


def _fits(sizes: Sequence[int], lengths: Sequence[int], stride: int) -> bool:
    """A file for each run; or, without a stride, one file for all runs or one run in many files."""
    if len(sizes) == len(lengths):
        return [-(-size // stride) for size in sizes] == list(lengths)
    return stride == 1 and 1 in (len(sizes), len(lengths)) and sum(sizes) == sum(lengths)


def _check_fit(paths: list[Path], sizes: list[int], lengths: list[int], stride: int) -> None:
    if _fits(sizes, lengths, stride):
        return
    if len(sizes) != len(lengths):
        raise InputError(
            f"the coordinates are {plural(len(sizes), 'file')} with {sum(sizes):,} frames, and the "
            f"labels {plural(len(lengths), 'run')} with {sum(lengths):,}; give a file for each run"
        )
    run = next(i for i, size in enumerate(sizes) if -(-size // stride) != lengths[i])
    advice = "no stride makes all files fit; are these the files that the labels were made from?"
    if _fits(sorted(sizes), sorted(lengths), stride):
        advice = "the files would fit in another order; give them in the order of the runs"
    elif _fits(sizes, lengths, other := -(-max(sizes) // max(lengths))):
        advice = f"--stride {other} would fit"
    elif _fits(sizes, [n + 1 for n in lengths], other := -(-max(sizes) // (max(lengths) + 1))):
        advice = (
            f"at a stride of {other}, each run lacks one label; give the frame that has none, "
            "often the first, the label -1"
        )
    raise InputError(
        f"{paths[run]} has {sizes[run]:,} frames, but run {run} has {lengths[run]:,} labels at a "
        f"stride of {stride}: {advice}"
    )
