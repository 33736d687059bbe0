"""Running an experiment's cases, in this process, on a pool or on Dask."""
