"""The one pass of describing: each slice's moments and fingerprint, and a probe of each axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import frexp, ldexp, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.indexing import (
    Flags,
    Floats,
    Indices,
    Spans,
    as_floats,
    as_kernel_floats,
    evenly,
    other_axes,
    sides_with,
    within,
)
from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._engine.tiles import AXES, Tile, cells, part, tile_sums, values_of, with_values
from msc_dbscan._errors import InvalidTensorError

Position = tuple[int, ...]

# A probe has runs of neighbouring slices of its axis, in a few fibres.
_RUNS, _RUN_SLICES, _PROBE_FIBRES = 8, 32, 144
# A variance that is this small a share of the mean square has kept only about ten digits.
_CANCELLATION = 1e-5
# Squares of magnitudes outside this range may overflow or vanish.
_SAFE_MAGNITUDES = (1e-100, 1e100)
# From this size, one compiled loop saves more than it takes to load, if its fibres are this long.
_COMPILED_CELLS, _COMPILED_DEPTH = 1 << 21, 32


@dataclass(frozen=True)
class SliceMoments:
    """Of the observed cells of each slice of one axis."""

    count: Floats
    mean: Floats
    spread: Floats
    """The standard deviation."""
    fingerprint: Floats
    """The inner product with one fixed random pattern, so equal in slices that are copies."""

    def add(self, span: slice, new: "SliceMoments") -> None:
        """Pool with a tile's, by the pairwise update of Chan, Golub and LeVeque."""
        self.fingerprint[span] += new.fingerprint
        if not self.count[span].any():
            self.count[span], self.mean[span], self.spread[span] = new.count, new.mean, new.spread
            return
        self.count[span] += new.count
        share = new.count / np.maximum(self.count[span], 1)
        # Halved first, since the difference of two finite numbers can overflow.
        step = new.mean / 2 - self.mean[span] / 2
        inside = np.hypot(np.sqrt(1 - share) * self.spread[span], np.sqrt(share) * new.spread)
        self.spread[span] = np.hypot(inside, 2 * np.sqrt(share * (1 - share)) * step)
        self.mean[span] += step * share
        self.mean[span] += step * share


@dataclass(frozen=True)
class Census:
    slices: list[SliceMoments]
    probes: list[Floats]
    """For each axis, a sub-cube that is long along it. A sparse tensor has none."""
    probed: list[list[Indices]]
    """Where each lies."""
    missing: int
    lowest: float
    highest: float
    is_whole: bool
    """Whether every cell is a whole number."""


@dataclass(frozen=True)
class _OfTile:
    slices: list[SliceMoments]
    probes: list[Any]
    faults: list[tuple[int, Position]]
    """How many cells are NaN and how many infinite, each with the first."""
    extremes: tuple[float, float]
    is_whole: bool


def take_census(tensor: Tensor, *, allow_missing: bool) -> Census:
    """For each axis, the (m,) count, mean, deviation and fingerprint of its slices, in one pass.

    Tiles are pooled by the pairwise update of the mean and variance. Raises
    `InvalidTensorError` for cells that cannot be used.

    References
    ----------
    Chan, Golub and LeVeque, as scikit-learn cites them under `_incremental_mean_and_var`.
    """
    totals = [SliceMoments(*np.zeros((4, length))) for length in tensor.shape]
    selections = [] if tensor.is_sparse else [_probe(tensor.shape, axis) for axis in AXES]
    probes = [np.zeros(tuple(map(len, selection))) for selection in selections]
    faults, extremes, is_whole = [], list[float](), True
    is_large = not tensor.is_sparse and tensor.size >= _COMPILED_CELLS
    slabs = tensor.in_slabs(np.float32, np.float64)
    for spans, found in slabs.map(_of_tile, _pattern(tensor.shape), selections, is_large):
        for total, span, moments in zip(totals, spans, found.slices, strict=True):
            total.add(span, moments)
        for probe, selection, piece in zip(probes, selections, found.probes, strict=True):
            probe[tuple(map(within, selection, spans))] = piece
        faults += [found.faults] if found.faults else []
        extremes += found.extremes
        is_whole &= found.is_whole
    missing = _count_missing(faults, tensor.size, allow_missing)
    lowest, highest = min(extremes, default=0.0), max(extremes, default=0.0)
    return Census(totals, probes, selections, missing, lowest, highest, is_whole)


