"""Signed weights for a tricluster so large that its test fitted only a part of it."""

from collections.abc import Sequence

import numpy as np

from msc_dbscan._engine.tensor import Floats, Indices, other_axes
from msc_dbscan._engine.tiles import unfold
from msc_dbscan._explain.moments import Tables

_SWEEPS = 4


class Background:
    """What the cells of the tensor are measured from."""

    def __init__(self, tables: Tables) -> None:
        self.slices = slices = [tables.slices(axis) for axis in range(3)]
        self._scaled = max(
            (axis for axis in range(3) if tables.mixed[axis] and not tables.smooth[axis]),
            key=lambda axis: -np.median(slices[axis].spread),
            default=None,
        )
        self._level = np.median(np.concatenate([each.mean[each.count > 0] for each in slices]))

    def removed(self, cells: Floats, selection: Sequence[Indices]) -> Floats:
        """Slices of mixed units are each measured from their own mean, in their own spread."""
        cells = cells / self.slices[0].unit
        if (axis := self._scaled) is None:
            cells -= self._level
        else:
            at = np.expand_dims(selection[axis], other_axes(axis))
            cells -= self.slices[axis].mean[at]
            cells /= np.where(self.slices[axis].spread[at] > 0, self.slices[axis].spread[at], 1.0)
        cells[np.isnan(cells)] = 0.0
        return cells


def selections(block: Sequence[Indices], background: Background, cells: int) -> list[list[Indices]]:
    """For each axis, all its members by the liveliest of the other two: about `cells` in all."""
    side = max(4, int((cells / sum(map(len, block))) ** 0.5))
    core = [
        np.sort(members[np.argsort(-slices.spread[members], kind="stable")[:side]])
        for members, slices in zip(block, background.slices, strict=True)
    ]
    return [[*core[:axis], block[axis], *core[axis + 1 :]] for axis in range(3)]


def loadings(
    parts: Sequence[Sequence[Indices]], cells: Sequence[Floats], background: Background
) -> list[Floats]:
    """Three unit vectors. The last two lean positive, so the first has the block's sign."""
    arms = list(map(background.removed, cells, parts))
    core = _rank_one(arms[0][np.searchsorted(parts[0][0], parts[1][0])])
    factors = [_weights(arm, axis, core) for axis, arm in enumerate(arms)]
    for axis in (1, 2):
        if factors[axis].sum() < 0:
            factors[axis], factors[0] = -factors[axis], -factors[0]
    return factors


def _rank_one(block: Floats) -> list[Floats]:
    """Alternating least squares, from the leading vectors of the two shortest axes."""
    longest = int(np.argmax(block.shape))
    factors = [np.ones(side) for side in block.shape]
    for axis in other_axes(longest):
        rows = unfold(block, axis)
        factors[axis] = np.linalg.eigh(rows @ rows.T).eigenvectors[:, -1]
    for step in range(3 * _SWEEPS):
        axis = (longest + step) % 3
        factors[axis] = _weights(block, axis, factors)
    return factors


def _weights(block: Floats, axis: int, factors: Sequence[Floats]) -> Floats:
    first, second, third = factors
    if axis == 2:
        weights = first @ (second @ block)
    else:
        weights = block @ third @ second if axis == 0 else first @ (block @ third)
    if not (largest := np.abs(weights).max()):
        return np.full(len(weights), len(weights) ** -0.5)
    weights /= largest
    return np.asarray(weights / np.sqrt(weights @ weights))
