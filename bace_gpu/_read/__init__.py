"""Reading users' data. The kind of a file is told from its content, never from its name."""
