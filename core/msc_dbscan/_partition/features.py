"""Denoised coordinates of each slice, for `partition`."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod, sqrt

import numpy as np

from msc_dbscan._engine.algebra import (
    expand,
    project,
    slice_sums,
    unfolding_spectrum,
    with_constant,
)
from msc_dbscan._engine.tensor import Floats, Spans, Tensor, other_axes
from msc_dbscan._partition.products import (
    MOST_COMPONENTS,
    CommonPart,
    Products,
    common_part,
    noise_edge,
)

_SPARE_COMPONENTS = 2
# A slice's noise variance may exceed the common one by this factor by chance.
_SAME_NOISE = 1.1


@dataclass(frozen=True)
class Resolved:
    """Coordinates in the directions that exceed the noise, in units of the common noise."""

    points: Floats
    """(m, r)"""
    variances: Floats
    """(m,) Of each slice's own noise in those directions, at least 1."""


@dataclass(frozen=True)
class Features:
    """Of one mode."""

    products: Products
    loadings: Floats
    """(m, r) What whole slices have in common, beyond the mean slice. r is 0 for nothing."""
    resolved: Resolved


@dataclass(frozen=True)
class _Spectrum:
    """Of a matrix with unit noise whose column means were taken away."""

    values: Floats
    vectors: Floats
    columns: int

    @classmethod
    def of(cls, matrix: Floats, columns: int) -> "_Spectrum":
        centred = matrix - matrix.mean(axis=0)
        if centred.shape[1] > 4 * len(centred):
            centred = np.asarray(np.linalg.qr(centred.T, mode="r")).T
        vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
        return cls(values, vectors, columns)

    def rank(self, least: float = 0.0) -> int:
        edge = max(noise_edge(len(self.vectors), self.columns), least)
        return min(int(np.sum(self.values > edge)), MOST_COMPONENTS)

    def resolved(self, rank: int) -> Floats:
        """Divide each vector by its own noise, as the spiked Marchenko-Pastur model gives it."""
        rows, columns = len(self.vectors), self.columns
        excess = np.square(self.values[:rank]) - rows - columns
        signal = (excess + np.sqrt(np.maximum(np.square(excess) - 4 * rows * columns, 0.0))) / 2
        return np.asarray(
            self.vectors[:, :rank] * np.sqrt(signal * (signal + rows) / (signal + columns))
        )


