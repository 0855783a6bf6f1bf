"""Workers: processes, executors and Dask, and cleaning up after them."""
