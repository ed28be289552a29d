"""What the inner products of a mode's slices show, beyond what noise would."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from msc_dbscan._tensor import Floats, other_axes

MOST_COMPONENTS = 40


@dataclass(frozen=True)
class Products:
    """The inner products of one mode's slices."""

    factor: Floats
    """(m, k) Its products approximate those of the slices, exactly on a short axis."""
    energies: Floats
    """(m,) Each slice's product with itself."""
    cells: int
    """How many a slice has."""


def noise_edge(rows: int, columns: float) -> float:
    """What the top singular value of unit noise exceeds about once in a thousand times."""
    root_rows, root_columns = sqrt(rows), sqrt(columns)
    return float(root_rows + root_columns + 1.8 * (1 / root_rows + 1 / root_columns) ** (1 / 3))


def noise_variance(values: Floats, energy: float, rows: int, columns: int) -> float:
    """The variance of what is left when the components above its own noise edge are taken away."""
    if min(rows, columns) == 1:
        return energy / (rows * columns)
    rank = min(len(values), 2 * min(rows, columns) // 3)
    while True:
        variance = max(energy - float(values[:rank].sum()), 0.0) / (
            (rows - rank) * (columns - rank)
        )
        above = int(np.sum(values > variance * noise_edge(rows, columns) ** 2))
        if above >= rank:
            return variance
        rank = above


def are_related(products: Sequence[Products], axis: int) -> bool:
    """Test the correlations of the slices, which do not depend on how loud each one is."""
    mode = products[axis]
    centred = mode.factor - mode.factor.mean(axis=0)
    energies = mode.energies + (np.square(centred) - np.square(mode.factor)).sum(axis=1)
    values, _ = _hollow_spectrum(_divide_rows(centred, energies))
    # Where some cells of a slice are noisier than others, it has in effect fewer.
    cells = float(mode.cells)
    for other in other_axes(axis):
        cells /= max(_unevenness(products[other].energies), 1.0)
    edge = noise_edge(len(centred), max(cells, 1.0)) ** 2 / max(cells, 1.0) - 1.0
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
    variance = noise_variance(np.linalg.eigvalsh(factor.T @ factor)[::-1], energy, length, cells)
    edge = max(variance * (noise_edge(length, cells) ** 2 - cells), 1e-10 * energy)
    rank = min(int(np.sum(values > edge)), MOST_COMPONENTS)
    rank = max(rank, min(least_rank, int(np.sum(values > 0))))
    coordinates = vectors[:, :rank] * np.sqrt(values[:rank])
    return unit_rows(coordinates) if directions else coordinates


def unit_rows(matrix: Floats) -> Floats:
    return _divide_rows(matrix, np.square(matrix).sum(axis=1))
