"""A count of what the tensor holds, and the errors for cells that cannot be used."""

from dataclasses import dataclass

import numpy as np

from msc_dbscan._engine.tensor import Spans, Tensor, as_floats
from msc_dbscan._engine.tiles import Tile, cells, values_of
from msc_dbscan._errors import InvalidTensorError

Position = tuple[int, ...]


@dataclass(frozen=True)
class Census:
    missing: int
    largest: float
    """The largest magnitude of any cell."""


def take_census(tensor: Tensor, *, allow_missing: bool) -> Census:
    """Count the missing cells in one pass, and raise for cells that cannot be used."""
    largest = 0.0
    counts = [0, 0]
    firsts: list[list[Position]] = [[], []]
    for _, (tile_largest, found) in tensor.map(_count_tile):
        largest = max(largest, tile_largest)
        for kind, (count, first) in enumerate(found):
            counts[kind] += count
            firsts[kind] += [first] if count else []
    missing, infinite = counts
    if infinite:
        raise InvalidTensorError(
            f"The tensor holds infinity in {_cells(infinite)}, the first at index "
            f"{min(firsts[1])}. Replace infinite values with finite ones, or with NaN and set "
            'missing="impute".',
            code="infinite_values",
        )
    if missing == tensor.size:
        raise InvalidTensorError(
            f"All {_cells(missing)} are missing (NaN), so there is nothing to cluster.",
            code="missing_values",
        )
    if missing and not allow_missing:
        raise InvalidTensorError(
            f"The tensor has {_cells(missing)} missing (NaN) of {tensor.size:,}, the first at "
            f'index {min(firsts[0])}. Set missing="impute" to estimate them, or fill them in.',
            code="missing_values",
        )
    return Census(missing, largest)


def _cells(count: int) -> str:
    return f"{count:,} cell{'' if count == 1 else 's'}"


def _count_tile(tile: Tile, spans: Spans) -> tuple[float, list[tuple[int, Position]]]:
    stored = values_of(tile)
    largest = max(float(stored.max()), -float(stored.min())) if stored.size else 0.0
    if np.isfinite(largest):
        return largest, []
    values, indices = as_floats(stored), cells(tile, spans)[1]
    found = []
    for flags in (np.isnan(values), np.isinf(values)):
        first = flags.argmax()
        position = tuple(int(np.broadcast_to(at, flags.shape).flat[first]) for at in indices)
        found.append((int(flags.sum()), position))
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0)), found
