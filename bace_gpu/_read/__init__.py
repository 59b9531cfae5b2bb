"""Reading users' files. The kind of a file is judged by its content, never by its name."""

from .counts import read_counts
from .trajectories import read_trajectories

__all__ = ["read_counts", "read_trajectories"]
