"""The containers of named arrays, one module each."""
