"""Step 1, balance: each axis as a matrix with a row a slice, whose columns are on one scale."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msc_dbscan._engine.algebra import squared_norms
from msc_dbscan._engine.indexing import Floats, Indices, Spans, evenly, other_axes, sides_with
from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._engine.tiles import AXES, Tile, cells
from msc_dbscan._partition.components import principal_components, tracy_widom_threshold, unit_rows
from msc_dbscan._prepare.prepared import Prepared

# An axis's matrix is sorted and multiplied several times. Of a larger tensor it takes only some
# slices of the other two axes.
MOST_CELLS = 3_000_000
_LEAST_COLUMNS = 64
# Below this share of cells that are not 0, it is cheaper to list them.
_SPARSE_SHARE = 0.1
# In deviations. One wild cell must not decide which slices are alike.
CLIP = 6.0
# The scaling stops when a step changes no variance by this share, which is near to rounding.
_SINKHORN_STEPS, _BALANCED = 30, 1e-10
_FILLING_STEPS = 4
# How many components stand for the signal, where a rough account of it will do.
_SIGNAL_RANK = 8
# Dense rows are compared cell by cell, at a cost that is quadratic in their number.
TESTED_SLICES = 300


@dataclass
class Unfolding(ABC):
    """The mode-n unfolding of the slices that are compared."""

    slices: Indices
    matrix: Any
    """(slices, columns)"""
    places: tuple[Indices, Indices]
    """Where each column lies on the other two axes."""
    weights: Floats
    """What each column's cells were multiplied by."""

    def __post_init__(self) -> None:
        self.components = principal_components(self.matrix)
        self.unseen = np.maximum(squared_norms(self.matrix) - squared_norms(self.components), 0.0)
        """The part of each row's sum of squares that the components leave out."""

    @cached_property
    def columns(self) -> int:
        """Satterthwaite's effective number, which is less where some are noisier than others."""
        noise, explained = self._column_noise()
        if not noise.any():
            return 0
        # Each column's noise is an estimate, whose own scatter is no unevenness.
        chance = 1 + 2 / max(len(self.slices) - 1 - explained, 1)
        effective = chance * noise.sum() ** 2 / np.square(noise).sum()
        return max(round(min(effective, np.count_nonzero(noise))), 1)

    @cached_property
    def ranks(self) -> Any:
        """Each cell's rank in its column, about 0. A missing cell has 0; an entry has its sign."""
        return self._ranks()

    def rank_sums(self, side: int) -> Any:
        """The ranks added up within each slice of one other axis, over the remaining one."""
        at = np.unique(self.places[side], return_inverse=True)[1]
        return self.ranks @ csr_array((np.ones(len(at)), (np.arange(len(at)), at)))

    @abstractmethod
    def gram_matrices(self, form: Any, rows: Indices) -> tuple[Floats, Floats]:
        """Of enough of the `rows` of the ranks or their sums, and of their squares."""

    @abstractmethod
    def hellinger(self, form: Any) -> Floats:
        """The components of the rows' signed roots at unit length: shares of any total."""

    @abstractmethod
    def _column_noise(self) -> tuple[Floats, int]:
        """Each column's residual sum of squares, and after how many components."""

    @abstractmethod
    def _ranks(self) -> Any: ...


