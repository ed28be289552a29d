"""The first look at a tensor: which slices hold anything, and whether its cells are events."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.sparse.entries import Entries
from msc_dbscan._engine.tensor import Floats, Indices, Spans, Tensor, as_floats
from msc_dbscan._engine.tiles import AXES, Tile, unfold
from msc_dbscan._evidence.blocks import thinned

FULLEST_EVENTS = 1 / 3
"""In a tensor with at most this share of cells that are not 0, where they lie is the signal."""
# Events are listed in memory. A dense array with more is better off as it is.
_MOST_LISTED = 1 << 24
_GLANCE = 1 << 12


@dataclass(frozen=True)
class Survey:
    live: list[Indices]
    """The slices that are not constant or wholly missing. Only they count as data."""
    is_events: bool
    is_noiseless: bool
    """Exact blocks in a constant tensor. Then all slices are live, and there is no background."""


def survey(tensor: Tensor) -> Survey:
    """One pass, and a small read if there are constant slices."""
    totals = [_blank(length) for length in tensor.shape]
    for spans, parts in tensor.map(_survey_tile):
        for total, span, part in zip(totals, spans, parts, strict=True):
            total[0, span] += part[0]
            total[1:, span] = np.maximum(total[1:, span], part[1:])
    live = [np.flatnonzero(total[1] > -total[2]) for total in totals]
    is_padded = 0 < prod(map(len, live)) < tensor.size
    if is_noiseless := is_padded and _has_low_rank(tensor.blocks([thinned(live, _GLANCE)])[0]):
        live = [np.arange(length) for length in tensor.shape]
    filled = min(total[0, slices].sum() for total, slices in zip(totals, live, strict=True))
    few = 0 < filled <= FULLEST_EVENTS * prod(map(len, live))
    return Survey(live, bool(few and (tensor.is_sparse or filled <= _MOST_LISTED)), is_noiseless)


def _has_low_rank(values: Floats) -> bool:
    """Noise has full rank. So, for all one can tell, has a part that is nearly empty."""
    if np.isnan(values).any() or np.count_nonzero(values) < values.size / 8:
        return False
    values = values / np.abs(values).max()
    ranks = (np.linalg.matrix_rank(unfold(values, axis), rtol=1e-6) for axis in AXES)
    return all(rank <= max(side // 2, 1) for rank, side in zip(ranks, values.shape, strict=True))


def _blank(length: int) -> Floats:
    """For each slice: its cells that are not 0, its highest value, and its lowest negated."""
    return np.repeat([[0.0], [-np.inf], [-np.inf]], length, axis=1)


def _survey_tile(tile: Tile, _spans: Spans) -> list[Floats]:
    parts = [_blank(length) for length in tile.shape]
    if not isinstance(tile, Entries):
        _survey_cells(as_floats(tile), *parts)
        return parts
    for part, at in zip(parts, tile.indices, strict=True):
        # An entry differs from the zeros around it, and that is all that `live` asks.
        part[0] = part[1] = np.bincount(at, tile.values != 0, part.shape[1])
        part[2] = 0.0
    return parts


@kernel((reads("float64", 3), *(writes("float64", 2),) * 3))
def _survey_cells(values: Floats, first: Any, second: Any, third: Any) -> None:
    counts, highs, lows = third[0], third[1], third[2]
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            fibre, count = values[i, j], 0
            for k in range(len(fibre)):
                count += fibre[k] != 0
                counts[k] += fibre[k] != 0
                highs[k] = fibre[k] if fibre[k] > highs[k] else highs[k]
                lows[k] = -fibre[k] if -fibre[k] > lows[k] else lows[k]
            first[0, i] += count
            second[0, j] += count
            # Once two slices are known to vary, their extremes no longer matter.
            if first[1, i] <= -first[2, i] or second[1, j] <= -second[2, j]:
                for value in fibre:
                    if not np.isnan(value):
                        first[1, i], first[2, i] = max(first[1, i], value), max(first[2, i], -value)
                        second[1, j] = max(second[1, j], value)
                        second[2, j] = max(second[2, j], -value)
