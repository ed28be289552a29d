"""The tensor that is visited by tiles (threads, Dask, sparse), and the compiled kernels."""
