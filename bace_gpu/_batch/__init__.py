"""Many trees: jobs, checkpoints, Dask and the ensemble."""
