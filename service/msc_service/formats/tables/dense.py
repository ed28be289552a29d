"""Makes a dense tensor from a list of cells, for long tables and coordinate files."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_service.formats.errors import FormatError
from msc_service.formats.options import Aggregate
from msc_service.formats.reading import Reading


def densify(
    indices: Sequence[NDArray[Any]],
    values: NDArray[Any] | None,
    shape: tuple[int, ...],
    reading: Reading,
    *,
    absent: float,
    describe_duplicate: Callable[[int, int], str],
) -> tuple[NDArray[Any], tuple[str, ...]]:
    """The tensor, and notes on how it was filled. With no `values`, rows are counted.

    `absent` is the value of a cell with no row, unless the options give another.
    `describe_duplicate` says where two rows, given by position, are and what keys they share.
    """
    aggregate = "count" if values is None else reading.options.aggregate
    dtype = np.dtype(np.float64) if values is None or aggregate else values.dtype
    reading.check_size(shape, dtype.itemsize)
    places = np.ravel_multi_index(tuple(indices), shape)
    notes = []
    if aggregate is not None:
        rows = len(places)
        places, values = _combine(places, np.ones(rows) if values is None else values, aggregate)
        if aggregate == "count":
            absent = 0.0
        elif len(places) < rows:
            notes.append(f"Combined {rows:,} rows into {len(places):,} cells by {aggregate}.")
    else:
        _refuse_duplicates(places, math.prod(shape), describe_duplicate)
    absent = absent if reading.options.fill is None else reading.options.fill

    tensor = reading.new_array(shape, dtype)
    cells = tensor.reshape(-1)
    if len(places) < len(cells):
        if absent != 0:
            cells.fill(absent)
        notes.append(
            f"{len(cells) - len(places):,} of {len(cells):,} cells have no row, and are "
            + ("missing. Set fill to give them a value." if math.isnan(absent) else f"{absent:g}.")
        )
    cells[places] = values
    return tensor, tuple(notes)


def _refuse_duplicates(
    places: NDArray[np.intp], cells: int, describe: Callable[[int, int], str]
) -> None:
    taken = np.zeros(cells, np.bool_)
    taken[places] = True
    if (surplus := len(places) - np.count_nonzero(taken)) == 0:
        return
    order = np.argsort(places, kind="stable")
    later = int(order[1:][np.diff(places[order]) == 0].min())
    earlier = int(np.argmax(places == places[later]))
    raise FormatError(
        f"{describe(earlier, later)} (duplicate rows in all: {surplus:,}). Remove the duplicates, "
        "or set aggregate to sum, mean, median, min, max, first, last or count.",
        code="duplicate_keys",
    )


def _combine(
    places: NDArray[np.intp], values: NDArray[Any], aggregate: Aggregate
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """One value a place. Missing values do not count, and a place with no others is missing."""
    is_missing = np.isnan(values)
    # Within a place, the missing come last, and the rest by value or in the order of the file.
    order = np.lexsort((values if aggregate in ("median", "min", "max") else is_missing, places))
    places, values, is_missing = places[order], values[order].astype(float), is_missing[order]
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    counts = np.add.reduceat(~is_missing, starts, dtype=np.intp)
    last = np.maximum(counts - 1, 0)
    if aggregate == "count":
        combined = counts.astype(float)
    elif aggregate in ("sum", "mean"):
        sums = np.add.reduceat(np.where(is_missing, 0, values), starts)
        combined = np.where(counts, sums / (last + 1) if aggregate == "mean" else sums, np.nan)
    elif aggregate == "median":
        combined = values[starts + last // 2] / 2 + values[starts + (last + 1) // 2] / 2
    else:
        combined = values[starts if aggregate in ("first", "min") else starts + last]
    return places[starts], combined
