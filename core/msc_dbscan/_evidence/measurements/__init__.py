"""Tensors in which every cell has a value: their background, and the scores that it leaves."""
