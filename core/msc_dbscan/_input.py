"""Checks of the input array, and a count of what it holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._errors import InvalidTensorError
from msc_dbscan._tensor import Spans, Tensor, as_floats

Position = tuple[int, ...]


def as_array(tensor: Any) -> NDArray[Any]:
    """`tensor` as a checked NumPy array, without a copy where it already is one."""
    try:
        array = np.asarray(tensor)
    except (ValueError, TypeError) as error:
        raise InvalidTensorError(
            f"The tensor is not a regular array: every row must have the same length ({error})."
        ) from None
    check_layout(array.shape, array.dtype)
    if np.ma.is_masked(tensor):
        return np.where(np.ma.getmaskarray(tensor), np.nan, array)
    return array


def check_layout(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if len(shape) != 3:
        raise InvalidTensorError(
            f"The tensor must have three axes, but it has {len(shape)} (shape {tuple(shape)}). "
            "Reshape it, for example to samples x features x time."
        )
    if 0 in shape:
        raise InvalidTensorError(
            f"Axis {shape.index(0)} is empty (shape {tuple(shape)}). Every axis needs a slice."
        )
    if dtype.kind == "c":
        raise InvalidTensorError(
            f"The tensor holds complex values ({dtype}). Take their magnitude or real part first."
        )
    if dtype.kind not in "biuf":
        raise InvalidTensorError(
            f"The tensor must hold real numbers, but its type is {dtype}. Convert it to floats, "
            "with NaN for missing cells."
        )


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


def _count_tile(tile: NDArray[Any], spans: Spans) -> tuple[float, list[tuple[int, Position]]]:
    largest = max(float(tile.max()), -float(tile.min()))
    if np.isfinite(largest):
        return largest, []
    values = as_floats(tile)
    found = []
    for flags in (np.isnan(values), np.isinf(values)):
        first = np.unravel_index(flags.argmax(), flags.shape)
        position = tuple(int(at + span.start) for at, span in zip(first, spans, strict=True))
        found.append((int(flags.sum()), position))
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0)), found
