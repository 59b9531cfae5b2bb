"""Pickles of the first release's count replicates name this module."""

from ._data.multinomial import RowSampler as RowSampler
