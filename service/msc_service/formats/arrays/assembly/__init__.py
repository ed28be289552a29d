"""How named arrays become the tensor, whichever container held them."""
