"""Reading a tensor by bins of slices, the same way for a fit and for new slices."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from msc_dbscan._engine.indexing import Floats, Indices, Spans, as_floats
from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._engine.tiles import Tile, values_of

Bins = Sequence[Indices]
"""For each axis, each slice's bin, or -1 for none."""

MOST_FETCHED_CELLS = 1 << 22
"""Up to so many cells of a dense tensor are fetched, which spares a pass over the rest."""


def bins_of(slices: Indices, length: int) -> Indices:
    """A bin for each of `slices`."""
    bins = np.full(length, -1)
    bins[slices] = np.arange(len(slices))
    return bins


def counts_of(bins: Bins, shape: Sequence[int]) -> Floats:
    """How many cells each combination of bins has."""
    first, second, third = (
        np.bincount(each[each >= 0], minlength=length)
        for each, length in zip(bins, shape, strict=True)
    )
    return np.asarray(first[:, None, None] * second[:, None] * third, np.float64)


def binned_sums(tensor: Tensor, bins: Bins, shape: Sequence[int]) -> tuple[Floats, Floats]:
    """For each combination of bins, the sum of its observed cells, and how many are missing."""
    totals, taken = np.zeros((2, *shape)), [np.flatnonzero(each >= 0) for each in bins]
    if not tensor.is_sparse and 0 < prod(map(len, taken)) <= MOST_FETCHED_CELLS:
        tensor, bins = tensor.held(taken), list(map(np.take, bins, taken))
    for _, (places, sums) in tensor.map(_tile_sums, bins):
        totals[np.ix_(np.arange(len(sums)), *places)] += sums
    return totals[0], totals[1]


def _tile_sums(tile: Tile, spans: Spans, bins: Bins) -> tuple[list[Indices], Floats]:
    """The bins that the tile meets, and their sums; then their missing cells, if there are any."""
    own = [each[span] for each, span in zip(bins, spans, strict=True)]
    places = [np.flatnonzero(np.bincount(each + 1)[1:]) for each in own]
    layers = [values := values_of(tile)]
    if values.dtype.kind == "f" and (missing := np.isnan(values)).any():
        layers = [np.where(missing, 0.0, values), missing]
    if isinstance(tile, np.ndarray):
        return places, np.array([_dense_sums(layer, own, places) for layer in layers])
    found = [each[at] for each, at in zip(own, tile.indices, strict=True)]
    inside, shape = (found[0] | found[1] | found[2]) >= 0, tuple(map(len, places))
    first, second, third = (
        each.searchsorted(at[inside]) for each, at in zip(places, found, strict=True)
    )
    flat = (first * shape[1] + second) * shape[2] + third
    sums = [np.bincount(flat, layer[inside], prod(shape)).reshape(shape) for layer in layers]
    return places, np.array(sums)


def _dense_sums(values: NDArray[Any], bins: Bins, places: Sequence[Indices]) -> Floats:
    """One axis after another comes first, and is added up there."""
    for own, met in zip(bins, places, strict=True):
        order = np.argsort(own, kind="stable")[np.count_nonzero(own < 0) :]
        if len(met) == len(order):
            values = values[order]
        else:
            starts = np.append(own[order].searchsorted(met), len(order))
            adding = csr_array((np.ones(len(order)), order, starts), (len(met), len(own)))
            sums = adding @ as_floats(values).reshape(len(own), -1)
            values = sums.reshape(len(met), *values.shape[1:])
        values = values.transpose(1, 2, 0)
    return as_floats(values)
