"""`python -m bace_gpu` is `bace-gpu`."""

from ._cli import entry_point

entry_point()
