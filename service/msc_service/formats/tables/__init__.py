"""Tables, long or wide: the role of each column, and how the rows become a tensor."""
