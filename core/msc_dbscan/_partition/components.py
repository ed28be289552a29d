"""Principal components of a dense or sparse matrix with a row a slice."""

from math import sqrt
from typing import Any

import numpy as np
from scipy.linalg import eigh

from msc_dbscan._engine.tensor import Floats

# Further components hold little but noise, and blur which slices are nearest.
COMPONENTS = 40
_POWER_STEPS = 3


def principal_components(matrix: Any, count: int = COMPONENTS, *, centre: bool = True) -> Floats:
    """(m, at most `count`) The rows' coordinates about their mean, the widest first."""
    count = min(count, *matrix.shape)
    if not count:
        return np.zeros((matrix.shape[0], 0))
    if not isinstance(matrix, np.ndarray):
        return _of_sparse(matrix, count)
    centred = matrix - matrix.mean(axis=0) if centre else matrix
    if centred.shape[1] < len(centred):
        return np.asarray(centred @ _leading(centred.T @ centred, count)[1])
    values, vectors = _leading(centred @ centred.T, count)
    return vectors * np.sqrt(values)


def _of_sparse(matrix: Any, count: int) -> Floats:
    """Subspace iteration. Centring the basis centres the matrix, which stays sparse."""
    shared = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 1
    # A column with one entry adds to the diagonal alone, and most columns are such.
    alone = energies(matrix[:, ~shared])[:, None]
    matrix = matrix[:, shared].astype(np.float32)
    image = np.random.default_rng(0).standard_normal((matrix.shape[0], count))
    for _ in range(_POWER_STEPS + 1):
        basis = np.linalg.qr(image)[0]
        centred = basis - basis.mean(axis=0)
        image = matrix @ (matrix.T @ centred.astype(np.float32)) + alone * centred
        image -= image.mean(axis=0)
    values, vectors = _leading(basis.T @ image, count)
    return np.asarray(basis @ vectors * np.sqrt(values))


def _leading(gram: Floats, count: int) -> tuple[Floats, Floats]:
    size = len(gram)
    if size > 4 * count:
        values, vectors = eigh(gram, subset_by_index=(size - count, size - 1), driver="evx")
    else:
        values, vectors = np.linalg.eigh(gram)
    return np.maximum(values[::-1][:count], 0.0), vectors[:, ::-1][:, :count]


def energies(matrix: Any) -> Floats:
    """Each row's sum of squares."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.einsum("ij,ij->i", matrix, matrix))
    return np.asarray((matrix * matrix).sum(axis=1))


def unit_rows(matrix: Any) -> Any:
    """Rows scaled to unit length. A row that is zero up to rounding becomes zero."""
    norms = np.sqrt(energies(matrix))
    scaled = matrix * (1 / np.where(norms > 1e-7 * norms.max(initial=0.0), norms, np.inf))[:, None]
    return scaled if isinstance(scaled, np.ndarray) else scaled.tocsr()


def noise_edge(rows: float, columns: float) -> float:
    """What the top singular value of unit noise exceeds about once in a thousand times."""
    root_rows, root_columns = sqrt(rows), sqrt(columns)
    return float(root_rows + root_columns + 1.8 * (1 / root_rows + 1 / root_columns) ** (1 / 3))