@dataclass
class DenseUnfolding(Unfolding):
    """Its columns have a mean of 0."""

    sides: tuple[int, int]
    """How a row folds back into a slice."""
    zeros: Floats
    """Where the data's own 0 lies in each column."""
    missing: Any
    """Which cells were filled in."""

    def gram_matrices(self, form: Any, rows: Indices) -> tuple[Floats, Floats]:
        rows = evenly(rows, TESTED_SLICES)
        centred, bias = form[rows], 0.0
        if form is self.ranks and (missing := self.missing[rows]).any():
            # Centring gives a column's n cells a correlation of -1 / (n - 1). That is the same
            # for all pairs of rows only if they have the same columns.
            observed = 1.0 - missing
            counts = np.maximum(observed.sum(axis=0), 2)
            centred = (centred - centred.sum(axis=0) / counts) * observed
            bias = (observed * (squared_norms(centred.T) / (counts * (counts - 1)))) @ observed.T
        else:
            centred -= centred.mean(axis=0)
        squares = np.square(centred)
        return centred @ centred.T + bias, squares @ squares.T

    def hellinger(self, form: Any) -> Floats:
        return principal_components(unit_rows(np.copysign(np.sqrt(np.abs(form)), form)))

    def _column_noise(self) -> tuple[Floats, int]:
        explained = min(_SIGNAL_RANK, min(self.matrix.shape) // 3)
        loadings = self.matrix.T @ unit_rows(self.components[:, :explained].T).T
        return squared_norms(self.matrix.T) - squared_norms(loadings), explained

    def _ranks(self) -> Floats:
        columns = np.ascontiguousarray(np.where(self.missing, np.inf, self.matrix).T)
        ranks = np.zeros(columns.shape)
        _midranks(columns, np.argsort(columns), ranks)
        return ranks.T


class SparseUnfolding(Unfolding):
    """A SciPy array, without the columns in which nothing is stored."""

    def gram_matrices(self, form: Any, rows: Indices) -> tuple[Floats, Floats]:
        # Entries seldom coincide, so no slice can be spared.
        chosen = form[rows]
        squares = chosen * chosen
        return (chosen @ chosen.T).toarray(), (squares @ squares.T).toarray()

    def hellinger(self, form: Any) -> Floats:
        return principal_components(unit_rows(abs(form).sqrt() * form.sign()).tocsr())

    def _column_noise(self) -> tuple[Floats, int]:
        return squared_norms(self.matrix.T), 0

    def _ranks(self) -> Any:
        return self.matrix.sign()


def is_small(tensor: Tensor) -> bool:
    return tensor.size <= MOST_CELLS


def balance(
    prepared: Prepared, slices: Sequence[Indices], axes: Sequence[int] = AXES
) -> list[Unfolding]:
    """For each of `axes`, the (m, n p) unfolding of the sub-cube `slices`, centred and scaled.

    Sinkhorn scaling of the columns' variances evens out the other axes' units. It cannot even out
    the axis's own, so an axis of mixed units is standardised first.

    References
    ----------
    Sinkhorn-Knopp matrix scaling, as the R package nett describes it under `sinkhorn_knopp`.
    """
    scaled = prepared.on_one_scale()
    plain = [axis for axis in axes if axis != scaled.units_axis]
    found = dict(zip(plain, _unfoldings(prepared, slices, plain), strict=True))
    return [found.get(axis) or _unfoldings(scaled, slices, [axis])[0] for axis in axes]


def _unfoldings(
    prepared: Prepared, slices: Sequence[Indices], axes: Sequence[int]
) -> list[Unfolding]:
    """In one read."""
    if not axes:
        return []
    tensor, unit, by_slice = prepared.values, prepared.largest or 1.0, prepared.auto_standardize
    filled = 1.0 if is_small(tensor) else _filled_share(tensor)
    is_dense = filled > _SPARSE_SHARE
    chosen = {at: _selection(slices, at, MOST_CELLS / (1 if is_dense else filled)) for at in axes}
    if is_dense:
        cubes = dict(zip(axes, tensor.blocks(list(chosen.values())), strict=True))
        return list(
            tensor.threads.map(lambda at: _dense(cubes[at], chosen[at], at, unit, by_slice), axes)
        )
    parts = [part for _, part in tensor.map(_entries, chosen)]

    def joined(axis: int) -> Unfolding:
        values, *indices = map(np.concatenate, zip(*(part[axis] for part in parts), strict=True))
        return _sparse(values, indices, tensor.shape, axis, unit, by_slice)

    return list(tensor.threads.map(joined, axes))


def _filled_share(tensor: Tensor) -> float:
    """About what share of the cells is not 0. Never quite none."""
    if tensor.is_sparse:
        return max(tensor.stored_cells, 1) / tensor.size
    sample = tensor.sample()
    return max(int(np.count_nonzero(sample)), 1) / len(sample)


def _selection(slices: Sequence[Indices], axis: int, most_cells: float) -> list[Indices]:
    """All the `slices` of `axis`, and evenly spaced ones of the others."""
    sides = list(map(len, slices))
    if prod(sides) > most_cells:
        # A single slice has nothing to be compared with.
        room = max(most_cells / sides[axis] * (sides[axis] > 1), _LEAST_COLUMNS)
        sides = sides_with(sides, axis, sides[axis], room)
    return list(map(evenly, slices, sides))


def _dense(
    cube: Floats, slices: Sequence[Indices], axis: int, unit: float, by_slice: bool
) -> DenseUnfolding:
    first, second = (slices[other] for other in other_axes(axis))
    sides, rows = (len(first), len(second)), len(slices[axis])
    matrix = np.divide(np.moveaxis(cube, axis, 0), unit, order="C").reshape(rows, prod(sides))
    missing = np.isnan(matrix)
    matrix[missing] = 0.0
    counts = np.maximum(rows - missing.sum(axis=0), 1)
    means = matrix.sum(axis=0) / counts
    matrix -= means
    matrix[missing] = 0.0
    variances = squared_norms(matrix.T) / counts
    # What rounding leaves of a constant column is not a difference.
    variances[variances <= np.square(1e-13 * means)] = 0.0
    places = first.repeat(len(second)), np.tile(second, len(first))
    weights = _sinkhorn_weights(variances, *places, by_slice)
    matrix *= weights
    np.clip(matrix, -CLIP, CLIP, out=matrix)
    if missing.any():
        _impute_by_pca(matrix, missing)
    shifts = matrix.sum(axis=0) / max(rows, 1)
    matrix -= shifts
    zeros = -means * weights - shifts
    return DenseUnfolding(slices[axis], matrix, places, weights / unit, sides, zeros, missing)


def _impute_by_pca(matrix: Floats, missing: Any) -> None:
    """Iterative PCA imputation of an (m, n) matrix, in place.

    The rank grows while its last component exceeds the Tracy-Widom threshold. With plain means,
    slices that lack the same cells would be alike.

    References
    ----------
    As the R package missMDA describes it under `imputePCA`, with the method `EM`.
    """
    rows, columns = matrix.shape
    for rank in range(1, min(_SIGNAL_RANK, min(rows, columns) // 3) + 1):
        components = principal_components(matrix, rank)
        squares = squared_norms(components.T)
        freedom = (rows - 1 - rank) * (columns - rank) * (1 - missing.mean())
        variance = (np.vdot(matrix, matrix) - squares.sum()) / freedom
        if squares[-1] <= variance * tracy_widom_threshold(rows, columns) ** 2:
            return
        basis = unit_rows(components.T)
        for _ in range(_FILLING_STEPS):
            np.copyto(matrix, basis.T @ (basis @ matrix), where=missing)
            basis = np.linalg.qr(matrix @ (basis @ matrix).T)[0].T


def _entries(
    tile: Tile, spans: Spans, selections: dict[int, list[Indices]]
) -> dict[int, list[Any]]:
    """For each selection, the values and indices of its cells that are neither 0 nor missing."""
    values, indices = cells(tile, spans)
    stored = (values != 0) & ~np.isnan(values)
    listed = [np.broadcast_to(each, stored.shape)[stored] for each in (values, *indices)]
    entries = {}
    for axis, chosen in selections.items():
        inside = np.all(list(map(np.isin, listed[1:], chosen)), axis=0)
        entries[axis] = [each[inside] for each in listed]
    return entries


def _sparse(
    values: Floats,
    indices: list[Indices],
    shape: tuple[int, int, int],
    axis: int,
    unit: float,
    by_slice: bool,
) -> SparseUnfolding:
    first, second = other_axes(axis)
    slices, rows = np.unique(indices[axis], return_inverse=True)
    fibres, columns = np.unique(
        indices[first] * shape[second] + indices[second], return_inverse=True
    )
    values, count = values / np.float64(unit), max(len(slices), 1)
    means = np.bincount(columns, values) / count
    variances = np.bincount(columns, np.square(values)) / count - np.square(means)
    variances[variances <= 1e-13 * np.square(means)] = 0.0
    places = np.divmod(fibres, shape[second])
    weights = _sinkhorn_weights(variances, *places, by_slice)
    values = np.clip(values * weights[columns], -CLIP, CLIP)
    matrix = csr_array((values, (rows, columns)), (len(slices), len(fibres)))
    return SparseUnfolding(slices, matrix, places, weights / unit)


def _sinkhorn_weights(variances: Floats, first: Indices, second: Indices, by_slice: bool) -> Floats:
    """For each column, a factor that brings the mean variance to 1.

    With `by_slice` that holds within each slice of the other two axes, on which the column lies at
    `first` and `second`. The answer is then the same whatever unit such a slice is in.
    """
    varying = variances > 1e-290  # Smaller ones have lost their digits.
    scaled, factors = variances[varying], np.zeros(len(variances))
    sides = [first[varying], second[varying]] if by_slice else [np.zeros(len(scaled), np.intp)]
    counts = [np.maximum(np.bincount(at), 1) for at in sides]
    for _ in range(_SINKHORN_STEPS if by_slice else 1):
        for at, count in zip(sides, counts, strict=True):
            means = np.bincount(at, scaled) / count
            scaled /= means[at]
        if np.all(np.abs(means[means > 0] - 1) < _BALANCED):
            break
    factors[varying] = np.sqrt(scaled / variances[varying])
    return factors


@kernel((reads("float64", 2), reads("intp", 2), writes("float64", 2)))
def _midranks(rows: Floats, orders: Indices, ranks: Floats) -> None:
    """From -1 to 1 within each row; ties share their mean. Infinity stands for a missing cell."""
    for at in range(len(rows)):
        row, order, count = rows[at], orders[at], rows.shape[1]
        while count and row[order[count - 1]] == np.inf:
            count -= 1
        start = 0
        for stop in range(1, count + 1):
            if stop == count or row[order[stop]] != row[order[start]]:
                for tied in range(start, stop):
                    ranks[at, order[tied]] = (start + stop) / count - 1
                start = stop
