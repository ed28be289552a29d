"""Making the record of a fit: which slices stand for each axis, and which of their cells."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.indexing import Floats, Indices, evenly, sides_with
from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._fit.binning import MOST_FETCHED_CELLS, binned_sums, bins_of, counts_of
from msc_dbscan._fit.record import Record, Sketch
from msc_dbscan._parameters import PUBLISHED_METHODS
from msc_dbscan._records import Findings, Mode

# Of one axis's sketch. The published methods are quick, and see only blocks that few cells show.
_MOST_CELLS, _MOST_CELLS_OF_PUBLISHED = 1 << 19, 1 << 17
# The classifier's cost is cubic in the references. Blocks need fewer than groups, which overlap.
_MOST_REFERENCES, _ENOUGH_FOR_BLOCKS = 512, 128


def make_record(result: Findings, observed: Tensor) -> Record:
    """For each axis with clusters, a sketch of at most 512 of its slices, in one bounded read.

    They are a stratified sample, with equal allocation to the finest groups. The other two axes are
    sampled likewise, or averaged in bins. Nothing is learnt until a slice is to be placed.
    """
    budget = _MOST_CELLS_OF_PUBLISHED if result.method_used in PUBLISHED_METHODS else _MOST_CELLS
    axes = [mode.axis for mode in result.modes if mode.clusters]
    if not axes:
        sketches = {}
    elif observed.size <= 2 * budget and max(observed.shape[a] for a in axes) <= _MOST_REFERENCES:
        # One copy serves three axes.
        everything = tuple(map(np.arange, observed.shape))
        whole = Sketch(_compact(observed.blocks([everything])[0]), everything)
        sketches = dict.fromkeys(axes, whole)
    elif result.method_used == "partition" and (observed.is_sparse or not result.missing_cells):
        sketches = {axis: _pooled(result, observed, axis, budget) for axis in axes}
    else:
        selections = [_selection(result, axis, budget) for axis in axes]
        sketches = {
            axis: Sketch(_compact(cells), tuple(map(bins_of, selection, observed.shape)))
            for axis, selection, cells in zip(
                axes, selections, observed.blocks(selections), strict=True
            )
        }
    return Record(tuple(map(sketches.get, range(3))), observed.is_sparse)


def _selection(result: Findings, axis: int, budget: int) -> list[Indices]:
    """On each axis, slices of every cluster and of none: so a small block is kept whole."""
    count = min(result.shape[axis], _MOST_REFERENCES)
    if result.method_used != "partition":
        count = min(
            count, max(budget * result.shape[axis] // prod(result.shape), _ENOUGH_FOR_BLOCKS)
        )
    sides = sides_with(result.shape, axis, count, budget // count)
    return [stratified(finest(mode), side) for mode, side in zip(result.modes, sides, strict=True)]


def _pooled(result: Findings, observed: Tensor, axis: int, budget: int) -> Sketch:
    """Groups may show only in sums, as with rare events, so like slices share a bin."""
    count = min(result.shape[axis], _MOST_REFERENCES)
    sides = sides_with(result.shape, axis, count, budget // count)
    most = observed.size if observed.is_sparse else MOST_FETCHED_CELLS
    read = sides_with(result.shape, axis, count, most // count)
    bins = []
    for mode, side, taken in zip(result.modes, sides, read, strict=True):
        labels = finest(mode)
        slices = stratified(labels, max(side, taken))
        if not mode.ordered:
            slices = slices[np.argsort(labels[slices], kind="stable")] if side < taken else slices
        bins.append(np.full(len(labels), -1))
        bins[-1][slices] = np.arange(len(slices)) * side // len(slices)
    sums, missing = binned_sums(observed, bins, sides)
    with np.errstate(invalid="ignore"):
        return Sketch(_compact(sums / (counts_of(bins, sides) - missing)), tuple(bins))


def finest(mode: Mode) -> Indices:
    return mode.levels[-1].labels if mode.levels else mode.labels


def stratified(labels: Indices, total: int) -> Indices:
    """At most `total` slices, ascending: equally many of each label, as far as it has them."""
    if len(labels) <= total:
        return np.arange(len(labels))
    order = np.argsort(labels, kind="stable")
    turns = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    # The golden ratio's multiples spread any number of turns evenly, and keep step with no period.
    order = order[np.lexsort((turns * 0.6180339887498949 % 1, labels[order]))]
    return np.sort(order[np.argsort(turns, kind="stable")[:total]])


def _compact(cells: Floats) -> NDArray[np.floating[Any]]:
    """A copy, in single precision unless that would make different cells equal."""
    with np.errstate(over="ignore"):
        single = cells.astype(np.float32)
    some = evenly(cells.size, 512)
    kept, given = (len(np.unique(each.reshape(-1)[some])) for each in (single, cells))
    return single if kept >= 0.98 * given and not np.isinf(single).any() else cells.copy()
