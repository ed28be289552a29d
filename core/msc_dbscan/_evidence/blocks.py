"""A signed block, and the price of having chosen it from all the blocks that there are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import exp, lgamma, log, prod

import numpy as np

from msc_dbscan._engine.tensor import Floats, Indices

SIGNIFICANCE = 0.01
"""A block is reported when its p-value is at most this."""
LEAST_MARGIN = -log(SIGNIFICANCE)


@dataclass(frozen=True)
class Block:
    """Three ascending index sets, with a sign for each slice."""

    indices: list[Indices]
    signs: list[Floats]

    @cached_property
    def cells(self) -> int:
        return prod(map(len, self.indices))

    @cached_property
    def sign_sums(self) -> list[float]:
        return [sum(signs.tolist()) for signs in self.signs]

    def selection_cost(self, shape: tuple[int, int, int]) -> float:
        """-ln of the block's weight in a union bound over every signed block of the tensor."""
        sides = zip(map(len, self.signs), self.sign_sums, strict=True)
        free_signs = sum(side - 1 for side, total in sides if abs(total) < side)
        return placement_cost(self.indices, shape) + free_signs * log(2)

    def factor(self, axis: int, length: int) -> Floats:
        """The signs of one axis, with 0 for the slices outside."""
        factor = np.zeros(length)
        factor[self.indices[axis]] = self.signs[axis]
        return factor

    def overlaps(self, other: "Block") -> list[int]:
        """How many slices the two share on each axis."""
        return [
            len(np.intersect1d(mine, theirs, assume_unique=True))
            for mine, theirs in zip(self.indices, other.indices, strict=True)
        ]

    def with_slices(self, axis: int, slices: Indices, signs: Floats) -> "Block":
        indices, all_signs = list(self.indices), list(self.signs)
        indices[axis], first = np.unique(np.concatenate([indices[axis], slices]), return_index=True)
        all_signs[axis] = np.concatenate([all_signs[axis], signs])[first]
        return Block(indices, all_signs)


def placement_cost(indices: list[Indices], shape: tuple[int, int, int]) -> float:
    """For each axis: a size, the slices, and whether signs vary. Then one overall sign."""
    return log(2) + sum(map(_axis_cost, map(len, indices), shape))


@lru_cache(maxsize=1024)
def _axis_cost(size: int, length: int) -> float:
    return log(2 * length) + lgamma(length + 1) - lgamma(size + 1) - lgamma(length - size + 1)


def p_value(margin: float) -> float:
    """From a block's evidence less its selection cost."""
    return exp(-max(margin, 0.0))


def thinned_sides(sides: Sequence[int], most_cells: int) -> list[int]:
    """Shorten the longest sides until their product is at most `most_cells`."""
    sides, room = list(sides), float(most_cells)
    for left, axis in zip((3, 2, 1), sorted(range(3), key=sides.__getitem__), strict=True):
        sides[axis] = min(sides[axis], max(1, int(room ** (1 / left) + 1e-9)))
        room /= sides[axis]
    return sides


def evenly(indices: Indices, count: int) -> Indices:
    """`count` of the indices, evenly spaced."""
    return indices[np.arange(count) * len(indices) // count]
