"""From the paths that were given to the files that hold data."""

import glob
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from .._base.errors import InputError, warn
from .._base.files import DAMAGE, as_path
from .options import PathName

_PART = re.compile(r"bace-part-\d+\.npz")
TREE_FILES = ("hierarchy.npz", "ensemble.npz")
_RESULT = re.compile(
    r"bayesFactors\.dat|summary\.json|report\.html|landscape\.png|report-.*\.svg"
    r"|bace-analysis\.npz|differences\.csv|structures\d+-\d+\.pdb"
)
_OF_A_LEVEL = re.compile(
    r"(?:map|refined|labels)(\d+)\.dat|(?:consensus|macrostates|frames)(\d+)\.csv|assignments(\d+)\.npz"
)
_UNASKED = ("PROVENANCE.txt", "Thumbs.db", "desktop.ini")  # MSMBuilder 3 and Windows leave these
_PROSE = re.compile(r"(readme|licen[cs]e)(\.(md|rst|txt))?", re.IGNORECASE)


def list_files(paths: PathName | Iterable[PathName], besides: object = None) -> list[Path]:
    """Patterns are expanded and folders opened. Their files, and numbered series, are sorted.

    `besides` may be a file that an option names, which is no data.
    """
    if is_series(given := expand(paths)):
        given.sort(key=natural)
    files = [file for path in given for file in (_inside(path) if os.path.isdir(path) else [path])]
    for path, times in Counter(map(os.path.realpath, files)).most_common(1):
        if times > 1:
            warn(f"{path} was given {times} times; copies make the data seem surer than they are")
    if isinstance(besides, Path):
        return [f for f in files if os.path.realpath(f) != os.path.realpath(besides)] or files
    return files


def expand(paths: PathName | Iterable[PathName]) -> list[Path]:
    """One path or several, in the order given, with each pattern replaced by its files."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    named: Iterable[object] = paths if several else [paths]  # type: ignore[assignment]
    if not (given := [match for path in named for match in _matches(as_path(path))]):
        raise InputError("no input file was given")
    return given


def is_series(paths: Iterable[Path]) -> bool:
    """Whether the names differ only in their numbers."""
    return len({re.sub(r"\d+", "0", str(path)) for path in paths}) == 1


def _matches(path: Path) -> list[Path]:
    """The files of a pattern such as `traj*.txt`, which Python and Windows leave unexpanded."""
    if os.path.lexists(path) or not re.search(r"[*?[]", pattern := str(path)):
        return [path]
    # Brackets may be part of a folder's name.
    if not (found := glob.glob(pattern) or glob.glob(pattern.replace("[", "[[]"))):
        raise InputError(f"{path}: no file has this name or matches it as a pattern")
    return sorted(map(Path, found), key=natural)


def natural(name: object) -> list[int | str]:
    """A sort key that puts traj2 before traj10."""
    return [int(s) if i % 2 else s for i, s in enumerate(re.split(r"([0-9]+)", str(name)))]


def is_result_name(name: str) -> bool:
    return name in TREE_FILES or bool(_RESULT.fullmatch(name) or _OF_A_LEVEL.fullmatch(name))


def _inside(folder: Path) -> list[Path]:
    names = [path.name for path in folder.glob("[!.]*") if not path.is_dir()]
    names = [name for name in names if name not in _UNASKED and not _PART.fullmatch(name)]
    others = _results(folder, names) | set(filter(_PROSE.fullmatch, names))
    if not (data := sorted(set(names) - others, key=natural)):
        what = "only results or notes, and no data" if others else "no files"
        raise InputError(f"{folder}: the folder holds {what}")
    if others:
        listed = ", ".join(sorted(others, key=natural))
        warn(f"{folder}: these are notes or results of bace_gpu, and were not read: {listed}")
    return [folder / name for name in data]


def _results(folder: Path, names: list[str]) -> set[str]:
    """Names alone prove nothing: `assignments3.npz` may as well be a user's fourth run."""
    trees = {name for name in TREE_FILES if name in names and _holds_trees(folder / name)}
    if not trees:
        return set()
    found = {name for name in names if _RESULT.fullmatch(name)}
    for name in names:
        if match := _OF_A_LEVEL.fullmatch(name):
            k = next(filter(None, match.groups()))
            if {f"map{k}.dat", f"consensus{k}.csv", f"macrostates{k}.csv"} & set(names):
                found.add(name)
    return trees | found


def _holds_trees(path: Path) -> bool:
    with suppress(*DAMAGE), zipfile.ZipFile(path) as archive:
        return {"format_version.npy", "merges.npy"} <= set(archive.namelist())
    return False
