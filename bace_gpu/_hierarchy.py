"""Pickles of the first release's trees name this module."""

from ._trees.tree import Record as Record
