"""The final membership of the blocks that `refined` finds.

The search keeps a slice only if it has about half the loading of the others. Fainter members are
added here, once every block is known and none can be mistaken for part of another.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from math import log, prod, sqrt

import numpy as np

from msc_dbscan._engine.algebra import contract
from msc_dbscan._engine.tensor import Floats, Tensor, other_axes
from msc_dbscan._evidence.blocks import Block
from msc_dbscan._evidence.scores import Mask, decode, score_outside
from msc_dbscan._evidence.significance import Finding

# Bounds the chance that one axis of one block gains a slice of noise.
_GROWTH_RISK = 0.02


def mask_of(found: Sequence[Finding], shape: tuple[int, int, int]) -> Mask:
    mask = Mask(shape)
    for entry in found:
        mask.add(entry.block.indices)
    return mask


def pattern_sums(codes: Tensor, found: Sequence[Finding]) -> list[Floats]:
    """For each axis, (m, blocks): each slice's signed sum over each block's other two axes."""
    nothing = Mask(codes.shape)
    scores, _ = score_outside(codes, mask_of(found, codes.shape))
    if not scores.table.any():
        # The background has no noise to rank.
        scores, _ = score_outside(codes, nothing)
    return _sums(codes.decoded(partial(decode, scores=scores, mask=nothing)), found)


def _sums(scored: Tensor, found: Sequence[Finding]) -> list[Floats]:
    factors = [
        np.column_stack([entry.block.factor(axis, length) for entry in found]).astype(np.float32)
        for axis, length in enumerate(scored.shape)
    ]
    return [contract(scored, axis, factors) for axis in range(3)]


def _cells_per_slice(block: Block, axis: int) -> int:
    return block.cells // len(block.indices[axis])


def merge_extensions(codes: Tensor, found: list[Finding]) -> list[Finding]:
    """Fold a block into an earlier one whose pattern serves its slices about as well as its own."""
    suspects = []
    for first, second in combinations(range(len(found)), 2):
        later = found[second].block
        shares = np.divide(later.overlaps(found[first].block), list(map(len, later.indices)))
        axis = int(shares.argmin())
        if shares[axis] < 1 and min(shares[other] for other in other_axes(axis)) >= 0.6:
            suspects.append((first, second, axis))
    if not suspects:
        return found
    sums = pattern_sums(codes, found)
    kept = dict(enumerate(found))
    for first, second, axis in suspects:
        if first in kept and second in kept:
            earlier, later = found[first].block, found[second].block
            slices = np.setdiff1d(later.indices[axis], earlier.indices[axis])
            theirs, own = sums[axis][slices, first], sums[axis][slices, second]
            ratio = sqrt(_cells_per_slice(later, axis) / _cells_per_slice(earlier, axis))
            if ratio * np.abs(theirs).sum() >= 0.7 * np.abs(own).sum():
                merged = kept[first].block.with_slices(axis, slices, np.copysign(1.0, theirs))
                kept[first] = replace(kept[first], block=merged)
                del kept[second]
    return list(kept.values())


def grow(codes: Tensor, found: list[Finding]) -> list[Finding]:
    """Add each slice that carries a block's pattern beyond doubt."""
    if not found:
        return found
    scores, scored = score_outside(codes, mask_of(found, codes.shape))
    sums = _sums(scored, found)
    grown = []
    for column, entry in enumerate(found):
        block = entry.block
        for axis, length in enumerate(codes.shape):
            needed = log(2 * length / _GROWTH_RISK)
            totals = sums[axis][:, column]
            cells = _cells_per_slice(entry.block, axis)
            balance = prod(entry.block.sign_sums[other] for other in other_axes(axis))
            slices = np.flatnonzero(np.square(totals) > cells * needed)
            signs = np.sign(totals[slices])
            evidence = [
                scores.evidence(abs(total), (cells + lean) / 2, (cells - lean) / 2)
                for total, lean in zip(totals[slices], balance * signs, strict=True)
            ]
            sure = np.array(evidence) > needed
            block = block.with_slices(axis, slices[sure], signs[sure])
        grown.append(replace(entry, block=block))
    return grown
