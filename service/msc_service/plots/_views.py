"""Flatten a tensor along one axis in a way that keeps its blocks in sight.

A plain mean along the axis would dilute a block of 10 slices among 1,000, and cancel one whose
slices differ in sign. So each tile (a cluster of the rows by a cluster of the columns) is averaged
over just one cluster of the hidden axis: the one in which the tile stands out most. The slices
that are in no cluster count as one more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan import InvalidTensorError, Mode, Result
from msc_dbscan._engine.opening import open_tensor
from msc_dbscan._engine.tiling import joined_chunks
from msc_dbscan._explain.moments import has_mixed_scales
from msc_service.plots._order import MAX_SHOWN, Order, order_slices

_MAX_CELLS = 6_000_000
_MAX_READ_CELLS = 4_000_000
# Signs are undone only where that shows this many times more of a block than the plain mean does.
_SIGN_GAIN = 1.2


@dataclass(frozen=True, eq=False)
class Sample:
    """The cells that are shown, in display order. A cell's value is `centre + unit * deviation`."""

    orders: list[Order]
    deviations: NDArray[np.float64]
    centre: float
    unit: float
    scaled: Mode | None
    """The axis whose slices were each standardised first."""


def take_sample(result: Result, tensor: Any) -> Sample:
    if hasattr(tensor, "slice_names"):
        tensor = tensor.values
    if not hasattr(tensor, "chunks") and not hasattr(tensor, "nnz"):
        tensor = np.asanyarray(tensor)
    if tuple(tensor.shape) != result.shape:
        raise InvalidTensorError(
            f"The tensor has shape {tuple(tensor.shape)} and the result {result.shape}, so this "
            "is not the tensor that was clustered."
        )
    limit = MAX_SHOWN
    while np.prod(np.minimum(result.shape, limit)) > _MAX_CELLS:
        limit -= 20
    orders = [order_slices(result, axis, limit) for axis in range(3)]
    cells = _gather(tensor, [order.indices for order in orders])
    scaled = _put_on_one_scale(orders, cells)
    known = cells[np.isfinite(cells)]
    centre = float(np.median(known)) if known.size else 0.0
    cells -= centre
    # In units of the largest deviation, squares neither overflow nor vanish.
    unit = float(np.abs(known - centre).max(initial=0)) or abs(centre) or 1.0
    cells /= unit
    return Sample(orders, cells, centre, unit, scaled)


def _put_on_one_scale(orders: Sequence[Order], cells: NDArray[np.float64]) -> Mode | None:
    """Standardise the slices of an axis of mixed units, or the largest unit would be all to see."""
    unit = np.abs(cells[np.isfinite(cells)]).max(initial=0) or 1.0
    for order in orders:
        mode = order.mode
        slices = np.ma.masked_invalid(np.moveaxis(cells, mode.axis, 0) / unit, copy=False)
        means, spreads = (each(axis=(1, 2)).filled(0) for each in (slices.mean, slices.std))
        if not mode.ordered and has_mixed_scales(spreads, mode.labels[order.indices]):
            scales = np.where(spreads > 0, spreads, 1.0)[:, None, None]
            np.moveaxis(cells, mode.axis, 0)[:] = (slices.data - means[:, None, None]) / scales
            return mode
    return None


def _gather(tensor: Any, picks: Sequence[NDArray[np.intp]]) -> NDArray[np.float64]:
    if isinstance(tensor, np.ndarray):
        return np.ma.filled(tensor[np.ix_(*picks)].astype(np.float64), np.nan)
    if hasattr(tensor, "nnz"):
        (ascending,) = open_tensor(tensor).blocks([list(map(np.sort, picks))])
        return ascending[np.ix_(*(np.argsort(np.argsort(pick)) for pick in picks))]
    # An array in storage is read one box at a time, and only where a box holds a picked cell.
    cells = np.empty([len(pick) for pick in picks])
    boxes = [
        [np.flatnonzero(pick // step == box) for box in np.unique(pick // step)]
        for pick, step in zip(picks, _box_shape(tensor), strict=True)
    ]
    for places in product(*boxes):
        wanted = [pick[place] for pick, place in zip(picks, places, strict=True)]
        box = np.asarray(tensor[tuple(slice(each.min(), each.max() + 1) for each in wanted)])
        cells[np.ix_(*places)] = box[np.ix_(*(each - each.min() for each in wanted))]
    return cells


def _box_shape(tensor: Any) -> tuple[int, ...]:
    chunks = getattr(tensor, "chunksize", None) or getattr(tensor, "chunks", None) or (1, 1, 1)
    # Dask and xarray list the length of every chunk.
    return joined_chunks(tensor.shape, [int(np.max(chunk)) for chunk in chunks], _MAX_READ_CELLS)


def flatten(result: Result, sample: Sample, hidden: int) -> tuple[NDArray[np.float64], bool]:
    """The deviations seen along the `hidden` axis, and whether any slice's sign was turned."""
    rows, columns = (order for order in sample.orders if order.mode.axis != hidden)
    stack = np.moveaxis(sample.deviations, hidden, 0)
    starts = [[span.start for _, span in order.groups] for order in (rows, columns)]
    sizes = [np.diff([*each, length]) for each, length in zip(starts, stack.shape[1:], strict=True)]
    view = np.full(stack.shape[1:], np.nan)
    best = np.full([len(each) for each in starts], -np.inf)
    clustered = [[label >= 0 for label, _ in order.groups] for order in (rows, columns)]
    turned = False
    for label, span in sample.orders[hidden].groups:
        signs = _signs(result, sample, hidden, span)
        turned |= bool((signs < 0).any())
        known = np.isfinite(stack[span])
        counts = known.sum(axis=0)
        sums = np.tensordot(signs, np.where(known, stack[span], 0), 1)
        # Noise gives every cluster the same score, whatever its size.
        score = sums**2 / np.maximum(counts, 1)
        score = np.add.reduceat(np.add.reduceat(score, starts[0], 0), starts[1], 1)
        if label < 0 and span.start > 0:
            # Where two clusters cross, the picture is about the third axis's clusters.
            score[np.ix_(*clustered)] = -np.inf
        wins = np.repeat(np.repeat(score > best, sizes[0], 0), sizes[1], 1)
        view[wins] = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)[wins]
        best = np.maximum(best, score)
    return view, turned


def _signs(result: Result, sample: Sample, hidden: int, span: slice) -> NDArray[np.float64]:
    """For each slice of one cluster, its sign in the strongest tricluster that it is part of."""
    members = sample.orders[hidden].indices[span]
    plain = np.ones(len(members))
    block = next((b for b in result.triclusters if members[0] in b.indices[hidden]), None)
    if block is None or result.method_used == "partition":
        return plain
    places = list(map(Order.positions_of, sample.orders, block.indices))
    places[hidden] = np.arange(span.start, span.stop)
    cells = np.moveaxis(sample.deviations[np.ix_(*places)], hidden, 0)
    slices = np.nan_to_num(cells.reshape(len(members), -1), posinf=0, neginf=0)
    loadings = np.linalg.eigh(slices @ slices.T).eigenvectors[:, -1]
    signs = np.where(loadings * np.copysign(1, loadings.sum()) < 0, -1.0, 1.0)
    gains = np.linalg.norm(signs @ slices) > _SIGN_GAIN * np.linalg.norm(plain @ slices)
    return signs if gains else plain
