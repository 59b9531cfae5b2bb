"""The output folder: which files are ours to replace, and the order in which they are written."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from .._base.errors import InputError, warn
from .._base.files import as_path, whole_file
from .._batch.checkpoint import Checkpoint
from .._batch.ensemble import Ensemble
from .._read.folders import TREE_FILES, is_result_name
from .._read.options import PathName
from .._trees.hierarchy import Hierarchy
from .counting import Data
from .request import Request

SUMMARY = "summary.json"
_UNFINISHED = ".bace-unfinished"  # lists the results of a run that did not end
# These names mark results, ours or another program's, and a run may come to write any of them.
_RESULT = re.compile(
    r"(hierarchy|ensemble)\.npz|(map|refined)\d+\.dat|consensus\d+\.csv|bayesFactors\.dat"
    r"|summary\.json|report\.html"
)
_SYSTEM_FOLDER = re.compile(r"^system\d+/")

Content = str | bytes | Hierarchy | Ensemble


class Folder:
    """Made by `opened`, which holds the lock."""

    def __init__(self, checkpoint: Checkpoint, force: bool) -> None:
        self.checkpoint, self.path = checkpoint, checkpoint.folder
        self._written: set[str] = set()
        names = {path.name for path in self.path.iterdir()}
        names |= {f"{path.parent.name}/{path.name}" for path in self.path.glob("system[0-9]*/*")}
        self._named_like_results = set(filter(_is_result, names))
        self._stale = self._named_like_results & self._listed()
        self._old = self._stale | set(filter(_RESULT.fullmatch, names))
        # A checkpoint beside whole results is from a later run, and gives no leave to replace them.
        resuming = _UNFINISHED in names or (bool(checkpoint.parts()) and SUMMARY not in names)
        self._force, self._replaceable = force, self._old if resuming else set()
        self._inputs: dict[tuple[int, int], Path] = {}
        self.reserve(())

    @property
    def has_old_results(self) -> bool:
        """Whether this run would replace or delete another run's results or checkpoint."""
        is_forced = self._force and bool(self._old or self.checkpoint.parts())
        return is_forced or bool(self._old - self._replaceable)

    def protect(self, inputs: Iterable[Path]) -> None:
        """These are never replaced or deleted, under whatever name they are in the folder."""
        self._inputs = {identity: path for path in inputs if (identity := _identity(path))}
        self.reserve(())

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse now what could not be written later."""
        present = {name for name in (*self._old, *names) if os.path.lexists(self.path / name)}
        for name in sorted(present - self._written):
            if (identity := _identity(self.path / name)) in self._inputs:
                raise InputError(
                    f"the input {self._inputs[identity]} would be replaced or deleted as "
                    f"{self.path / name}, the name of a result; choose another folder"
                )
        if (old := sorted(present - self._written - self._replaceable)) and not self._force:
            raise InputError(
                f"{self.path} holds another run's results ({old[0]}); choose another folder, or "
                "replace them with --force"
            )

    def write(self, files: Mapping[str, Content]) -> None:
        """Some of the results. Until `finish`, the same run may be started again."""
        self.reserve(files)
        self._put(_UNFINISHED, "\n".join(sorted({*self._stale, *self._written, *files})))
        (self.path / SUMMARY).unlink(missing_ok=True)
        for name, content in files.items():
            if name not in self._written:
                self._put(name, content)
                self._written.add(name)
        # Old files go only now that the new trees are safe. Left there, they could pass for new.
        self._remove(self._stale - self._written)

    def finish(self, files: Mapping[str, Content]) -> None:
        """All of the results. The summary comes last, and marks them as whole."""
        self.write({name: content for name, content in files.items() if name != SUMMARY})
        self._remove(self._written - files.keys())
        self._put(SUMMARY, files[SUMMARY])
        self.checkpoint.clear()
        self._remove([_UNFINISHED])
        inputs = {path.name for path in self._inputs.values()}
        # Files that no run lists are not ours to delete, but they could pass for new results.
        if leftovers := sorted(self._named_like_results - self._stale - files.keys() - inputs):
            warn(
                f"{self.path} also holds {', '.join(leftovers)}, which this run did not write and "
                "has left alone; do not take that for a part of its results"
            )

    def _listed(self) -> set[str]:
        """What an earlier run says that it wrote. Nothing else is deleted, whatever its name."""
        listed: set[str] = set()
        with suppress(OSError, ValueError):
            listed.update((self.path / _UNFINISHED).read_text("utf-8").split())
        with suppress(OSError, ValueError, KeyError, TypeError):
            listed.update(files_listed_in(json.loads((self.path / SUMMARY).read_bytes())))
        return listed

    def _put(self, name: str, content: Content) -> None:
        (self.path / name).parent.mkdir(exist_ok=True)
        if isinstance(content, Hierarchy | Ensemble):
            content.save(self.path / name)
            return
        with whole_file(self.path / name) as stream:
            # A file name that is not valid Unicode must not cost the user the report.
            stream.write(
                content.encode("utf-8", "replace") if isinstance(content, str) else content
            )

    def _remove(self, names: Iterable[str]) -> None:
        for name in names:
            (self.path / name).unlink(missing_ok=True)
            if "/" in name:
                _remove_if_empty((self.path / name).parent)


@contextmanager
def opened(path: PathName, force: bool) -> Iterator[Folder]:
    path = as_path(path)
    with ExitStack() as stack:
        if not os.path.exists(path):
            stack.callback(_remove_if_empty, path)
        yield Folder(stack.enter_context(Checkpoint(path)), force)


def files_listed_in(summary: Mapping[str, Any]) -> list[str]:
    """The files that a finished run wrote, or may have written. None lies outside its folder."""
    if "files" in summary:
        return list(filter(_is_result, summary["files"]))
    # The summary of version 0.1 has no such list.
    ks = [level["k"] for level in summary["levels"]]
    names = [
        name.format(k) for name in ("map{}.dat", "refined{}.dat", "consensus{}.csv") for k in ks
    ]
    picture = ["landscape.png"] * (summary["settings"]["command"] == "demo")
    return [*names, *TREE_FILES, "bayesFactors.dat", "report.html", *picture]


def names_for(ks: Sequence[int], data: Data, request: Request) -> list[str]:
    """Those files of some levels whose names a user might also have chosen."""
    kinds = ["labels{}.dat", "macrostates{}.csv"]
    kinds += ["frames{}.csv"] * (data.inputs.trajectories is not None)
    kinds += ["assignments{}.npz"] * request.assignments
    names = [name.format(k) for name in kinds for k in ks]
    return names + [f"structures{k}-{i}.pdb" for k in ks if data.coordinates for i in range(k)]


def _is_result(name: str) -> bool:
    """By its path within the folder. A contrast has a folder for each system."""
    return is_result_name(_SYSTEM_FOLDER.sub("", name, count=1)) and ".." not in name


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _remove_if_empty(path: PathName) -> None:
    with suppress(OSError):
        os.rmdir(path)
