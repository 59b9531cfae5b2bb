"""Reads the folder of a finished run."""

import json
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._batch.ensemble import load_trees
from .._read.folders import TREE_FILES
from .._report.summary import FORMAT_VERSION, Json
from . import older_folders, stored
from .folder import SUMMARY, Content, files_listed_in
from .result import StoredOutput


def read_folder(folder: Path) -> tuple[dict[str, Any], Json]:
    """The fields of the result that was saved there, and its summary."""
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder; give the output folder of a finished run")
    if not (folder / SUMMARY).exists():
        raise InputError(
            f"{folder} is not the folder of a finished run, since it has no {SUMMARY}; if the run "
            "was interrupted, the same command finishes it"
        )
    try:
        summary = _summary(folder)
        return _fields(folder, summary), summary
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


def _fields(folder: Path, summary: Json) -> dict[str, Any]:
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
    record["_output"] = StoredOutput(record.pop("text"), summary, files)
    record["tree"], record["ensemble"] = map(trees.get, TREE_FILES)
    return record
