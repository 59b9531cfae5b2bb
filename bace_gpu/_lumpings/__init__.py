"""Evidence, refinement and the vote."""
