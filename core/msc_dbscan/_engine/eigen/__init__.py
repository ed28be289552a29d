"""The top eigenpair of every slice, dense or sparse, by compiled Lanczos iteration."""
