"""Reading users' files. The kind of a file is judged by its content, never by its name."""

import importlib


def __getattr__(name: str) -> object:
    # On first use, since the command line imports `options` and `--help` must stay instant.
    if name not in ("read_counts", "read_trajectories"):
        raise AttributeError(name)
    return getattr(importlib.import_module(f".{name.removeprefix('read_')}", __name__), name)
