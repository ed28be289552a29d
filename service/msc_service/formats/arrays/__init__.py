"""Containers of named arrays, and how one of their arrays becomes the tensor."""
