"""Step 2, denoise: each slice's coordinates in the few directions that exceed the noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod, sqrt

import numpy as np

from msc_dbscan._engine.algebra import slice_sums, squared_norms, with_constant
from msc_dbscan._engine.indexing import Floats, Indices, Spans
from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._engine.tiles import Tile, contract_tile, project_tile, values_of, with_values
from msc_dbscan._partition.components import principal_components, tracy_widom_threshold
from msc_dbscan._partition.unfoldings import DenseUnfolding, Unfolding, is_small

# Signal too faint for an unfolding can grow in directions that are carried along on trial.
_SPARE_DIRECTIONS = 2
_MOST_DIRECTIONS = 16
# On a small or sparse tensor. Faint groups still gain from the last of them.
_CHEAP_PASSES = 10
# Where an unfolding shows this many directions the signal is not faint, and so few passes do.
_RICH_RANK, _FEW_PASSES = 8, 3
# Of the energy: data without noise still has the rounding of its products.
_ROUNDING = 1e-6
_QUIETEST = 0.1


@dataclass(frozen=True)
class Denoised:
    points: Floats
    """(m, r) r is 0 where nothing exceeds the noise."""
    variance: float
    """Of the noise in each coordinate."""
    freedom: float
    """The degrees of freedom of that variance."""
    slice_variance: Floats
    """(m,) Of each slice's own noise, as a multiple of `variance`."""

    @property
    def rank(self) -> int:
        return int(self.points.shape[1])

    @property
    def information(self) -> float:
        """The capacity of a Gaussian channel with these coordinates: Σ ln(power / noise)."""
        if not self.rank:
            return 0.0
        noise = max(self.variance * float(self.slice_variance.mean()), 1e-100)
        return float(np.log(np.maximum(np.square(self.points).mean(axis=0) / noise, 1.0)).sum())

    def of(self, rows: Indices) -> "Denoised":
        return replace(self, points=self.points[rows], slice_variance=self.slice_variance[rows])


def denoise(
    tensor: Tensor, unfoldings: Sequence[Unfolding], *, by_slice: bool
) -> tuple[list[Denoised], list[Floats]]:
    """For each axis, its unfolding's slices denoised, and the raw Tucker scores of all its slices.

    Higher-order orthogonal iteration (HOOI) projects each slice on the other axes' leading
    directions, weighted `by_slice` with inverse noise variances. That sheds most of the noise, but
    loses whatever is not of low rank there, so plain PCA is kept where it tells more. Noise can
    grow in spare directions as signal can: what comes of them must exceed the spectral norm of a
    noise tensor, about `√m + √n + √p`. The last passes have none.

    References
    ----------
    De Lathauwer, De Moor and Vandewalle (2000), as the R package tensr describes it under `hooi`.
    """
    slices = [each.slices for each in unfoldings]
    found = whole = [by_pca(each, np.ones(len(each.slices))) for each in unfoldings]
    directions = [each.components for each in unfoldings]
    if not all(map(len, slices)):
        return whole, [np.zeros((length, 0)) for length in tensor.shape]
    ranks = [each.rank for each in whole]
    if tensor.is_sparse or is_small(tensor):
        passes = _FEW_PASSES if max(ranks) >= _RICH_RANK else _CHEAP_PASSES
    else:
        # Here passes are the main cost. A second one lets faint directions grow.
        passes = 1 if all(ranks) else 2
    tensor.progress.begin("denoising", 0.35, passes=passes)
    fitted_noise = (sum(map(sqrt, map(len, slices))) + 3.0) ** 2
    # Projecting a matrix sheds none of the noise that its directions were fitted to.
    is_matrix = min(map(len, slices)) == 1
    for sweep in range(passes):
        spare = _SPARE_DIRECTIONS if 2 * sweep < passes else 0
        counts = [min(each.rank, _MOST_DIRECTIONS) + spare for each in found]
        leading = [each[:, :count] for each, count in zip(directions, counts, strict=True)]
        variances = [each.slice_variance**by_slice for each in found]
        found, scores = _project(tensor, slices, leading, variances)
        if sweep < 2:
            # By then the slices' variances have settled.
            whole = list(map(by_pca, unfoldings, [each.slice_variance for each in found]))
        for axis, projected in enumerate(found):
            (rows, columns), variance = projected.points.shape, projected.variance
            directions[axis], squares = _weighted_pca(projected.points, projected.slice_variance)
            above = int(np.sum(squares > variance * tracy_widom_threshold(rows, columns) ** 2))
            sure = int(np.sum(squares > variance * fitted_noise)) if spare or is_matrix else above
            rank = min(above, max(sure, whole[axis].rank))
            points = _shrunk(directions[axis][:, :rank], squares[:rank], columns, variance)
            found[axis] = replace(projected, points=points)
    pairs = zip(found, whole, strict=True)
    return [max(pair, key=lambda each: each.information) for pair in pairs], scores


