"""The tree, and the stored format as plain arrays."""
