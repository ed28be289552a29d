"""The one pass of explaining: each group's count, sum and squares in each slice of other axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.sparse.entries import Entries
from msc_dbscan._engine.tensor import Floats, Indices, Spans, Tensor, as_floats, other_axes
from msc_dbscan._engine.tiles import Tile, values_of
from msc_dbscan._result import Result

Pair = tuple[int, int]

# Sums of squares outside this range have overflowed, or may have lost their small terms.
_SAFE_SQUARES = (1e-200, 1e200)
# Up to this size, a dense matrix of memberships is quicker than a sparse one.
_DENSE_MEMBERSHIPS = 1 << 18
# The correlation of neighbouring slices from which an axis counts as a scale.
_SMOOTH = 0.6
_LEAST_SCALE = 8
# Between the quartiles of the slices' spreads. An uneven block stays below it.
_MIXED_RATIO = 3


@dataclass(frozen=True)
class Moments:
    """Of the observed cells of some sets, in multiples of `unit`."""

    count: Floats
    mean: Floats
    spread: Floats
    unit: float

    @classmethod
    def of(cls, count: Floats, total: Floats, squares: Floats, unit: float) -> "Moments":
        mean, power = total / np.maximum(count, 1), squares / np.maximum(count, 1)
        return cls(count, mean, np.sqrt(np.maximum(power - mean**2, 0.0)), unit)


@dataclass(frozen=True)
class Tables:
    sums: dict[Pair, Floats]
    """For (axis, other), (3, groups + 1, m_other): counts, sums and squares. The last row is
    that of all the axis's slices."""
    unit: float
    labels: Sequence[Indices]

    def inside(self, axis: int, other: int, group: int) -> Moments:
        count, total, squares = self.sums[axis, other][:, group]
        return Moments.of(count, total, squares, self.unit)

    def outside(self, axis: int, other: int, group: int) -> Moments:
        table = self.sums[axis, other]
        count, total, squares = table[:, -1] - table[:, group]
        return Moments.of(count, total, squares, self.unit)

    def slices(self, axis: int) -> Moments:
        return self.inside((axis + 1) % 3, axis, -1)

    @cached_property
    def smooth(self) -> list[bool]:
        return [self._is_smooth(axis) for axis in range(3)]

    @cached_property
    def mixed(self) -> list[bool]:
        axes = zip(map(self.slices, range(3)), self.labels, strict=True)
        return [has_mixed_scales(each.spread, labels) for each, labels in axes]

    def _is_smooth(self, axis: int) -> bool:
        """Whether neighbouring slices are alike, in the means of the other axes' groups."""
        slices = self.slices(axis)
        seen = slices.spread > 0
        if seen.sum() < _LEAST_SCALE:
            return False
        sums = np.concatenate(
            [self.sums[other, axis][:2, :, seen] for other in other_axes(axis)], 1
        )
        means = np.where(sums[0] > 0, sums[1] / np.maximum(sums[0], 1), slices.mean[seen])
        # Also in each slice's own spread, or two neighbours in large units would decide alone.
        return all(
            np.square(np.diff(curves)).mean(axis=1).sum()
            <= 2 * (1 - _SMOOTH) * curves.var(axis=1).sum()
            for curves in (means, (means - slices.mean[seen]) / slices.spread[seen])
        )


