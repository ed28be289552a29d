"""`standardize`: putting the slices of an axis on one scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.tensor import Floats, Indices, Spans, Tensor, sample_coordinates
from msc_dbscan._engine.tiles import Tile, cells, tile_sums, with_values
from msc_dbscan._errors import InvalidParameterError

# Slices of one kind differ in spread up to about this much: a run is louder than a rest. Units
# differ by more.
MIXED_UNITS_RATIO = 30.0
# The spread of fewer cells is too uncertain to tell a unit by.
_LEAST_CELLS = 24


@dataclass(frozen=True)
class _Scaled:
    axis: int
    centres: Floats
    scales: Floats

    def __call__(self, values: NDArray[Any], indices: tuple[Indices, ...]) -> Floats:
        at = indices[self.axis]
        # Halved first, since the difference of two finite numbers can overflow.
        halves = np.multiply(values, 0.5, dtype=np.float64) - self.centres[at] / 2
        halves /= self.scales[at] / 2
        return np.asarray(halves)


def standardized(tensor: Tensor, axis: int, largest: float) -> Tensor:
    """A view whose slices along `axis` have mean 0 and deviation 1, or are 0 if constant.

    A sparse tensor is only scaled, so that it stays sparse. `largest` bounds the magnitudes.
    """
    unit = largest or 1.0
    counts, means, squares = np.zeros((3, tensor.shape[axis]))
    for spans, (count, mean, square) in tensor.map(_tile_moments, axis, unit):
        at = spans[axis]
        share = count / np.maximum(counts[at] + count, 1)
        squares[at] += square + np.square(mean - means[at]) * counts[at] * share
        means[at] += (mean - means[at]) * share
        counts[at] += count
    deviations = np.sqrt(squares / np.maximum(counts, 1))
    # What rounding leaves of a constant slice must not be blown up.
    scales = np.where(deviations > 1e-13 * np.abs(means), deviations * unit, np.inf)
    return tensor.cellwise(_Scaled(axis, means * (0.0 if tensor.is_sparse else unit), scales))


def _tile_moments(tile: Tile, spans: Spans, axis: int, unit: float) -> tuple[Floats, ...]:
    """For each slice: its observed cells, their mean, and their squared distances from it."""

    def sums(values: NDArray[Any]) -> Floats:
        return tile_sums(with_values(tile, values))[axis]

    values, indices = cells(tile, spans)
    missing = np.isnan(values)
    values = np.where(missing, 0.0, np.divide(values, unit, dtype=np.float64))
    count = float(np.prod(tile.shape, dtype=float)) / tile.shape[axis] - sums(missing)
    mean = sums(values) / np.maximum(count, 1)
    values -= mean[indices[axis] - spans[axis].start]
    unstored = count - sums(~missing)
    return count, mean, sums(np.where(missing, 0.0, np.square(values))) + unstored * mean**2


def mixed_units(tensor: Tensor) -> tuple[int, float] | None:
    """An axis whose slices differ in spread as only units do, and by what factor.

    Of several it is the shortest: there are few units, and they unsettle the other axes too.
    """
    sample, coordinates = tensor.sample(), sample_coordinates(tensor.shape)
    for axis in sorted(range(3), key=tensor.shape.__getitem__):
        if (ratio := _spread_ratio(sample, coordinates[axis])) > MIXED_UNITS_RATIO:
            return axis, ratio
    return None


def _spread_ratio(values: Floats, slices: Indices) -> float:
    """The widest slice, less a tenth of its cells at each end, over the whole of the narrowest."""
    observed = ~np.isnan(values)
    values, slices = values[observed], slices[observed]
    ascending = values[np.lexsort((values, slices))] / 2  # A difference must not overflow.
    counts = np.bincount(slices)
    ends = np.cumsum(counts)[counts >= _LEAST_CELLS]
    counts = counts[counts >= _LEAST_CELLS]
    spreads = ascending[ends - 1 - counts // 10] - ascending[ends - counts + counts // 10]
    ranges = ascending[ends - 1] - ascending[ends - counts]
    return float(spreads.max(initial=0.0)) / float(ranges[ranges > 0].min(initial=np.inf))


def named_axes(axes: Sequence[int | str], names: Sequence[str | None]) -> list[int]:
    """The numbers of the axes, each once."""
    for axis in axes:
        if isinstance(axis, str) and axis not in names:
            known = ", ".join(repr(name[:60]) for name in names if name)
            raise InvalidParameterError(
                f"standardize names the axis {axis[:60]!r}, but the axes' names are: "
                f"{known or 'none'}. Give a name that is there, a number from 0 to 2, auto or none."
            )
    numbers = [names.index(axis) if isinstance(axis, str) else axis for axis in axes]
    return list(dict.fromkeys(numbers))
