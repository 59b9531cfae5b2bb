"""The macrostates' model and its tests."""
