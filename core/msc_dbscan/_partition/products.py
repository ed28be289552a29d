"""What a mode's slices have in common, from their inner products.

A slice's product with itself also holds its noise, and slices that are merely louder than others
would pass for structure. So the diagonal is not trusted, but estimated, as in factor analysis.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from msc_dbscan._engine.tensor import Floats

MOST_COMPONENTS = 40
_MOST_STEPS = 20


@dataclass(frozen=True)
class Products:
    """The inner products of one mode's slices."""

    factor: Floats
    """(m, k) Its products approximate those of the slices, exactly on a short axis."""
    energies: Floats
    """(m,) Each slice's product with itself."""
    cells: float
    """How many a slice has in effect, which is fewer where some are noisier than others."""


@dataclass(frozen=True)
class CommonPart:
    loadings: Floats
    """(m, r) Their products are those of the slices without noise. r may be 0."""
    noise: Floats
    """(m,) The energy that each slice shares with no other."""


def noise_edge(rows: int, columns: float) -> float:
    """What the top singular value of unit noise exceeds about once in a thousand times."""
    root_rows, root_columns = sqrt(rows), sqrt(columns)
    return float(root_rows + root_columns + 1.8 * (1 / root_rows + 1 / root_columns) ** (1 / 3))


def common_part(products: Products, *, centre: bool, least_rank: int = 0) -> CommonPart:
    """Alternate between the components that exceed the noise, and the noise that they leave.

    With `centre`, the mean slice does not count as something in common.
    """
    factor, length = products.factor, len(products.factor)
    unseen = np.maximum(products.energies - np.square(factor).sum(axis=1), 0.0)
    if centre:
        factor = factor - factor.mean(axis=0)
    noise = np.square(factor).sum(axis=1) + unseen
    # What rounding leaves of identical slices is not a difference.
    rounding = 1e-12 * products.energies.mean()
    if noise.max() <= rounding:
        return CommonPart(np.zeros((length, 0)), np.zeros(length))
    edge = 1.05 * (noise_edge(length, products.cells) ** 2 / products.cells - 1.0)
    for step in range(_MOST_STEPS):
        # A slice left with no noise would outweigh all the others.
        noise = np.maximum(noise, max(0.1 * np.median(noise[noise > rounding / 2]), rounding))
        weights = 1.0 / noise
        # A plain mean would pass the noise of the loud slices on to all the quiet ones.
        mean_noise = 1.0 / weights.sum() if centre else 0.0
        factor = factor - mean_noise * weights @ factor
        restored = np.column_stack([factor, np.full(length, sqrt(mean_noise))])
        whitened = restored * np.sqrt(weights)[:, None]
        values, vectors = _spectrum(whitened)
        values = values - 1.0
        rank = min(int(np.sum(values > edge)), MOST_COMPONENTS, 2 * length // 3)
        rank = max(rank, min(least_rank, length - 1, len(values)))
        sizes = np.sqrt(np.maximum(values[:rank], 1e-6 * edge))
        loadings = np.sqrt(noise)[:, None] * vectors[:, :rank] * sizes
        left = np.square(restored).sum(axis=1) + unseen - np.square(loadings).sum(axis=1)
        left = np.maximum(left, np.maximum(0.3 * noise, rounding))
        settled = step > 0 and np.mean(np.abs(left - noise) * weights) <= 0.03
        noise = left
        if settled:
            break
    return CommonPart(loadings - loadings.mean(axis=0) if centre else loadings, noise)


def _spectrum(factor: Floats) -> tuple[Floats, Floats]:
    """Eigenpairs, descending, of `factor @ factor.T`, from the smaller of its two Gram matrices."""
    if factor.shape[1] >= len(factor):
        values, vectors = np.linalg.eigh(factor @ factor.T)
    else:
        values, vectors = np.linalg.eigh(factor.T @ factor)
        vectors = unit_rows((factor @ vectors).T).T
    return values[::-1], vectors[:, ::-1]


def unit_rows(matrix: Floats) -> Floats:
    """Rows scaled to unit length. A row that is zero up to rounding becomes zero."""
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(norms > 1e-7 * norms.max(), norms, np.inf))
