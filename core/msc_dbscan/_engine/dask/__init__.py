"""The engine whose tiles are visited by the workers of a Dask cluster."""
