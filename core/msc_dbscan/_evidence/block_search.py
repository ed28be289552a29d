"""Sparse alternating search for blocks, from many starts at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import log
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.indexing import Floats, Indices, other_axes
from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.tiles import AXES
from msc_dbscan._evidence.blocks import Block, Factors, Finding
from msc_dbscan._evidence.statistics import log_binomials

_BIT = log(2)


class Field(Protocol):
    """What is left of a tensor without its background: `Scores`, `Presence` or `Sizes`."""

    live: list[Indices]
    """The slices that may join a block."""
    lengths: list[int]
    """How many slices a block could have been chosen from."""

    def starts(self, count: int) -> Factors:
        """About `count` patterns from which to search."""

    def excess(self, axes: Sequence[int], factors: Sequence[NDArray[Any]]) -> list[Floats]:
        """For each axis (m, patterns): how far a slice follows a pattern, in noise deviations."""

    def judge(self, blocks: Sequence[Block]) -> list[Finding]:
        """Each block's evidence, less the cost of having chosen it."""


@dataclass(frozen=True)
class Effort:
    starts: int
    shrinkage: tuple[float, ...]
    """A sweep of soft thresholding for each, at this share of the largest loadings."""
    sweeps: int
    """The most sweeps after those, in which slices are kept or dropped at their selection cost."""


def search(field: Field, effort: Effort) -> list[Finding]:
    """The distinct blocks that the starts end in, with their evidence, but for hopeless ones.

    It is the truncated tensor power method. Each axis in turn takes the tensor's contraction with
    the other two factors: first soft-thresholded, then cut to the l slices that maximise
    (their sum)² / 2l - ln C(m, l).

    References
    ----------
    Provable sparse tensor decomposition, arXiv:1502.01425.
    """
    if not all(map(len, field.live)):
        return []
    factors = field.starts(effort.starts)
    for share in effort.shrinkage:
        for axis in AXES:
            _soft_threshold(field.excess([axis], factors)[0], share, factors[axis])
    ended: dict[bytes, tuple[Block, float]] = {}
    for sweep in range(effort.sweeps):
        before = _keys(factors)
        for axis in AXES:
            (excess,) = field.excess([axis], factors)
            factors[axis] = _best_slices(field, axis, excess)
        z_scores = np.einsum("kr,kr->r", excess, factors[2])
        moving = {}
        for column, key in enumerate(_keys(factors)):
            if z_scores[column] > 0 and key not in ended:
                if key == before[column] or sweep == effort.sweeps - 1:
                    ended[key] = Block.of(factors, column), z_scores[column]
                else:
                    moving[key] = column
        if not moving:
            break
        factors = [factor.take(list(moving.values()), axis=1) for factor in factors]
    # Skewed scores can raise the evidence above z²/2, but hardly twofold.
    hopeful = [block for block, z in ended.values() if z**2 > block.selection_cost(field.lengths)]
    return field.judge(hopeful)


def _soft_threshold(excess: Floats, share: float, factor: NDArray[np.float32]) -> None:
    """Set each column of `factor` that has any excess to that, shrunk towards 0, at unit length."""
    kept, patterns = np.abs(excess.T, order="C"), np.arange(excess.shape[1])
    peaks = patterns, kept.argmax(axis=1)
    largest, kept[peaks] = kept[peaks], 0.0
    # A start that is one fibre finds its own slice far above all others.
    kept[peaks] = caps = np.maximum(kept.max(axis=1), 0.1 * largest)
    kept -= share * caps[:, None]
    np.maximum(kept, 0.0, out=kept)
    kept /= np.sqrt(np.vecdot(kept, kept))[:, None] + 1e-300
    np.copysign(kept.T, excess, out=factor, where=largest >= 1e-30)


def _best_slices(field: Field, axis: int, excess: Floats) -> NDArray[np.float32]:
    """(m, patterns) The factor that keeps, with their signs, the slices worth their cost."""
    live, factor = field.live[axis], np.zeros(excess.shape, np.float32)
    rows, kept = excess[live].T.copy(), factor[live]
    _keep_best(rows, rows.argsort(), _size_costs(field.lengths[axis]), kept)
    factor[live] = kept
    return factor


def paired_starts(vectors: Sequence[Floats]) -> Factors:
    """From k vectors for each axis, 3k starts that each leave one axis open."""
    count = max(block.shape[1] for block in vectors)
    starts = [np.zeros((len(block), 3 * count), np.float32) for block in vectors]
    for open_axis in AXES:
        for axis in other_axes(open_axis):
            repeated = vectors[axis][:, np.arange(count) % vectors[axis].shape[1]]
            starts[axis][:, open_axis * count : (open_axis + 1) * count] = repeated
    return starts


def _keys(factors: Factors) -> list[bytes]:
    """Starts that have the same slices get the same key."""
    return [row.tobytes() for row in np.packbits(np.vstack(factors) != 0, axis=0).T]


@lru_cache(maxsize=8)
def _size_costs(length: int) -> Floats:
    """ln C(length, size), for each size from 0."""
    return log_binomials(length, np.arange(length + 1))


@kernel((reads("float64", 2), reads("intp", 2), reads("float64", 1), writes("float32", 2)))
def _keep_best(projections: Floats, orders: Indices, size_costs: Floats, factor: Any) -> None:
    """Keep the l slices that maximise (their sum)² / 2l less the cost of choosing them.

    They are the highest, the lowest, or, at one bit more each, the largest in magnitude.
    """
    length = len(factor)
    for column in range(len(projections)):
        values, order = projections[column], orders[column]
        best, best_high, best_low = -np.inf, 0, 0
        for kind in range(3):
            total, high, low = 0.0, 0, 0
            for size in range(1, length + 1):
                top, bottom = values[order[length - 1 - high]], -values[order[low]]
                if kind == 0 or (kind == 2 and top >= bottom):
                    total, high = total + top, high + 1
                else:
                    total, low = total + bottom, low + 1
                gain = total * total / (2 * size) - size_costs[size]
                gain -= (size - 1) * _BIT * (high * low > 0)
                if (gain > best) & (total > 0.0):
                    best, best_high, best_low = gain, high, low
        for i in range(-best_high, best_low):
            factor[order[i], column] = (1.0 if i < 0 else -1.0) / np.sqrt(best_high + best_low)
