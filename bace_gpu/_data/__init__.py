"""Checked counts and trajectories, trimming and replicates."""
