"""The best rank-1 terms of a small array, by the higher-order power method and deflation."""

from math import sqrt

import numpy as np

from msc_dbscan._engine.indexing import Floats
from msc_dbscan._engine.jit import kernel, writes

_MOST_SWEEPS = 12
_CONVERGED = 1.0001


def rank_one_terms(block: Floats, count: int, least: float = 0.0) -> tuple[Floats, list[Floats]]:
    """(count,) norms, and for each axis (m, count) unit factors, of an (m, n, p) array.

    The higher-order power method: each factor in turn is the array's contraction with the other
    two, at unit length. Each term is fitted to what the earlier ones left. From half of
    `count` on, a norm below `least` is the last.

    References
    ----------
    Tensor power iteration, as TensorLy has it under `parafac_power_iteration`.
    """
    sizes, factors = np.zeros(count), [np.zeros((count, side)) for side in block.shape]
    fibres = np.array(block, np.float64, order="C").reshape(-1, block.shape[2])
    plane = np.empty(block.shape[:2])
    cells = plane.reshape(-1)
    for term, (first, second, third) in enumerate(zip(*factors, strict=True)):
        # Each term starts from the strongest fibre.
        top = (energies := np.vecdot(fibres, fibres)).argmax()
        third[:] = fibres[top] / (sqrt(energies[top]) or 1.0)
        second[:] = fibres[top - top % len(second) :][: len(second)] @ third
        sizes[term] = size = _iterate(fibres, plane, cells, first, second, third)
        if term + 1 == count or (2 * (term + 1) >= count and size < least):
            break
        fibres -= cells[:, None] * (size * third)
    return sizes[: term + 1], [factor[: term + 1].T for factor in factors]


@kernel()
def _dot_rows(matrix: Floats, vector: Floats, out: Floats) -> None:
    for i in range(len(out)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] = total


@kernel()
def _add_rows(matrix: Floats, weights: Floats, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(weights)):
        weight = weights[i]
        for j in range(len(out)):
            out[j] += weight * matrix[i, j]


@kernel()
def _normalise(vector: Floats) -> float:
    squares = 0.0
    for i in range(len(vector)):
        squares += vector[i] * vector[i]
    norm: float = np.sqrt(squares)
    for i in range(len(vector) if norm else 0):
        vector[i] /= norm
    return norm


@kernel((*(writes("float64", 2),) * 2, *(writes("float64", 1),) * 4))
def _iterate(
    fibres: Floats, plane: Floats, cells: Floats, first: Floats, second: Floats, third: Floats
) -> float:
    """The term's norm. `cells` are those of `plane`, which ends as `first` times `second`."""
    size = 0.0
    for _ in range(_MOST_SWEEPS):
        _dot_rows(fibres, third, cells)
        _dot_rows(plane, second, first)
        _normalise(first)
        _add_rows(plane, first, second)
        _normalise(second)
        for i in range(len(first)):
            for j in range(len(second)):
                plane[i, j] = first[i] * second[j]
        _add_rows(fibres, cells, third)
        before, size = size, _normalise(third)
        if size <= _CONVERGED * before:
            break
    return size
