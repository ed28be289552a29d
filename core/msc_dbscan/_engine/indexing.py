"""Picking slices and sub-cubes. The rest of the engine builds on this, and it on nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]
Spans = tuple[slice, ...]


def other_axes(axis: int) -> tuple[int, int]:
    return ((1, 2), (0, 2), (0, 1))[axis]


def within(indices: Indices, span: slice) -> slice:
    """The stretch of ascending `indices` that lies in `span`."""
    return slice(*np.searchsorted(indices, (span.start, span.stop)))


def part_within(selection: Sequence[Indices], spans: Spans) -> list[Indices]:
    """The part of a sub-cube that lies in a tile, counted from the tile's corner."""
    return [
        members[within(members, span)] - span.start
        for members, span in zip(selection, spans, strict=True)
    ]


def as_floats(array: NDArray[Any]) -> Floats:
    """`array` as C-contiguous float64, copied only if it must be."""
    if array.dtype.itemsize > 8:
        with np.errstate(over="ignore"):
            array = array.astype(np.float64)
    contiguous = np.ascontiguousarray(array, dtype=np.float64)
    return contiguous if contiguous.flags.aligned else contiguous.copy()


def as_kernel_floats(array: NDArray[Any]) -> NDArray[Any]:
    """The same, but float32 stays, for the kernels that take both."""
    is_single = array.dtype == np.float32 and array.flags.aligned
    return np.ascontiguousarray(array) if is_single else as_floats(array)


def sub_cube(array: NDArray[Any], selection: Sequence[Indices]) -> NDArray[Any]:
    """The cells of `array` on three ascending index arrays."""
    first, second, third = selection
    cut = [axis for axis in range(3) if len(selection[axis]) < array.shape[axis]]
    if not cut:
        return array
    # The fewer the index arrays, the longer the runs of cells that are copied at once.
    is_plain = array.flags.c_contiguous and array.flags.aligned
    if len(cut) == 1 and is_plain:
        return array.take(selection[cut[0]], cut[0])
    if 2 not in cut:
        return array[first[:, None], second]
    if is_plain:
        fibres = (first[:, None] * array.shape[1] + second) * array.shape[2]
        return np.asarray(array.reshape(-1).take(fibres[:, :, None] + third))
    return array[first[:, None, None], second[:, None], third]


def evenly(items: NDArray[Any] | int, most: int) -> NDArray[Any]:
    """A systematic sample: at most `most` rows of `items`, evenly spaced from first to last.

    A number stands for the indices up to it.
    """
    if isinstance(items, np.ndarray):
        return items if len(items) <= most else items[evenly(len(items), most)]
    if items <= most:
        return np.arange(items)
    step = (items - 1) / max(most - 1, 1)
    return np.asarray(np.rint(np.arange(most) * step), np.intp)


def thinned_sides(sides: Sequence[int], most_cells: float) -> list[int]:
    """Shorten the longest sides until their product is at most `most_cells`."""
    sides, room = list(sides), float(most_cells)
    for left, axis in zip((3, 2, 1), sorted(range(3), key=sides.__getitem__), strict=True):
        sides[axis] = min(sides[axis], max(1, int(room ** (1 / left) + 1e-9)))
        room /= sides[axis] or 1
    return sides


def sides_with(shape: Sequence[int], axis: int, count: int, fibres: float) -> list[int]:
    """`count` slices of `axis`, and of the other two as many as make at most so many `fibres`."""
    sides = thinned_sides([*shape[:axis], 1, *shape[axis + 1 :]], fibres)
    return [*sides[:axis], count, *sides[axis + 1 :]]


def thinned(indices: Sequence[Indices], most_cells: int) -> list[Indices]:
    """An even sample of a sub-cube."""
    return list(map(evenly, indices, thinned_sides(list(map(len, indices)), most_cells)))


def indicator(groups: Sequence[Indices | Sequence[int]], length: int) -> Floats:
    """(length, groups) 1 where a slice is in a group. They may overlap."""
    matrix = np.zeros((length, len(groups)))
    for column, members in enumerate(groups):
        matrix[members, column] = 1.0
    return matrix


def renumbered(labels: Indices) -> Indices:
    """From 0 without gaps, in the same order. -1 counts as a label."""
    return np.asarray((np.cumsum(np.bincount(labels + 1) > 0) - 1)[labels + 1])