def by_pca(unfolding: Unfolding, slice_variance: Floats) -> Denoised:
    """The components beyond the Tracy-Widom threshold, with the noise measured on the rest.

    A gap adds no noise to its row. So they must also pass where complete rows count as louder.
    """
    found = _beyond_noise(unfolding, slice_variance)
    if found.rank and isinstance(unfolding, DenseUnfolding) and unfolding.missing.any():
        shares = np.maximum(1 - unfolding.missing.mean(axis=1), _QUIETEST)
        rank = _beyond_noise(unfolding, slice_variance * shares).rank
        return replace(found, points=found.points[:, :rank])
    return found


def _beyond_noise(unfolding: Unfolding, slice_variance: Floats) -> Denoised:
    components, rows, columns = unfolding.components, len(unfolding.slices), unfolding.columns
    if rows < 3 or not columns:
        return Denoised(components[:, :0], 0.0, 0.0, slice_variance)
    weighted, squares = _weighted_pca(components, slice_variance)
    total = float(squares.sum() + (unfolding.unseen / slice_variance).sum())
    rank = 1
    while True:
        freedom = (rows - 1 - rank) * (columns - rank)
        variance = max(total - squares[:rank].sum(), _ROUNDING * total) / (freedom or np.inf)
        found = int(np.sum(squares > variance * tracy_widom_threshold(rows, columns) ** 2))
        found = min(found, 2 * rows // 3, max(2 * columns // 3, 1))
        if found <= rank:
            points = _shrunk(weighted[:, :found], squares[:found], columns, variance)
            return Denoised(points, variance, freedom, slice_variance)
        rank = found


def _slice_variance(residuals: Floats, freedom: float) -> Floats:
    """Each over the median, shrunk towards 1 by as much as chance explains their differences."""
    # A slice that seems to have no noise would outweigh all the others.
    logarithms = np.log(np.maximum(residuals / np.median(residuals), _QUIETEST))
    chance = 2 / max(freedom, 1.0)
    return np.asarray(np.exp(logarithms * (1 - chance / max(logarithms.var(), chance))))


def _weighted_pca(matrix: Floats, slice_variance: Floats) -> tuple[Floats, Floats]:
    """Principal components in which a noisy slice counts for less, and their sums of squares."""
    deviations, weights = np.sqrt(slice_variance)[:, None], 1 / slice_variance
    centred = matrix - weights @ matrix / weights.sum()
    components = principal_components(centred / deviations, centre=False)
    return components * deviations, squared_norms(components.T)


def _project(
    tensor: Tensor, slices: list[Indices], directions: list[Floats], variances: list[Floats]
) -> tuple[list[Denoised], list[Floats]]:
    """One pass of HOOI, for all three axes at once."""
    weights, bases = [], []
    for length, rows, leading, own in zip(tensor.shape, slices, directions, variances, strict=True):
        weight = np.zeros((length, 1))
        basis = np.zeros((length, min(leading.shape[1] + 1, len(rows))))
        weight[rows, 0] = own**-0.5
        basis[rows] = np.linalg.qr(with_constant(leading) * weight[rows])[0]
        weights.append(np.square(weight))
        bases.append(basis * weight)
    sums = slice_sums(tensor, _project_tile, bases, weights)
    core = bases[0].T @ sums[0][:, 1:]
    energy, cells = float(weights[0][:, 0] @ sums[0][:, 0]), prod(map(len, slices))
    left = max(energy - float(np.square(core).sum()), _ROUNDING * energy, 1e-100)
    fitted = sum(
        (len(rows) - each.shape[1]) * (each.shape[1] - 1)
        for rows, each in zip(slices, bases, strict=True)
    )
    freedom = max(cells - core.size - fitted, 0)
    projected = []
    for rows, each, before in zip(slices, sums, variances, strict=True):
        points = each[rows, 1:]
        residuals = np.maximum(each[rows, 0] - squared_norms(points), 1e-3 * left / len(rows))
        own = _slice_variance(residuals, cells / len(rows) - points.shape[1])
        variance = left / max(freedom, 1) / float(np.mean(own / before))
        projected.append(Denoised(points, variance, freedom, own))
    return projected, [each[:, 1:] for each in sums]


def _project_tile(
    tile: Tile, spans: Spans, bases: list[Floats], weights: list[Floats]
) -> list[Floats]:
    """For each slice, its weighted sum of squares and then its coordinates."""
    squares = contract_tile(with_values(tile, np.square(values_of(tile))), spans, weights)
    parts = zip(squares, project_tile(tile, spans, bases), strict=True)
    return [np.column_stack([sums, part.reshape(len(part), -1)]) for sums, part in parts]


def _shrunk(components: Floats, squares: Floats, columns: int, variance: float) -> Floats:
    """Scale each component so that its noise has `variance`, by the spiked Marchenko-Pastur law."""
    down, across = len(components) * variance, columns * variance
    excess = np.maximum(squares - down - across, 0.0)
    signal = (excess + np.sqrt(np.maximum(np.square(excess) - 4 * down * across, 0.0))) / 2
    return np.asarray(components * np.sqrt(signal / squares * (signal + down) / (signal + across)))
