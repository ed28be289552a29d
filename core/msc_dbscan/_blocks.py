"""A signed block, and the price of having chosen it from all the blocks that there are."""

from dataclasses import dataclass
from math import exp, lgamma, log, prod

import numpy as np

from msc_dbscan._tensor import Floats, Indices

SIGNIFICANCE = 0.01
"""A block is reported when its p-value is at most this."""
LEAST_MARGIN = -log(SIGNIFICANCE)


@dataclass(frozen=True)
class Block:
    """Three ascending index sets, with a sign for each slice."""

    indices: list[Indices]
    signs: list[Floats]

    @property
    def cells(self) -> int:
        return prod(len(members) for members in self.indices)

    def sign_counts(self) -> tuple[float, float]:
        """How many cells count positively, and how many negatively."""
        balance = prod(float(signs.sum()) for signs in self.signs)
        return (self.cells + balance) / 2, (self.cells - balance) / 2

    def selection_cost(self, shape: tuple[int, int, int]) -> float:
        """-ln of the block's weight in a union bound over every signed block of the tensor."""
        mixed = sum(len(signs) - 1 for signs in self.signs if abs(signs.sum()) < len(signs))
        return placement_cost(self.indices, shape) + mixed * log(2)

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
    return log(2) + sum(
        log(2 * length)
        + lgamma(length + 1)
        - lgamma(len(members) + 1)
        - lgamma(length - len(members) + 1)
        for members, length in zip(indices, shape, strict=True)
    )


def p_value(margin: float) -> float:
    """From a block's evidence less its selection cost."""
    return exp(-max(margin, 0.0))


def thin(indices: list[Indices], most_cells: int) -> list[Indices]:
    """Evenly spaced positions in each index set, the longest thinned first, to fit `most_cells`."""
    sides = [len(members) for members in indices]
    room = float(most_cells)
    for left, axis in zip((3, 2, 1), sorted(range(3), key=sides.__getitem__), strict=True):
        sides[axis] = min(sides[axis], max(1, int(room ** (1 / left) + 1e-9)))
        room /= sides[axis]
    return [
        np.arange(side) * len(members) // side for side, members in zip(sides, indices, strict=True)
    ]
