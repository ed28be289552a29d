"""The engine whose tiles are the entries of a sparse tensor."""
