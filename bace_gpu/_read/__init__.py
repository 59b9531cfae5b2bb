"""Reading users' data. The kind of a file is judged by its content, never by its name."""
