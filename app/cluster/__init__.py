"""Training on a Dask cluster. Nothing imports this package unless A2BAS_DASK_SCHEDULER is set."""
