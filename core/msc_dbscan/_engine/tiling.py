"""Cutting an array into boxes. The readers and the plots use it too, so it loads no library."""

from collections.abc import Sequence
from itertools import product
from math import prod


def joined_chunks(shape: Sequence[int], chunk: Sequence[int], cells: int) -> tuple[int, ...]:
    """The sides of a box of whole chunks, joined from the last axis on while it fits `cells`."""
    sides = list(chunk)
    for axis in reversed(range(len(shape))):
        sides[axis] = min(shape[axis], sides[axis] * max(1, cells // prod(sides)))
    return tuple(sides)


def tiles(shape: Sequence[int], sides: Sequence[int]) -> list[tuple[slice, ...]]:
    """The spans of the boxes of these `sides` that cover `shape`, in C order."""
    cuts = (
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(shape, sides, strict=True)
    )
    return list(product(*cuts))
