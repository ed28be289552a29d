"""Tensors that are given by reference: a path, a URL or a Zarr store."""