def slice_features(tensor: Tensor) -> list[Features]:
    """Reduce a standardised tensor to a few coordinates for each slice of each mode."""
    cells = [tensor.size // length for length in tensor.shape]
    spectra = [
        unfolding_spectrum(tensor, axis, length if length <= 256 else 64, exact_up_to=1024)
        for axis, length in enumerate(tensor.shape)
    ]
    energies = slice_sums(tensor, _slice_energies)
    unevenness = list(map(_unevenness, energies))
    products = [
        Products(
            vectors * np.sqrt(values),
            energies[axis],
            max(cells[axis] / prod(unevenness[other] for other in other_axes(axis)), 1.0),
        )
        for axis, (values, vectors) in enumerate(spectra)
    ]
    common = [common_part(mode, centre=True) for mode in products]
    # The noise is the same in every mode, and unexplained signal can only add to an estimate.
    estimates = [part.noise.mean() / count for part, count in zip(common, cells, strict=True)]
    variance = min((estimate for estimate in estimates if estimate), default=1.0)
    # Data without noise still has the rounding of its products.
    noise = sqrt(max(variance, 1e-13 * energies[0].sum() / min(cells)))
    whole = [
        _Spectrum.of(mode.factor / noise, count)
        for mode, count in zip(products, cells, strict=True)
    ]
    ranks = [part.loadings.shape[1] for part in common]
    # A fit to noise reaches further where it can lean on the noisiest slices.
    loudness = prod(_unevenness(part.noise) for part in common)
    projected = _project_slices(tensor, whole, ranks, noise, loudness)
    return [
        Features(mode, part.loadings, _better(resolved, _resolve_common(part, count)))
        for mode, part, resolved, count in zip(products, common, projected, cells, strict=True)
    ]


def _unevenness(energies: Floats) -> float:
    """1 where they are equal, and more the more they differ."""
    return float(np.mean(np.square(energies / energies.mean()))) if energies.any() else 1.0


def _resolve_common(part: CommonPart, cells: int) -> Resolved:
    """The loadings of whole slices, in units of their own typical noise."""
    typical = float(np.median(part.noise)) or float(part.noise.max()) or 1.0
    vectors, values, _ = np.linalg.svd(part.loadings * sqrt(cells / typical), full_matrices=False)
    spectrum = _Spectrum(np.sqrt(np.square(values) + cells), vectors, cells)
    return Resolved(spectrum.resolved(spectrum.rank()), np.maximum(part.noise / typical, 1.0))


def _better(projected: Resolved, whole: Resolved) -> Resolved:
    """Projection sheds noise, but loses whatever is not of low rank in the other modes."""
    rank = whole.points.shape[1]
    doubt = 0.5 * rank if rank <= projected.points.shape[1] else 0.0
    return (
        whole if _information(whole.points) > _information(projected.points) + doubt else projected
    )


def _slice_energies(tile: Floats, _spans: Spans) -> list[Floats]:
    fibres = np.einsum("ijk,ijk->ij", tile, tile)
    return [fibres.sum(axis=1), fibres.sum(axis=0), np.einsum("ijk,ijk->k", tile, tile)]


def _project_slices(
    tensor: Tensor, whole: Sequence[_Spectrum], ranks: Sequence[int], noise: float, loudness: float
) -> list[Resolved]:
    """Project each slice on the other modes' leading subspaces, which sheds most of the noise.

    The first sweeps carry spare directions, in which signal too faint for an unfolding can grow.
    Noise grows there too, so a direction must then exceed what a fit to noise alone reaches.
    """
    bases = [
        _basis(spectrum, rank + _SPARE_COMPONENTS)
        for spectrum, rank in zip(whole, ranks, strict=True)
    ]
    fitted_noise = loudness * (sum(map(sqrt, tensor.shape)) + 3.0)
    coordinates, weights = [], []
    for sweep in range(5):
        for axis in range(3):
            projected = project(tensor, axis, bases)
            matrix = projected.reshape(len(projected), -1) / noise
            spectrum = _Spectrum.of(matrix, matrix.shape[1])
            if sweep < 2:
                rank = max(spectrum.rank(fitted_noise), ranks[axis]) + _SPARE_COMPONENTS
            else:
                least = fitted_noise if sweep == 2 else loudness * noise_edge(*matrix.shape)
                rank = max(spectrum.rank(least), min(spectrum.rank(), ranks[axis]))
            bases[axis] = _basis(spectrum, rank)
            if sweep == 4:
                coordinates.append(spectrum.resolved(rank))
                patterns = np.tensordot(spectrum.vectors[:, :rank].T, projected, axes=1)
                weights.append(_cell_weights(patterns, *(bases[at] for at in other_axes(axis))))
    core = projected.transpose(1, 2, 0) @ bases[2]
    variances = [
        each / noise**2 for each in slice_sums(tensor, _weighted_residuals, core, bases, weights)
    ]
    # This is a mean over the directions, and the excess may lie in few of them.
    return [
        Resolved(points, 1.0 + sqrt(points.shape[1]) * np.maximum(mean - _SAME_NOISE, 0.0))
        for points, mean in zip(coordinates, variances, strict=True)
    ]


def _cell_weights(patterns: Floats, rows: Floats, columns: Floats) -> Floats:
    """The share that each cell of a slice has in its coordinates along `patterns`."""
    weights = np.zeros((len(rows), len(columns)))
    for pattern in patterns:
        weights += np.square(rows @ (pattern / np.linalg.norm(pattern)) @ columns.T)
    return weights / max(len(patterns), 1)


def _weighted_residuals(
    tile: Floats, spans: Spans, core: Floats, bases: list[Floats], weights: list[Floats]
) -> list[Floats]:
    """Counts and binary cells are noisier where the signal is: measure the noise just there."""
    squares = np.square(tile - expand(core, bases, spans))
    first, second, third = spans
    return [
        np.einsum("ijk,jk->i", squares, weights[0][second, third]),
        np.einsum("ijk,ik->j", squares, weights[1][first, third]),
        np.einsum("ijk,ij->k", squares, weights[2][first, second]),
    ]


def _basis(spectrum: _Spectrum, rank: int) -> Floats:
    return np.linalg.qr(with_constant(spectrum.vectors[:, :rank]))[0]


def _information(coordinates: Floats) -> float:
    """How much unit-noise coordinates tell about a slice, as a Gaussian channel would."""
    return float(np.log(np.maximum(np.square(coordinates).mean(axis=0), 1.0)).sum())
