"""Denoised coordinates of each slice, for `partition`."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from msc_dbscan._algebra import project, unfolding_spectrum
from msc_dbscan._search import with_constant
from msc_dbscan._tensor import Floats, Spans, Tensor

_MOST_COMPONENTS = 40
_SPARE_COMPONENTS = 2


@dataclass(frozen=True)
class Features:
    """Of one mode."""

    factor: Floats
    """(m, k) Its products approximate those of the slices, exactly on a short axis."""
    energies: Floats
    """(m,) Each slice's product with itself."""
    cells: int
    """How many a slice has."""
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
    whole = list(map(_Spectrum.of, factors, cells))
    features = []
    for axis, projected in enumerate(_projected_coordinates(tensor, whole, noise)):
        # Projection loses what is not of low rank in the other modes.
        resolved = max(whole[axis].resolved(whole[axis].rank()), projected, key=_information)
        features.append(Features(factors[axis], energies[axis] / noise**2, cells[axis], resolved))
    return features


def _slice_energies(tile: Floats, _spans: Spans) -> list[Floats]:
    fibres = np.einsum("ijk,ijk->ij", tile, tile)
    return [fibres.sum(axis=1), fibres.sum(axis=0), np.einsum("ijk,ijk->k", tile, tile)]


def _noise_edge(rows: int, columns: int) -> float:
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
    tensor: Tensor, whole: Sequence[_Spectrum], noise: float
) -> list[Floats]:
    """Project each slice on the other modes' leading subspaces, which sheds most of the noise.

    The first sweeps carry spare directions, in which signal too faint for an unfolding can grow.
    Noise grows there too, so a direction must then exceed what a fit to noise alone reaches.
    """
    bases = [_basis(spectrum, spectrum.rank() + _SPARE_COMPONENTS) for spectrum in whole]
    fitted_noise = sum(map(sqrt, tensor.shape)) + 3.0
    coordinates = []
    for sweep in range(5):
        for axis in range(3):
            matrix = project(tensor, axis, bases).reshape(tensor.shape[axis], -1) / noise
            spectrum = _Spectrum.of(matrix, matrix.shape[1])
            if sweep < 2:
                rank = max(spectrum.rank(fitted_noise), whole[axis].rank()) + _SPARE_COMPONENTS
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


def shapes(features: Features, *, directions: bool, least_rank: int = 0) -> Floats:
    """Coordinates from the slices' products with one another, and not with themselves.

    Without the diagonal, a slice that is merely noisy or sparse resembles nothing. With
    `directions` the products are cosines and the rows have unit length, so that size is ignored;
    otherwise the mean slice is taken away.
    """
    if directions:
        norms = np.sqrt(features.energies)
        factor = features.factor / np.where(norms > 0, norms, np.inf)[:, None]
        unseen = float(np.count_nonzero(norms) - np.vdot(factor, factor))
    else:
        factor = features.factor - features.factor.mean(axis=0)
        unseen = float(features.energies.sum() - np.vdot(features.factor, features.factor))
    basis = np.linalg.qr(factor)[0]
    own = np.square(factor).sum(axis=1)
    inner = basis.T @ factor
    values, vectors = np.linalg.eigh(inner @ inner.T - basis.T @ (own[:, None] * basis))
    values, vectors = values[::-1], basis @ vectors[:, ::-1]
    length, cells = len(factor), features.cells
    spectrum = np.linalg.eigvalsh(inner @ inner.T)[::-1]
    variance = _noise_variance(spectrum, float(own.sum()) + unseen, length, cells)
    edge = max(variance * (_noise_edge(length, cells) ** 2 - cells), 1e-10 * own.sum())
    rank = min(int(np.sum(values > edge)), _MOST_COMPONENTS)
    rank = max(rank, min(least_rank, int(np.sum(values > 0))))
    coordinates = vectors[:, :rank] * np.sqrt(values[:rank])
    return unit_rows(coordinates) if directions else coordinates


def unit_rows(matrix: Floats) -> Floats:
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(norms > 1e-7 * norms.max(), norms, np.inf))
