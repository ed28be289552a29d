"""The significance of blocks that a search proposes."""

from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.tensor import Floats, Spans, Tensor, part_within, sub_cube, within
from msc_dbscan._evidence.blocks import LEAST_MARGIN, Block
from msc_dbscan._evidence.scores import Scores


@dataclass(frozen=True)
class Finding:
    """A block that noise cannot explain."""

    block: Block
    total: float
    """The signed sum of its scores."""
    margin: float
    """-ln of its p-value."""

    @property
    def z_score(self) -> float:
        return self.total / sqrt(self.block.cells)


def significant(
    proposals: list[tuple[Block, float]],
    tensor: Tensor,
    scores: Scores,
    shape: tuple[int, int, int],
) -> list[Finding]:
    """Of blocks with their signed sums, those that noise cannot explain, by falling margin.

    `tensor` holds their scores, and may be a part of a tensor of `shape`.
    """
    # Skewed scores can raise the evidence above z²/2, but hardly fourfold.
    hopeful = [
        (block, total)
        for block, total in proposals
        if 2 * total**2 / block.cells > block.selection_cost(shape)
    ]
    if not hopeful:
        return []
    blocks = [block for block, _ in hopeful]
    inside = np.zeros((len(blocks), 3))
    slices = [np.zeros((length, 2)) for length in tensor.shape]
    for spans, (tile_inside, tile_slices) in tensor.map(_audit_tile, blocks):
        inside += tile_inside
        for sums, span, part in zip(slices, spans, tile_slices, strict=True):
            sums[span] += part
    passed = []
    for (block, total), (cells, squares, balance) in zip(hopeful, inside, strict=True):
        evidence = scores.evidence(total, (cells + balance) / 2, (cells - balance) / 2)
        # Slices that are merely noisier than the rest make a block of large sums.
        loudness = 1.0
        for sums, members in zip(slices, block.indices, strict=True):
            around_cells, around_squares = sums[members].sum(axis=0) - (cells, squares)
            if around_cells >= max(cells, 30):
                loudness *= around_squares / around_cells / scores.variance
        margin = evidence / max(loudness, 1.0) - block.selection_cost(shape)
        if margin >= LEAST_MARGIN:
            passed.append(Finding(block, total, margin))
    return sorted(passed, key=lambda entry: -entry.margin)


def _audit_tile(
    tile: NDArray[Any], spans: Spans, blocks: list[Block]
) -> tuple[Floats, list[Floats]]:
    """For each block, and each slice: the cells that have a score, and their sum of squares.

    For a block also how many more of those cells count positively than negatively.
    """
    inside = np.zeros((len(blocks), 3))
    for row, block in zip(inside, blocks, strict=True):
        parts = list(map(within, block.indices, spans))
        if all(part.stop > part.start for part in parts):
            first, second, third = (block.signs[axis][parts[axis]] for axis in range(3))
            values = sub_cube(tile, part_within(block.indices, spans))
            scored = values != 0
            row[:] = scored.sum(), np.vdot(values, values), first @ (scored @ third @ second)
    both = np.stack([tile != 0, np.square(tile)])
    fibres = (both @ np.ones(tile.shape[2], both.dtype)).astype(np.float64)
    depth = np.ones(fibres[0].size, both.dtype) @ both.reshape(2, -1, tile.shape[2])
    return inside, [fibres.sum(axis=2).T, fibres.sum(axis=1).T, depth.T]
