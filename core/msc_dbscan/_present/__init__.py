"""A result as words, as HTML and as tables. Nothing here reads the tensor."""
