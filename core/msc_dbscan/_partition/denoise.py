"""Step 2, denoise: each slice's coordinates in the few directions that exceed the noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod, sqrt

import numpy as np

from msc_dbscan._engine.algebra import slice_sums, with_constant
from msc_dbscan._engine.tensor import Floats, Indices, Spans, Tensor
from msc_dbscan._engine.tiles import Tile, contract_tile, project_tile, values_of, with_values
from msc_dbscan._partition.components import energies, noise_edge, principal_components
from msc_dbscan._partition.unfoldings import Unfolding, is_small

# Signal too faint for an unfolding can grow in directions that are carried along on trial.
_SPARE_DIRECTIONS = 2
_MOST_DIRECTIONS = 16
# On a small or sparse tensor. Faint groups still gain from the last of them.
_CHEAP_PASSES = 10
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
    """How many numbers that variance was measured on."""
    loudness: Floats
    """(m,) By what factor each slice's own noise has a larger variance."""

    @property
    def rank(self) -> int:
        return int(self.points.shape[1])

    @property
    def information(self) -> float:
        """How much the coordinates tell about a slice, as a normal channel would."""
        noise = max(self.variance * float(self.loudness.mean()), 1e-100) if self.rank else 1.0
        return float(
            np.log(
                np.maximum(energies(self.points.T) / max(len(self.points), 1) / noise, 1.0)
            ).sum()
        )

    def of(self, slices: Indices) -> "Denoised":
        return replace(self, points=self.points[slices], loudness=self.loudness[slices])


def denoise(tensor: Tensor, unfoldings: Sequence[Unfolding], *, weigh: bool) -> list[Denoised]:
    """Project each slice on the other axes' leading directions, as a Tucker model does.

    That sheds most of the noise, but loses whatever is not of low rank there, so whole slices are
    kept where they tell more. Signal can grow in spare directions, and so can noise: what comes of
    them must exceed what a fit to noise alone reaches. The last passes have none. With `weigh`,
    loud slices count for less in the other axes' coordinates.
    """
    slices = [each.slices for each in unfoldings]
    found = whole = [of_whole_slices(each, np.ones(len(each.slices))) for each in unfoldings]
    passes = _CHEAP_PASSES
    if not (tensor.is_sparse or is_small(tensor)):
        # Here passes are the main cost. A second one lets faint directions grow.
        passes = 1 if all(each.rank for each in whole) else 2
    tensor.progress.begin("denoising", 0.35, passes=passes)
    directions = [each.components for each in unfoldings]
    fitted_noise = (sum(map(sqrt, tensor.shape)) + 3.0) ** 2
    for sweep in range(passes if all(map(len, slices)) else 0):
        spare = _SPARE_DIRECTIONS if 2 * sweep < passes else 0
        counts = [min(each.rank, _MOST_DIRECTIONS) + spare for each in found]
        leading = [each[:, :count] for each, count in zip(directions, counts, strict=True)]
        loudness = [each.loudness if weigh else np.ones_like(each.loudness) for each in found]
        found = _project(tensor, slices, leading, loudness)
        if sweep < 2:
            # By then the slices' loudness has settled.
            whole = list(map(of_whole_slices, unfoldings, [each.loudness for each in found]))
        for axis, projected in enumerate(found):
            (rows, columns), variance = projected.points.shape, projected.variance
            directions[axis], squares = _evened(projected.points, projected.loudness)
            above = int(np.sum(squares > variance * noise_edge(rows, columns) ** 2))
            sure = int(np.sum(squares > variance * fitted_noise)) if spare else above
            rank = min(above, max(sure, whole[axis].rank))
            points = _corrected(directions[axis][:, :rank], squares[:rank], columns, variance)
            found[axis] = replace(projected, points=points)
    return [max(pair, key=lambda each: each.information) for pair in zip(found, whole, strict=True)]


def of_whole_slices(unfolding: Unfolding, loudness: Floats) -> Denoised:
    """From the unfolding's principal components, with the noise measured on the rest."""
    components, rows, columns = unfolding.components, len(unfolding.slices), unfolding.columns
    if rows < 3 or not columns:
        return Denoised(components[:, :0], 0.0, 0.0, loudness)
    evened, squares = _evened(components, loudness)
    total = float(squares.sum() + (unfolding.unseen / loudness).sum())
    rank = 1
    while True:
        freedom = (rows - 1 - rank) * (columns - rank)
        variance = max(total - squares[:rank].sum(), _ROUNDING * total) / (freedom or np.inf)
        found = int(np.sum(squares > variance * noise_edge(rows, columns) ** 2))
        found = min(found, 2 * rows // 3, max(2 * columns // 3, 1))
        if found <= rank:
            points = _corrected(evened[:, :found], squares[:found], columns, variance)
            return Denoised(points, variance, freedom, loudness)
        rank = found


def _loudness(residuals: Floats, freedom: float) -> Floats:
    """Each over the median, drawn towards 1 by as much as chance explains their differences."""
    # A slice that seems to have no noise would outweigh all the others.
    logarithms = np.log(np.maximum(residuals / np.median(residuals), _QUIETEST))
    chance = 2 / max(freedom, 1.0)
    return np.asarray(np.exp(logarithms * (1 - chance / max(logarithms.var(), chance))))


def _evened(matrix: Floats, loudness: Floats) -> tuple[Floats, Floats]:
    """Principal components in which a loud slice counts for less, and their sums of squares."""
    deviations = np.sqrt(loudness)[:, None]
    centred = matrix - np.average(matrix, axis=0, weights=1 / loudness)
    components = principal_components(centred / deviations, centre=False)
    return components * deviations, energies(components.T)


def _project(
    tensor: Tensor, slices: list[Indices], directions: list[Floats], loudness: list[Floats]
) -> list[Denoised]:
    """One pass: each slice in the other axes' directions, in which loud slices count for less."""
    weights, bases = [], []
    for length, rows, leading, loud in zip(tensor.shape, slices, directions, loudness, strict=True):
        weight, basis = (
            np.zeros((length, 1)),
            np.zeros((length, min(leading.shape[1] + 1, len(rows)))),
        )
        weight[rows, 0] = loud**-0.5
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
    for rows, each, before in zip(slices, sums, loudness, strict=True):
        points = each[rows, 1:]
        residuals = np.maximum(each[rows, 0] - energies(points), 1e-3 * left / len(rows))
        loud = _loudness(residuals, cells / len(rows) - points.shape[1])
        variance = left / max(freedom, 1) / float(np.mean(loud / before))
        projected.append(Denoised(points, variance, freedom, loud))
    return projected


def _project_tile(
    tile: Tile, spans: Spans, bases: list[Floats], weights: list[Floats]
) -> list[Floats]:
    """For each slice, its weighted sum of squares and then its coordinates."""
    squares = contract_tile(with_values(tile, np.square(values_of(tile))), spans, weights)
    parts = zip(squares, project_tile(tile, spans, bases), strict=True)
    return [np.column_stack([sums, part.reshape(len(part), -1)]) for sums, part in parts]


def _corrected(components: Floats, squares: Floats, columns: int, variance: float) -> Floats:
    """Scale each component so that its noise has `variance`, by the spiked Marchenko-Pastur law."""
    down, across = len(components) * variance, columns * variance
    excess = np.maximum(squares - down - across, 0.0)
    signal = (excess + np.sqrt(np.maximum(np.square(excess) - 4 * down * across, 0.0))) / 2
    return np.asarray(components * np.sqrt(signal / squares * (signal + down) / (signal + across)))
