"""The whole job: `analyze` and its result."""
