"""Sparse alternating search for blocks in a tensor of scores, from many starts at once."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from msc_dbscan._engine.algebra import contract
from msc_dbscan._engine.jit import FLOAT, kernel, reads, writes
from msc_dbscan._engine.tensor import Floats, Indices, Tensor, other_axes
from msc_dbscan._evidence.blocks import Block

Factors = list[NDArray[np.float32]]
"""For each axis an (m, starts) matrix of unit columns. A zero column is yet to be found."""


def paired_starts(vectors: Sequence[Floats]) -> Factors:
    """From k vectors for each axis, 3k starts that each leave one axis open."""
    count = max(block.shape[1] for block in vectors)
    starts = [np.zeros((len(block), 3 * count), np.float32) for block in vectors]
    for open_axis in range(3):
        for axis in other_axes(open_axis):
            repeated = vectors[axis][:, np.arange(count) % vectors[axis].shape[1]]
            starts[axis][:, open_axis * count : (open_axis + 1) * count] = repeated
    return starts


def search(
    scores: Tensor,
    factors: Factors,
    shape: tuple[int, int, int],
    shrinkage: Sequence[float],
    most_sweeps: int,
) -> list[tuple[Block, float]]:
    """The distinct blocks that the starts end in, each with the signed sum of its scores.

    There is a sweep of soft thresholding for each `shrinkage`, a share of the largest loading.
    Then slices are kept or dropped outright, at the cost that they have in a tensor of `shape`,
    of which `scores` may be a part.
    """
    for share in shrinkage:
        for axis in range(3):
            _soft_threshold(contract(scores, axis, factors), share, factors[axis])
    for sweep in range(most_sweeps):
        before = [factor.copy() for factor in factors]
        for axis in range(3):
            projections = contract(scores, axis, factors)
            _keep_best(projections, _size_costs(shape[axis]), factors[axis])
        if sweep and all(map(np.array_equal, before, factors)):
            break
    z_scores = np.einsum("kr,kr->r", projections, factors[2])
    found: dict[tuple[bytes, ...], tuple[int, list[Indices]]] = {}
    for column in np.flatnonzero(z_scores > 0).tolist():
        indices = [np.flatnonzero(factor[:, column]) for factor in factors]
        key = tuple(members.tobytes() for members in indices)
        if key not in found or z_scores[column] > z_scores[found[key][0]]:
            found[key] = (column, indices)
    blocks = []
    for column, indices in found.values():
        signs = [
            np.sign(factor[members, column], dtype=np.float64)
            for factor, members in zip(factors, indices, strict=True)
        ]
        block = Block(indices, signs)
        blocks.append((block, float(z_scores[column]) * block.cells**0.5))
    return blocks


@lru_cache(maxsize=8)
def _size_costs(length: int) -> Floats:
    """ln C(length, size), for each size from 0."""
    sizes = np.arange(length + 1)
    return np.asarray(gammaln(length + 1) - gammaln(sizes + 1) - gammaln(length - sizes + 1))


@kernel((reads("float64", 2), FLOAT, writes("float32", 2)))
def _soft_threshold(projections: Floats, share: float, factor: Any) -> None:
    length, starts = projections.shape
    for column in range(starts):
        largest = 0.0
        for i in range(length):
            largest = max(largest, abs(projections[i, column]))
        if largest < 1e-30:
            continue
        threshold, squares = share * largest, 0.0
        for i in range(length):
            squares += max(abs(projections[i, column]) - threshold, 0.0) ** 2
        for i in range(length):
            kept = max(abs(projections[i, column]) - threshold, 0.0) / np.sqrt(squares)
            factor[i, column] = kept if projections[i, column] > 0 else -kept


@kernel((reads("float64", 2), reads("float64", 1), writes("float32", 2)))
def _keep_best(projections: Floats, size_costs: Floats, factor: Any) -> None:
    """Keep the l slices that maximise (their sum)² / 2l less the cost of choosing them.

    They are the highest, the lowest, or, at one bit more each, the largest in magnitude.
    """
    length, starts = projections.shape
    values = np.empty(length)
    for column in range(starts):
        for i in range(length):
            values[i] = projections[i, column]
        order = np.argsort(values)
        best, best_high, best_low = -np.inf, 0, 0
        for kind in range(3):
            total, high, low = 0.0, 0, 0
            for size in range(1, length + 1):
                top, bottom = values[order[length - 1 - high]], -values[order[low]]
                if kind == 0 or (kind == 2 and top >= bottom):
                    total, high = total + top, high + 1
                else:
                    total, low = total + bottom, low + 1
                gain = max(total, 0.0) ** 2 / (2 * size) - size_costs[size]
                gain -= (size - 1) * np.log(2.0) if high and low else 0.0
                if gain > best and total > 0.0:
                    best, best_high, best_low = gain, high, low
        for i in range(length):
            sign = -1.0 if i < best_low else 1.0 if i >= length - best_high else 0.0
            factor[order[i], column] = sign / np.sqrt(max(best_high + best_low, 1))