def _probe(shape: tuple[int, int, int], axis: int) -> list[Indices]:
    selection = list(map(evenly, shape, sides_with(shape, axis, shape[axis], _PROBE_FIBRES)))
    if shape[axis] > _RUNS * _RUN_SLICES:
        starts = np.linspace(0, shape[axis] - _RUN_SLICES, _RUNS).astype(np.intp)
        selection[axis] = (starts[:, None] + np.arange(_RUN_SLICES)).ravel()
    return selection


@lru_cache(maxsize=4)
def _pattern(shape: tuple[int, int, int]) -> list[Floats]:
    """For each axis, (2, m): ones, and weights whose magnitudes add up to less than 1."""
    random = np.random.default_rng(0)
    return [np.stack([np.ones(m), random.uniform(-1, 1, m) / m]) for m in shape]


def _of_tile(
    tile: Tile,
    spans: Spans,
    pattern: Sequence[Floats],
    selections: Sequence[Sequence[Indices]],
    is_large: bool,
) -> _OfTile:
    probes = [part(tile, spans, selection) for selection in selections]
    weights = [each[:, span] for each, span in zip(pattern, spans, strict=True)]
    values, faults, absent, summed = as_kernel_floats(values_of(tile)), [], None, None
    if is_large and tile.shape[2] >= _COMPILED_DEPTH:
        summed = [np.zeros((3, length)) for length in tile.shape]
        extremes = values[0, :1].repeat(2, axis=0)
        (_, u), (_, v), (_, w) = weights
        _add_up(values, u, v, w, summed[0], summed[1], summed[2], extremes)
        lowest, highest = float(extremes.min()), float(extremes.max())
    if summed is None or not np.isfinite(summed[0]).all():
        values, summed = as_floats(values), None
        lowest, highest = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if not (np.isfinite(lowest) and np.isfinite(highest)):
        absent = ~np.isfinite(values)
        faults = [_first(flags(values), tile, spans) for flags in (np.isnan, np.isinf)]
        values = np.where(absent, 0.0, values)
        lowest, highest = float(values.min()), float(values.max())
    glance = values.flat[:: values.size // 16 + 1]
    is_whole = not np.any(glance % 1) and np.array_equal(values, np.rint(values))
    largest, unit = max(highest, -lowest), 1.0
    if largest and not _SAFE_MAGNITUDES[0] < largest < _SAFE_MAGNITUDES[1]:
        unit = ldexp(0.5, frexp(largest)[1])
        values, summed = values / unit, None
    summed = summed or _sums(with_values(tile, values), weights)
    slices = [
        SliceMoments(count, mean * unit, spread * unit, fingerprint * unit)
        for count, mean, spread, fingerprint in _moments(tile, values, absent, summed)
    ]
    return _OfTile(slices, probes, faults, (lowest, highest), is_whole)


def _moments(
    tile: Tile, values: Floats, absent: Flags | None, summed: Sequence[Floats]
) -> list[tuple[Floats, ...]]:
    """From sums and sums of squares, and by a second look at an axis on which those cancel."""

    def sums(terms: NDArray[Any]) -> list[Floats]:
        return _weighted_sums(with_values(tile, terms), [np.ones((1, m)) for m in tile.shape])

    lacking = [np.zeros((1, 1))] * 3 if absent is None else sums(absent.astype(np.float64))
    moments: list[tuple[Floats, ...]] = []
    for axis, (total, fingerprint, squares) in enumerate(summed):
        count = np.full(len(total), float(prod(tile.shape)) / len(total)) - lacking[axis][0]
        mean, power = total / np.maximum(count, 1), squares / np.maximum(count, 1)
        variance = power - np.square(mean)
        if np.any((variance < _CANCELLATION * power) & (count > 1)):
            at = cells(tile, tuple(slice(0, side) for side in tile.shape))[1][axis]
            known = np.ones(values.shape) if absent is None else 1.0 - absent
            stored = sums(known)[axis][0]
            scatter = sums(np.square(values - mean[at]) * known)[axis][0]
            variance = (scatter + (count - stored) * np.square(mean)) / np.maximum(count, 1)
        moments.append((count, mean, np.sqrt(np.maximum(variance, 0.0)), fingerprint))
    return moments


def _sums(tile: Tile, weights: Sequence[Floats]) -> list[Floats]:
    """For each axis, (3, m): each slice's sum, fingerprint and sum of squares."""
    pairs = zip(_weighted_sums(tile, weights), _squares(tile), strict=True)
    return [np.array([*sums, squares]) for sums, squares in pairs]


@kernel(
    *(
        (reads(kind, 3), *(reads("float64", 1),) * 3, *(writes("float64", 2),) * 3, writes(kind, 2))
        for kind in ("float32", "float64")
    )
)
def _add_up(
    tile: Floats, u: Floats, v: Floats, w: Floats, by_i: Any, by_j: Any, by_k: Any, extremes: Any
) -> None:
    """`_sums`, and the lowest and highest cell of each slice of axis 2, in one read."""
    for i in range(len(u)):
        for j in range(len(v)):
            weight = u[i] * v[j]
            total = weighted = squares = 0.0
            for k in range(len(w)):
                value = np.float64(tile[i, j, k])
                total += value
                weighted += value * w[k]
                squares += value * value
                by_k[0, k] += value
                by_k[1, k] += value * weight
                by_k[2, k] += value * value
            for k in range(len(w)):
                cell, low, high = tile[i, j, k], extremes[0, k], extremes[1, k]
                extremes[0, k] = cell if cell < low else low
                extremes[1, k] = cell if cell > high else high
            by_i[0, i] += total
            by_i[1, i] += weighted * v[j]
            by_i[2, i] += squares
            by_j[0, j] += total
            by_j[1, j] += weighted * u[i]
            by_j[2, j] += squares


def _squares(tile: Tile) -> list[Floats]:
    """For each axis, each slice's sum of squares. The squares of a dense tile are never stored."""
    if not isinstance(tile, np.ndarray):
        return tile_sums(with_values(tile, np.square(tile.values)))
    plane, fibres = np.einsum("ijk,ijk->ij", tile, tile), tile.reshape(-1, tile.shape[2])
    return [plane.sum(axis=1), plane.sum(axis=0), np.einsum("fk,fk->k", fibres, fibres)]


def _weighted_sums(tile: Tile, weights: Sequence[Floats]) -> list[Floats]:
    """For each axis, (r, m): each slice's inner product with r rank-1 patterns.

    Unlike `contract_tile` it compiles nothing, and makes no array of a plane's size times r.
    """
    if not isinstance(tile, np.ndarray):
        sums = []
        for axis, at in enumerate(tile.indices):
            left, right = (weights[other][:, tile.indices[other]] for other in other_axes(axis))
            terms = tile.values * left * right
            sums.append(np.array([np.bincount(at, row, tile.shape[axis]) for row in terms], float))
        return sums
    rows, columns, depth = tile.shape
    found = []
    # One pattern at a time: BLAS is slower on a product with two vectors than on two with one.
    for first, second, third in zip(*weights, strict=True):
        over_first = (first @ tile.reshape(rows, -1)).reshape(columns, depth)
        over_third = tile[:, :, 0] if depth == 1 else tile.reshape(-1, depth) @ third
        by_row = over_third.reshape(rows, columns) @ (second * third if depth == 1 else second)
        found.append((by_row, over_first @ third, second @ over_first))
    return [np.array(each) for each in zip(*found, strict=True)]


def _first(flags: Flags, tile: Tile, spans: Spans) -> tuple[int, Position]:
    first, indices = flags.argmax(), cells(tile, spans)[1]
    position = tuple(int(np.broadcast_to(at, flags.shape).flat[first]) for at in indices)
    return int(np.count_nonzero(flags)), position


def _count_missing(
    faults: Sequence[Sequence[tuple[int, Position]]], size: int, allow_missing: bool
) -> int:
    (missing, first_missing), (infinite, first_infinite) = (
        (sum(count for count, _ in kind), min((at for count, at in kind if count), default=()))
        for kind in ([each[0] for each in faults], [each[1] for each in faults])
    )
    if infinite:
        raise InvalidTensorError(
            f"The tensor holds infinity in {_cells(infinite)}, the first at index "
            f"{first_infinite}. Replace infinite values with finite ones, or with NaN and set "
            'missing="impute".',
            code="infinite_values",
        )
    if missing == size:
        raise InvalidTensorError(
            f"All {_cells(missing)} are missing (NaN), so there is nothing to cluster.",
            code="missing_values",
        )
    if missing and not allow_missing:
        raise InvalidTensorError(
            f"The tensor has {_cells(missing)} missing (NaN) of {size:,}, the first at "
            f'index {first_missing}. Set missing="impute" to estimate them, or fill them in.',
            code="missing_values",
        )
    return missing


def _cells(count: int) -> str:
    return f"{count:,} cell{'' if count == 1 else 's'}"
