"""Fibres: the cells along one axis, at fixed positions on the other two."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.tensor import Indices, Spans, Tensor, other_axes
from msc_dbscan._engine.tiles import AXES
from msc_dbscan._evidence.measurements.score_codes import Singles


@dataclass(frozen=True)
class Fibres:
    """A level and a weight for each fibre along one axis, in arrays of length 1 on that axis."""

    axis: int
    levels: Singles
    weights: Singles

    def standardise(self, values: Singles, selection: Sequence[slice | Indices]) -> None:
        """Change a tile or sub-cube in place."""
        levels, weights = self.levels, self.weights
        for axis in other_axes(self.axis):
            chosen = (slice(None),) * axis + (selection[axis],)
            levels, weights = levels[chosen], weights[chosen]
        values -= levels
        values *= weights


def fibre_sums(tensor: Tensor) -> list[Singles]:
    """For each axis, the count, sum and squares of each fibre's cells that are not NaN."""
    totals = [_blank(tensor.shape, axis) for axis in AXES]
    for spans, parts in tensor.map(_tile_sums):
        for axis, part in enumerate(parts):
            totals[axis][:, *spans[:axis], :, *spans[axis + 1 :]] += part
    return totals


def _blank(shape: Sequence[int], axis: int) -> Singles:
    return np.zeros((3, *shape[:axis], 1, *shape[axis + 1 :]), np.float32)


def _tile_sums(tile: Singles, _spans: Spans) -> list[Singles]:
    parts = [_blank(tile.shape, axis) for axis in AXES]
    _add(np.ascontiguousarray(tile), *parts)
    return parts


@kernel((reads("float32", 3), *(writes("float32", 4),) * 3))
def _add(values: Singles, first: Any, second: Any, third: Any) -> None:
    powers = np.empty((3, values.shape[2]), np.float32)
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            fibre = values[i, j]
            for k in range(len(fibre)):
                value = np.float32(0) if np.isnan(fibre[k]) else fibre[k]
                powers[0, k], powers[1, k], powers[2, k] = not np.isnan(fibre[k]), value, value**2
            for power in range(3):
                row, across, down = powers[power], first[power, 0, j], second[power, i, 0]
                total = np.float32(0)
                for k in range(len(row)):
                    across[k] += row[k]
                    down[k] += row[k]
                    total += row[k]
                third[power, i, j, 0] = total
