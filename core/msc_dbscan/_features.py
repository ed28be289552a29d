"""Denoised coordinates of each slice, for `partition`."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from msc_dbscan._algebra import project, unfolding_spectrum
from msc_dbscan._search import with_constant
from msc_dbscan._tensor import Floats, Spans, Tensor, other_axes

_MOST_COMPONENTS = 40
_SPARE_COMPONENTS = 2


@dataclass(frozen=True)
class Products:
    """The inner products of one mode's slices."""

    factor: Floats
    """(m, k) Its products approximate those of the slices, exactly on a short axis."""
    energies: Floats
    """(m,) Each slice's product with itself."""
    cells: int
    """How many a slice has."""


@dataclass(frozen=True)
class Features:
    """Of one mode."""

    products: Products
    related: bool
    """Whether whole slices resemble one another more than noise would."""
    resolved: Floats
    """(m, r) Coordinates in the directions that exceed the noise, scaled so that noise is 1."""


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
            centred = np.linalg.qr(centred.T, mode="r").T
        vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
        return cls(values, vectors, columns)

    def rank(self, least: float = 0.0) -> int:
        edge = max(_noise_edge(len(self.vectors), self.columns), least)
        return min(int(np.sum(self.values > edge)), _MOST_COMPONENTS)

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
    energies = [np.zeros(length) for length in tensor.shape]
    for spans, parts in tensor.map(_slice_energies):
        for total, span, part in zip(energies, spans, parts, strict=True):
            total[span] += part
    energy = float(energies[0].sum())
    variance = min(
        _noise_variance(values, energy, length, count)
        for (values, _), length, count in zip(spectra, tensor.shape, cells, strict=True)
    )
    # Data without noise still has the rounding of its Gram matrices.
    rounding = 1e-13 * energy / min(cells)
    noise = sqrt(max(variance, rounding)) or 1.0
    factors = [vectors * np.sqrt(values) / noise for values, vectors in spectra]
    products = list(map(Products, factors, (each / noise**2 for each in energies), cells))
    whole = list(map(_Spectrum.of, factors, cells))
    # Slices of unequal energy raise the spectrum too, without resembling one another.
    related = [_are_related(products, axis) for axis in range(3)]
    ranks = [whole[axis].rank() if related[axis] else 0 for axis in range(3)]
    projected = _projected_coordinates(tensor, whole, ranks, noise)
    return [
        Features(
            products[axis],
            related[axis],
            _better(projected[axis], whole[axis].resolved(ranks[axis])),
        )
        for axis in range(3)
    ]


def _are_related(products: Sequence[Products], axis: int) -> bool:
    """Test the correlations of the slices, which do not depend on how loud each one is."""
    mode = products[axis]
    centred = mode.factor - mode.factor.mean(axis=0)
    energies = mode.energies + (np.square(centred) - np.square(mode.factor)).sum(axis=1)
    values, _ = _hollow_spectrum(_divide_rows(centred, energies))
    # Where some cells of a slice are noisier than others, it has in effect fewer.
    cells = float(mode.cells)
    for other in other_axes(axis):
        cells /= max(_unevenness(products[other].energies), 1.0)
    edge = _noise_edge(len(centred), max(cells, 1.0)) ** 2 / max(cells, 1.0) - 1.0
    return bool(values[0] > 1.05 * edge)


def _unevenness(energies: Floats) -> float:
    return float(np.mean(np.square(energies / (energies.mean() or 1.0))))


def _divide_rows(factor: Floats, energies: Floats) -> Floats:
    """Divide by the root of each energy. A row of no energy, up to rounding, becomes zero."""
    kept = np.where(energies > 1e-13 * energies.max(), energies, np.inf)
    return np.asarray(factor / np.sqrt(kept)[:, None])


def _hollow_spectrum(factor: Floats) -> tuple[Floats, Floats]:
    """Eigenpairs, descending, of `factor @ factor.T` without its diagonal, within its span."""
    basis, inner = np.linalg.qr(factor)
    own = np.square(factor).sum(axis=1)
    values, vectors = np.linalg.eigh(inner @ inner.T - basis.T @ (own[:, None] * basis))
    return values[::-1], basis @ vectors[:, ::-1]


def _better(projected: Floats, whole: Floats) -> Floats:
    """Projection sheds noise, but loses whatever is not of low rank in the other modes."""
    rank = whole.shape[1]
    doubt = 0.5 * rank if rank <= projected.shape[1] else 0.0
    return whole if _information(whole) > _information(projected) + doubt else projected


