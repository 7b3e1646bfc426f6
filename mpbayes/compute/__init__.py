"""Where work runs: on threads, or on Dask. It knows nothing of models or of files."""
