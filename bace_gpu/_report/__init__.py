"""Figures, page, tables and summary, from plain findings."""
