"""Pickles of the first release's trajectory replicates name this module."""

from ._data.bootstrap import UnitSampler

_UnitSampler = UnitSampler
