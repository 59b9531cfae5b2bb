"""Many trees: sources, checkpoints, Dask and the ensemble."""
