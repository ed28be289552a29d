"""Step 1, balance: each axis as a matrix with a row a slice, whose columns are on one scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod, sqrt
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msc_dbscan._engine.tensor import Floats, Indices, Spans, Tensor, other_axes
from msc_dbscan._engine.tiles import AXES, Tile, cells
from msc_dbscan._partition.components import energies, noise_edge, principal_components, unit_rows
from msc_dbscan._prepare.prepared import Prepared

# An axis's matrix is sorted and multiplied several times. Of a larger tensor it takes only some
# slices of the other two axes.
MOST_CELLS = 3_000_000
_LEAST_COLUMNS = 64
# Below this share of cells that are not 0, it is cheaper to list them.
_SPARSE_SHARE = 0.1
# In deviations. One wild cell must not decide which slices are alike.
_CLIP = 6.0
_BALANCING_STEPS = 30
_FILLING_STEPS = 4
# How many components stand for the signal, where a rough account of it will do.
_SIGNAL_RANK = 8


@dataclass
class Unfolding:
    """The slices of one axis that are not empty."""

    slices: Indices
    matrix: Any
    """(slices, columns) Dense, with column means of 0, or a SciPy sparse array."""
    places: tuple[Indices, Indices]
    """Where each column lies on the other two axes."""
    sides: tuple[int, int] | None = None
    """How a dense row folds back into a slice."""
    zeros: Floats | None = None
    """Where the data's own 0 lies in each dense column."""
    missing: Any = None
    """Which cells were filled in, if any were."""

    def __post_init__(self) -> None:
        self.components = principal_components(self.matrix)
        self.unseen = np.maximum(energies(self.matrix) - energies(self.components), 0.0)
        """The part of each row's sum of squares that the components leave out."""

    @cached_property
    def columns(self) -> int:
        """How many there are in effect, which is fewer where some are noisier than others."""
        noise, rows = energies(self.matrix.T), len(self.slices)
        explained = 0 if self.sides is None else min(_SIGNAL_RANK, min(self.matrix.shape) // 3)
        if explained:
            noise -= energies(self.matrix.T @ unit_rows(self.components[:, :explained].T).T)
        if not noise.any():
            return 0
        # Each column's noise is an estimate, whose own scatter is no unevenness.
        chance = 1 + 2 / max(rows - 1 - explained, 1)
        effective = chance * noise.sum() ** 2 / np.square(noise).sum()
        return max(round(min(effective, np.count_nonzero(noise))), 1)

    @cached_property
    def ranks(self) -> Any:
        """Each cell's rank in its column, about 0. A missing cell has 0; an entry has its sign."""
        if self.sides is None:
            return self.matrix.sign()
        known = self.matrix if self.missing is None else np.where(self.missing, np.inf, self.matrix)
        return _ranks_in_rows(np.ascontiguousarray(known.T)).T

    def rank_sums(self, side: int) -> Any:
        """The ranks added up within each slice of one other axis, over the remaining one."""
        at = self.places[side]
        return self.ranks @ csr_array((np.ones(len(at)), (np.arange(len(at)), at)))


def is_small(tensor: Tensor) -> bool:
    return tensor.size <= MOST_CELLS


def balance(prepared: Prepared, scaled: Prepared) -> list[Unfolding]:
    """One for each axis. Balancing evens out the other axes' units, but not the axis's own."""
    matrices = _unfoldings(prepared, [axis for axis in AXES if axis != scaled.units_axis])
    if scaled.units_axis is not None:
        matrices.insert(scaled.units_axis, *_unfoldings(scaled, [scaled.units_axis]))
    return matrices


def _unfoldings(prepared: Prepared, axes: Sequence[int]) -> list[Unfolding]:
    """One for each of `axes`, in one read.

    Slices that are all 0 are left out, unless the tensor is dense and the groups' number is given.
    """
    tensor, unit, evenly = prepared.values, prepared.largest or 1.0, prepared.auto_standardize
    filled = filled_share(tensor)
    if is_small(tensor) or filled > _SPARSE_SHARE:
        selections = [_selection(tensor.shape, axis, MOST_CELLS) for axis in axes]
        cubes = dict(zip(axes, tensor.blocks(selections), strict=True))
        keep_zero = prepared.parameters.n_clusters is not None
        return list(
            tensor.threads.map(lambda at: _dense(cubes[at], at, unit, evenly, keep_zero), axes)
        )
    selections = [_selection(tensor.shape, axis, MOST_CELLS / filled) for axis in axes]
    parts = [dict(zip(axes, part, strict=True)) for _, part in tensor.map(_entries, selections)]

    def joined(axis: int) -> Unfolding:
        values, *indices = map(np.concatenate, zip(*(part[axis] for part in parts), strict=True))
        return _sparse(values / np.float64(unit), indices, tensor.shape, axis, evenly)

    return list(tensor.threads.map(joined, axes))


def filled_share(tensor: Tensor) -> float:
    """About what share of the cells is not 0. Never quite none."""
    if tensor.is_sparse:
        return max(tensor.stored_cells, 1) / tensor.size
    sample = tensor.sample()
    return max(int(np.count_nonzero(sample)), 1) / len(sample)


def _selection(shape: tuple[int, int, int], axis: int, most_cells: float) -> list[Indices]:
    """All the slices of `axis`, and evenly spaced ones of the others."""
    sides, room = list(shape), max(most_cells / shape[axis], _LEAST_COLUMNS)
    if prod(shape) > most_cells:
        short, long = sorted(other_axes(axis), key=shape.__getitem__)
        sides[short] = min(shape[short], int(sqrt(room)))
        sides[long] = min(shape[long], int(room / sides[short]))
    return [np.arange(side) * length // side for side, length in zip(sides, shape, strict=True)]


def _dense(cube: Floats, axis: int, unit: float, evenly: bool, keep_zero: bool) -> Unfolding:
    first, second = (cube.shape[other] for other in other_axes(axis))
    matrix = np.divide(np.moveaxis(cube, axis, 0), unit, order="C").reshape(-1, first * second)
    missing = np.isnan(matrix)
    observed = matrix.shape[1] - missing.sum(axis=1)
    matrix[missing] = 0.0
    slices = np.flatnonzero((keep_zero | matrix.any(axis=1)) & _well_observed(observed))
    if len(slices) < len(matrix):
        matrix, missing = matrix[slices], missing[slices]
    counts = np.maximum(len(slices) - missing.sum(axis=0), 1)
    means = matrix.sum(axis=0) / counts
    matrix -= means
    matrix[missing] = 0.0
    variances = np.einsum("ij,ij->j", matrix, matrix) / counts
    # What rounding leaves of a constant column is not a difference.
    variances[variances <= np.square(1e-13 * means)] = 0.0
    places = np.divmod(np.arange(first * second), second)
    weights = _weights(variances, *places, evenly)
    matrix *= weights
    np.clip(matrix, -_CLIP, _CLIP, out=matrix)
    if missing.any():
        _fill(matrix, missing)
    shifts = matrix.sum(axis=0) / max(len(slices), 1)
    matrix -= shifts
    zeros = -means * weights - shifts
    return Unfolding(
        slices, matrix, places, (first, second), zeros, missing if missing.any() else None
    )


def _well_observed(counts: Indices) -> Any:
    """Slices with under a sixth of the usual cells would be grouped by what was filled in."""
    return 6 * counts > np.median(counts[counts > 0]) if counts.any() else counts > 0


def _fill(matrix: Floats, missing: Any) -> None:
    """From the leading components: with plain means, slices that lack the same cells are alike."""
    rows, columns = matrix.shape
    for rank in range(1, min(_SIGNAL_RANK, min(rows, columns) // 3) + 1):
        components = principal_components(matrix, rank)
        squares = energies(components.T)
        variance = (energies(matrix).sum() - squares.sum()) / (matrix.size - missing.sum())
        if squares[-1] <= variance * noise_edge(rows, columns) ** 2:
            return
        basis = unit_rows(components.T)
        for _ in range(_FILLING_STEPS):
            np.copyto(matrix, basis.T @ (basis @ matrix), where=missing)
            basis = np.linalg.qr(matrix @ (basis @ matrix).T)[0].T


def _entries(tile: Tile, spans: Spans, selections: list[list[Indices]]) -> list[list[Any]]:
    """For each selection, the values and indices of its cells that are neither 0 nor missing."""
    values, indices = cells(tile, spans)
    stored = (values != 0) & ~np.isnan(values)
    listed = [np.broadcast_to(each, stored.shape)[stored] for each in (values, *indices)]
    insides = (np.all(list(map(np.isin, listed[1:], chosen)), axis=0) for chosen in selections)
    return [[each[inside] for each in listed] for inside in insides]


def _sparse(
    values: Floats, indices: list[Indices], shape: tuple[int, int, int], axis: int, evenly: bool
) -> Unfolding:
    first, second = other_axes(axis)
    slices, rows = np.unique(indices[axis], return_inverse=True)
    fibres, columns = np.unique(
        indices[first] * shape[second] + indices[second], return_inverse=True
    )
    count = max(len(slices), 1)
    means = np.bincount(columns, values) / count
    variances = np.bincount(columns, np.square(values, dtype=float)) / count - np.square(means)
    variances[variances <= 1e-13 * np.square(means)] = 0.0
    places = np.divmod(fibres, shape[second])
    weights = _weights(variances, *places, evenly)
    values = np.clip(values * weights[columns], -_CLIP, _CLIP)
    return Unfolding(
        slices, csr_array((values, (rows, columns)), (len(slices), len(fibres))), places
    )


def _weights(variances: Floats, first: Indices, second: Indices, evenly: bool) -> Floats:
    """For each column, a factor that brings the mean variance to 1.

    With `evenly` that holds within each slice of the other two axes, on which the column lies at
    `first` and `second`. The answer is then the same whatever unit such a slice is in.
    """
    varying = variances > 1e-290  # Smaller ones have lost their digits.
    scaled, factors = variances[varying], np.zeros(len(variances))
    sides = [first[varying], second[varying]] if evenly else [np.zeros(len(scaled), np.intp)]
    counts = [np.bincount(at) for at in sides]
    for _ in range(_BALANCING_STEPS if evenly else 1):
        for at, count in zip(sides, counts, strict=True):
            scaled /= (np.bincount(at, scaled) / np.maximum(count, 1))[at]
    factors[varying] = np.sqrt(scaled / variances[varying])
    return factors


def _ranks_in_rows(rows: Floats) -> Floats:
    """From -1 to 1, with 0 for infinity. SciPy's takes a second to import."""
    order = np.argsort(rows, axis=1)
    ascending = np.take_along_axis(rows, order, axis=1)
    places = np.arange(rows.shape[1], dtype=np.int32)
    changes = ascending[:, 1:] != ascending[:, :-1]
    # Equal cells share the mean of the first and the last of their places.
    sums = np.zeros(rows.shape)
    sums[:, 1:] = np.maximum.accumulate(np.where(changes, places[1:], 0), axis=1)
    lasts = np.where(changes, places[:-1], places[-1])
    sums[:, :-1] += np.minimum.accumulate(lasts[:, ::-1], axis=1)[:, ::-1]
    sums[:, -1] += places[-1]
    observed = np.isfinite(ascending)
    counts = np.maximum(observed.sum(axis=1, keepdims=True), 1)
    ranks = np.empty(rows.shape)
    np.put_along_axis(ranks, order, np.where(observed, (sums + 1) / counts - 1, 0.0), axis=1)
    return ranks
