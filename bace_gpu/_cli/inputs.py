"""What the command's input files hold: one model, or a batch."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from scipy import sparse

from .._base.errors import InputError
from .._data.counts import as_counts
from .._data.trajectories import Trajectory, count_transitions
from .._read import read_counts, read_trajectories
from .._read.files import list_files


class Data(NamedTuple):
    names: list[str]
    counts: sparse.csr_array | None = None
    trajectories: list[Trajectory] | None = None
    batch: Sequence[sparse.csr_array] | None = None


def from_trajectories(names: list[str], trajectories: list[Trajectory], lag: int) -> Data:
    counts = count_transitions(trajectories, lag)
    if counts.nnz == 0:
        raise InputError(
            f"there are no transitions at lag {lag}: every pair of frames has a gap (-1)"
        )
    return Data(names, as_counts(counts), trajectories)


def read_inputs(arguments: Namespace) -> Data:
    files = list_files(arguments.inputs)
    names = list(map(str, files))
    common: dict[str, Any] = {
        name: getattr(arguments, name) for name in ("dataset", "decimal", "allow_pickle")
    }
    if arguments.lag is not None:
        found = read_trajectories(files, layout=arguments.layout, column=arguments.column, **common)
        return from_trajectories(names, found, arguments.lag)
    if arguments.layout is not None or arguments.column is not None:
        raise InputError("--layout and --column are for trajectories, which need --lag")

    def read(file: Path) -> Any:
        return read_counts(file, header=arguments.header, **common)

    if len(files) > 1:
        return Data(names, batch=_FileBatch(files, read))
    content = read(files[0])
    return Data(names, content) if sparse.issparse(content) else Data(names, batch=content)


class _FileBatch(Sequence[sparse.csr_array]):
    """Every file is checked at once, and read again when its turn comes."""

    def __init__(self, files: list[Path], read: Callable[[Path], Any]) -> None:
        self._members: list[Callable[[], Any]] = []
        for file in files:
            content = read(file)
            if sparse.issparse(content):
                self._members.append(partial(read, file))
            else:
                self._members += [partial(content.__getitem__, i) for i in range(len(content))]

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, index: Any) -> Any:
        return self._members[index]()
