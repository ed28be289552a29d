"""A working copy of measurements at two bytes a cell, so that the data is read only once.

A code is the signed root of a cell's distance from the centre, in rough deviations. That keeps
three digits near the centre, and reaches 4,096 deviations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from msc_dbscan._engine.indexing import Floats, Indices, Spans, as_floats, thinned
from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._engine.tiles import AXES, unfold

Roots = NDArray[np.int16]

NO_CODE = -32768
CODES_PER_ROOT = 512.0
# Enough for a median and a spread within about a tenth of a deviation. Later steps refine them.
_CELLS_A_SLICE = 100
_POOLED_CELLS = 1 << 12
# Slices that differ this much, in spread or in level over spread, cannot share one code.
_OTHER_UNIT = 10.0
# Low counts are far from normal. With this floor on the spread, one count is never a rare event.
_LEAST_SPREAD_IN_STEPS = 0.7


@dataclass(frozen=True)
class Units:
    centres: list[Floats]
    """For each axis, one a slice. A cell's is the sum of its three, and NaN in a dead slice."""
    spreads: list[Floats]
    """A cell's is the product of its three."""
    finest: float
    """The least spread, in these units, that the data's steps can resolve. 0 if continuous."""
    axis: int | None
    """The axis whose slices each have a unit of their own."""

    def encode(self, tile: NDArray[Any], spans: Spans) -> Roots:
        codes = np.empty(tile.shape, np.int16)
        c0, c1, c2 = (each[span] for each, span in zip(self.centres, spans, strict=True))
        g0, g1, g2 = (1 / each[span] for each, span in zip(self.spreads, spans, strict=True))
        _encode(as_floats(tile), c0, c1, c2, g0, g1, g2, codes)
        return codes


def find_units(
    tensor: Tensor, live: Sequence[Indices], mixed: Sequence[int], *, by_slice: bool
) -> Units:
    """Robust centres and spreads, from a few cells of every slice, in one read.

    The slices of one axis get their own, if its units are `mixed` or one code could not hold them.
    Without `by_slice`, there is one unit for all.
    """
    selections, axes = [thinned(live, _POOLED_CELLS)], (mixed or AXES) if by_slice else ()
    for axis in axes:
        arm = thinned([*live[:axis], live[axis][:1], *live[axis + 1 :]], _CELLS_A_SLICE)
        selections.append([*arm[:axis], live[axis], *arm[axis + 1 :]])
    pooled, *arms = tensor.blocks(selections)
    overall = _locate(pooled.reshape(1, -1), 0.5)
    overall[1, overall[1] == 0] = 1.0
    chosen, rows, gain = None, overall, 0.0 if mixed else _OTHER_UNIT
    for axis, cells in zip(axes, arms, strict=True):
        own = _locate(np.ascontiguousarray(unfold(cells, axis)), 0.75)
        if len(known := np.sort(own[1, own[1] > 0])):
            # A slice whose few cells are all alike has the typical unit.
            own[1, own[1] == 0] = known[len(known) // 2]
            if (unlike := max(known[-1], overall[1, 0]) / known[0]) > gain:
                chosen, rows, gain = axis, own, unlike
    centres = [np.full(length, np.nan) for length in tensor.shape]
    spreads = [np.ones(length) for length in tensor.shape]
    for axis in AXES:
        centres[axis][live[axis]] = 0.0
    axis = chosen or 0
    centres[axis][live[axis]], spreads[axis][live[axis]] = rows[:2]
    return Units(centres, spreads, float(np.median(rows[2] / rows[1])), chosen)


def _locate(rows: Floats, level: float) -> Floats:
    """(3, rows) Each row's median, its spread, and the least spread that its steps resolve.

    The spread is from a quantile of the distances from the median that are not 0.
    """
    ascending, each = np.sort(rows), np.arange(len(rows))
    counts = (~np.isnan(rows)).sum(axis=1)
    medians = ascending[each, counts // 2]
    with np.errstate(over="ignore"):
        distances, steps = np.sort(np.abs(rows - medians[:, None])), np.diff(ascending)
    beyond = ((distances > 0).sum(axis=1) * (1 - level)).astype(np.intp)
    spreads = np.minimum(distances[each, counts - 1 - beyond], 1e307)
    finest = np.zeros(len(rows))
    if (are_tied := 2 * (steps == 0).sum(axis=1) > counts).any():
        finest = np.minimum(steps.min(axis=1, where=steps > 0, initial=np.inf), spreads) * are_tied
    located = [medians, spreads / ndtri((1 + level) / 2), _LEAST_SPREAD_IN_STEPS * finest]
    return np.where(counts > 0, located, 0.0)


@kernel((reads("float64", 3), *(reads("float64", 1),) * 6, writes("int16", 3)))
def _encode(
    values: Floats, c0: Floats, c1: Floats, c2: Floats, g0: Floats, g1: Floats, g2: Floats, out: Any
) -> None:
    for i in range(len(c0)):
        for j in range(len(c1)):
            source, target, centre, gain = values[i, j], out[i, j], c0[i] + c1[j], g0[i] * g1[j]
            for k in range(len(c2)):
                distance = np.float32((source[k] - (centre + c2[k])) * (gain * g2[k]))
                root = np.float32(CODES_PER_ROOT) * np.sqrt(abs(distance)) + np.float32(0.5)
                code = np.int32(root if root < np.float32(32767) else np.float32(32767))
                code = code if distance > 0 else -code
                target[k] = NO_CODE if np.isnan(distance) else code


def decode(codes: Roots) -> NDArray[np.float32]:
    """Distances from the centre, with NaN for a cell that is missing or in a dead slice."""
    distances = np.empty(codes.shape, np.float32)
    _decode(np.ascontiguousarray(codes, np.int16).reshape(-1), distances.reshape(-1))
    return distances


@kernel((reads("int16", 1), writes("float32", 1)))
def _decode(codes: Any, distances: Any) -> None:
    for i in range(len(codes)):
        root = np.float32(codes[i]) * np.float32(1 / CODES_PER_ROOT)
        distances[i] = np.float32(np.nan) if codes[i] == NO_CODE else root * abs(root)
