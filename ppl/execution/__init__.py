"""The sampling loop, threads, checkpoints and Dask."""