def has_mixed_scales(spreads: Floats, labels: Indices) -> bool:
    """Whether ordinary slices differ severalfold in spread, as those in different units do.

    A strong block does that too, so the slices in no cluster are asked, if there are enough.
    """
    seen = spreads > 0
    if np.count_nonzero(free := seen & (labels < 0)) >= _LEAST_SCALE:
        seen = free
    if (count := np.count_nonzero(seen)) < 2:
        return False
    narrow, wide = np.sort(spreads[seen])[[count // 4, -1 - count // 4]]
    return bool(wide > _MIXED_RATIO * narrow)


def tabulate(tensor: Tensor, groups: Sequence[Sequence[Indices]], result: Result) -> Tables:
    """The tables of each axis's groups, which may overlap. Extreme values cost two more passes."""
    sums, unit = _sums(tensor, groups, result.missing_cells > 0, 1.0), 1.0
    is_safe = _SAFE_SQUARES[0] < sums[0, 1][2, -1].max() < _SAFE_SQUARES[1]
    if not is_safe and (largest := max(part for _, part in tensor.map(_largest))):
        sums, unit = _sums(tensor, groups, result.missing_cells > 0, largest), largest
    return Tables(sums, unit, [mode.labels for mode in result.modes])


def _sums(
    tensor: Tensor, groups: Sequence[Sequence[Indices]], has_missing: bool, unit: float
) -> dict[Pair, Floats]:
    members = list(map(_memberships, groups, tensor.shape))
    sums = {}
    for axis, other in permutations(range(3), 2):
        sums[axis, other] = np.zeros((3, len(groups[axis]) + 1, tensor.shape[other]))
        sizes = np.array([*map(len, groups[axis]), tensor.shape[axis]], dtype=float)
        sums[axis, other][0] = sizes[:, None] * tensor.shape[3 - axis - other]
    if unit == 1 and not has_missing:
        tensor = tensor.in_slabs(np.float32, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        for spans, parts in tensor.map(_tile_tables, members, has_missing, unit):
            for (axis, other, layer), part in parts.items():
                table = sums[axis, other][layer, :, spans[other]]
                table += part.toarray() if issparse(part) else part
    return sums


def _memberships(groups: Sequence[Indices], length: int) -> Any:
    """(m, groups + 1) Which slices each group has, and then all of them."""
    columns = [*groups, np.arange(length)]
    at = np.concatenate(columns), np.repeat(np.arange(len(columns)), list(map(len, columns)))
    if length * len(columns) > _DENSE_MEMBERSHIPS:
        return csr_array((np.ones(len(at[0])), at))
    matrix = np.zeros((length, len(columns)))
    matrix[at] = 1.0
    return matrix


def _largest(tile: Tile, _spans: Spans) -> float:
    return float(np.nanmax(np.abs(as_floats(values_of(tile))), initial=0.0))


def _tile_tables(
    tile: Tile, spans: Spans, members: Sequence[Any], has_missing: bool, unit: float
) -> dict[tuple[int, int, int], Any]:
    """What the tile adds to each layer of each table. Missing cells come off the counts."""
    values = values_of(tile)
    is_single = values.dtype == np.float32 and values.flags.aligned and values.ndim == 3
    values = np.ascontiguousarray(values) if is_single and unit == 1 else as_floats(values)
    if unit != 1:
        values = values / unit
    layers = {}
    if has_missing and (absent := np.isnan(values)).any():
        values = np.where(absent, 0.0, values)
        layers[0] = _planes(tile, -absent.astype(np.float64))[0]
    rows = [matrix[span].T for matrix, span in zip(members, spans, strict=True)]
    parts = {}
    with np.errstate(over="ignore", invalid="ignore"):
        layers[1], layers[2] = _planes(tile, values)
        for layer, planes in layers.items():
            for (axis, other), plane in zip(combinations(range(3), 2), planes, strict=True):
                parts[axis, other, layer] = rows[axis] @ plane
                parts[other, axis, layer] = rows[other] @ plane.T
    return parts


def _planes(tile: Tile, values: Floats) -> list[list[Any]]:
    """The values, and then their squares, added up over axis 2, over axis 1 and over axis 0."""
    pairs = list(combinations(range(3), 2))
    if isinstance(tile, Entries):
        at, shape = tile.indices, tile.shape
        return [
            [coo_array((terms, (at[a], at[b])), (shape[a], shape[b])) for a, b in pairs]
            for terms in (values, np.square(values))
        ]
    planes = [np.zeros((2, values.shape[a], values.shape[b])) for a, b in pairs]
    _add_planes(values, *planes)
    return [[plane[power] for plane in planes] for power in range(2)]


@kernel(*((reads(dtype, 3), *(writes("float64", 3),) * 3) for dtype in ("float32", "float64")))
def _add_planes(tile: Floats, by_ij: Floats, by_ik: Floats, by_jk: Floats) -> None:
    rows, columns, depth = tile.shape
    for j in range(columns):
        jk_sums, jk_squares = by_jk[0, j], by_jk[1, j]
        for i in range(rows):
            fibre, ik_sums, ik_squares = tile[i, j], by_ik[0, i], by_ik[1, i]
            total = squares = 0.0
            for k in range(depth):
                value = np.float64(fibre[k])
                total += value
                squares += value * value
                ik_sums[k] += value
                ik_squares[k] += value * value
                jk_sums[k] += value
                jk_squares[k] += value * value
            by_ij[0, i, j], by_ij[1, i, j] = total, squares