def _slice_energies(tile: Floats, _spans: Spans) -> list[Floats]:
    fibres = np.einsum("ijk,ijk->ij", tile, tile)
    return [fibres.sum(axis=1), fibres.sum(axis=0), np.einsum("ijk,ijk->k", tile, tile)]


def _noise_edge(rows: int, columns: float) -> float:
    """What the top singular value of unit noise exceeds about once in a thousand times."""
    root_rows, root_columns = sqrt(rows), sqrt(columns)
    return float(root_rows + root_columns + 1.8 * (1 / root_rows + 1 / root_columns) ** (1 / 3))


def _noise_variance(values: Floats, energy: float, rows: int, columns: int) -> float:
    """The variance of what is left when the components above its own noise edge are taken away."""
    if min(rows, columns) == 1:
        return energy / (rows * columns)
    rank = min(len(values), 2 * min(rows, columns) // 3)
    while True:
        variance = max(energy - float(values[:rank].sum()), 0.0) / (
            (rows - rank) * (columns - rank)
        )
        above = int(np.sum(values > variance * _noise_edge(rows, columns) ** 2))
        if above >= rank:
            return variance
        rank = above


def _projected_coordinates(
    tensor: Tensor, whole: Sequence[_Spectrum], ranks: Sequence[int], noise: float
) -> list[Floats]:
    """Project each slice on the other modes' leading subspaces, which sheds most of the noise.

    The first sweeps carry spare directions, in which signal too faint for an unfolding can grow.
    Noise grows there too, so a direction must then exceed what a fit to noise alone reaches.
    """
    bases = [
        _basis(spectrum, rank + _SPARE_COMPONENTS)
        for spectrum, rank in zip(whole, ranks, strict=True)
    ]
    fitted_noise = sum(map(sqrt, tensor.shape)) + 3.0
    coordinates = []
    for sweep in range(5):
        for axis in range(3):
            matrix = project(tensor, axis, bases).reshape(tensor.shape[axis], -1) / noise
            spectrum = _Spectrum.of(matrix, matrix.shape[1])
            if sweep < 2:
                rank = max(spectrum.rank(fitted_noise), ranks[axis]) + _SPARE_COMPONENTS
            else:
                rank = spectrum.rank(fitted_noise if sweep == 2 else 0.0)
            bases[axis] = _basis(spectrum, rank)
            if sweep == 4:
                coordinates.append(spectrum.resolved(rank))
    return coordinates


def _basis(spectrum: _Spectrum, rank: int) -> Floats:
    return np.linalg.qr(with_constant(spectrum.vectors[:, :rank]))[0]


def _information(coordinates: Floats) -> float:
    """How much unit-noise coordinates tell about a slice, as a Gaussian channel would."""
    return float(np.log(np.maximum(np.square(coordinates).mean(axis=0), 1.0)).sum())


def shapes(products: Products, *, directions: bool, least_rank: int = 0) -> Floats:
    """Coordinates from the slices' products with one another, and not with themselves.

    Without the diagonal, a slice that is merely noisy or sparse resembles nothing. With
    `directions` the products are cosines and the rows have unit length, so that size is ignored;
    otherwise the mean slice is taken away.
    """
    if directions:
        factor = _divide_rows(products.factor, products.energies)
        energy = float(np.count_nonzero(factor.any(axis=1)))
    else:
        mean = products.factor.mean(axis=0)
        factor = products.factor - mean
        energy = float(products.energies.sum() - len(factor) * mean @ mean)
    values, vectors = _hollow_spectrum(factor)
    length, cells = len(factor), products.cells
    variance = _noise_variance(np.linalg.eigvalsh(factor.T @ factor)[::-1], energy, length, cells)
    edge = max(variance * (_noise_edge(length, cells) ** 2 - cells), 1e-10 * energy)
    rank = min(int(np.sum(values > edge)), _MOST_COMPONENTS)
    rank = max(rank, min(least_rank, int(np.sum(values > 0))))
    coordinates = vectors[:, :rank] * np.sqrt(values[:rank])
    return unit_rows(coordinates) if directions else coordinates


def unit_rows(matrix: Floats) -> Floats:
    return _divide_rows(matrix, np.square(matrix).sum(axis=1))
