"""Growing the trees of a batch on cores, GPUs or a Dask cluster, with checkpoints."""
