"""Opens what was saved: a file of trees, or the folder of a finished run."""

import json
from pathlib import Path

from .._base.errors import InputError
from .._base.files import as_path
from .._batch.ensemble import Ensemble, load_trees
from .._read.folders import TREE_FILES
from .._read.options import PathName
from .._report.summary import FORMAT_VERSION, Json
from .._trees.hierarchy import Hierarchy
from . import older_folders, stored
from .folder import SUMMARY, Content, files_listed_in
from .result import Analysis, StoredOutput


def load(path: PathName) -> Analysis | Hierarchy | Ensemble:
    """Open a finished folder, or a file of trees. Nothing is unpickled.

    Returns
    -------
    Analysis, Hierarchy or Ensemble
        Whichever was saved there. A folder of release 0.1 or 0.2 gives all that it holds, and NaN
        or None for the rest.
    """
    folder = as_path(path)
    if not folder.is_dir():
        return load_trees(path)
    if not (folder / SUMMARY).exists():
        raise InputError(
            f"{folder} is not the folder of a finished run, since it has no {SUMMARY}; if the run "
            "was interrupted, the same command finishes it"
        )
    try:
        return _analysis(folder, _summary(folder))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{folder}: a file of this run cannot be read ({error})") from None
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{folder}: the results are damaged ({error!r})") from None


def _summary(folder: Path) -> Json:
    summary = json.loads((folder / SUMMARY).read_bytes())
    if (version := summary["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{folder / SUMMARY}: its format version is {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade bace_gpu"
        )
    return summary


def _analysis(folder: Path, summary: Json) -> Analysis:
    # Pictures and tables that the user has deleted are not needed for the results.
    names = [name for name in files_listed_in(summary) if (folder / name).exists()]
    trees = {name: load_trees(folder / name) for name in TREE_FILES if name in names}
    files: dict[str, Content] = {
        name: trees[name] if name in trees else (folder / name).read_bytes() for name in names
    }
    if stored.NAME in summary.get("files", ()):
        record = stored.unpack(folder / stored.NAME)
    else:
        record = older_folders.record_of(folder, summary)
    output = StoredOutput(record.pop("text"), summary, files)
    tree, ensemble = map(trees.get, TREE_FILES)
    return Analysis(**record, tree=tree, ensemble=ensemble, _output=output)  # type: ignore[arg-type]
