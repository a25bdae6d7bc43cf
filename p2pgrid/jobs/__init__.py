"""Work that is spread over Dask workers, or kept on disk so that it can be resumed."""
