"""The evidence for a lumping, its refinement, and the vote of many lumpings."""
