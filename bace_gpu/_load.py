"""Opens what was saved: a file of trees, or the folder of a finished run or contrast."""

from ._analysis import stored
from ._analysis.finished import read_folder
from ._analysis.folder import SUMMARY
from ._analysis.result import Analysis
from ._base.files import as_path
from ._batch.ensemble import Ensemble, load_trees
from ._contrast.result import Contrast, system_folder
from ._read.options import PathName
from ._trees.hierarchy import Hierarchy


def load(path: PathName) -> Analysis | Contrast | Hierarchy | Ensemble:
    """Open a finished folder, or a file of trees. Nothing is unpickled.

    Returns
    -------
    Analysis, Contrast, Hierarchy or Ensemble
        Whichever was saved there. A folder of release 0.1 or 0.2 gives all that it holds, and NaN
        or None for the rest.

    Examples
    --------
    >>> import tempfile
    >>> import bace_gpu as bg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bg.analyze([[594, 6], [6, 394]], states=2).save(folder)
    ...     bg.load(folder).levels[0].populations.round(2).tolist()
    [0.6, 0.4]
    """
    folder = as_path(path)
    if folder.name in (SUMMARY, stored.NAME):  # these mean nothing without their folder
        folder = folder.parent
    if not folder.is_dir():
        return load_trees(path)
    fields, summary = read_folder(folder)
    if "systems" not in summary:
        return Analysis(**fields)
    systems = {
        system["name"]: Analysis(**read_folder(folder / system_folder(number))[0])
        for number, system in enumerate(summary["systems"])
    }
    return Contrast(**fields, systems=systems)
