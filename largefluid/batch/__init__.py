"""Where a job runs: local workers, a Dask cluster, or a batch scheduler."""
