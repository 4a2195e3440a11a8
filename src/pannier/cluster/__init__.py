"""Work on a Dask cluster. Nothing here is imported until a client or a scheduler is given."""
