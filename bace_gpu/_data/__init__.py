"""The data in memory: checked count matrices and trajectories, and their bootstrap replicates."""
