"""The compiled, sparse engines."""
