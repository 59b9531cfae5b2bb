"""Compares systems on shared microstates. It is a layer over the analysis of one system."""
