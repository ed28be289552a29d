"""The best rank-1 terms of a small array."""

import numpy as np

from msc_dbscan._engine.jit import INT, kernel, writes
from msc_dbscan._engine.tensor import Floats

_MOST_SWEEPS = 12


def rank_one_terms(block: Floats, count: int) -> tuple[Floats, list[Floats]]:
    """Norms and (m, count) unit factors. Each term is fitted to what the earlier ones left."""
    sizes, factors = np.zeros(count), [np.zeros((count, side)) for side in block.shape]
    _deflate(np.array(block, np.float64, order="C"), _MOST_SWEEPS, sizes, *factors)
    return sizes, [factor.T for factor in factors]


@kernel()
def _normalise(vector: Floats) -> float:
    squares = 0.0
    for i in range(len(vector)):
        squares += vector[i] ** 2
    norm: float = np.sqrt(squares)
    for i in range(len(vector)):
        vector[i] /= max(norm, 1e-300)
    return norm


@kernel()
def _set_to_product(out: Floats, matrix: Floats, vector: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0.0
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]
    _normalise(out)


@kernel()
def _rank_one(block: Floats, sweeps: int, first: Floats, second: Floats, third: Floats) -> float:
    """Alternating least squares, from the strongest fibre. Returns the fit's norm."""
    rows, columns, depth = block.shape
    plane = np.empty((rows, columns))
    strongest, top_row, top_column = -1.0, 0, 0
    for i in range(rows):
        for j in range(columns):
            energy = 0.0
            for k in range(depth):
                energy += block[i, j, k] ** 2
            if energy > strongest:
                strongest, top_row, top_column = energy, i, j
    for k in range(depth):
        third[k] = block[top_row, top_column, k]
    size = _normalise(third)
    for sweep in range(sweeps):
        for i in range(rows):
            for j in range(columns):
                along = 0.0
                for k in range(depth):
                    along += block[i, j, k] * third[k]
                plane[i, j] = along
        for j in range(columns if sweep == 0 else 0):
            second[j] = plane[top_row, j]
        _set_to_product(first, plane, second)
        _set_to_product(second, plane.T, first)
        third[:] = 0.0
        for i in range(rows):
            for j in range(columns):
                weight = first[i] * second[j]
                for k in range(depth):
                    third[k] += weight * block[i, j, k]
        before, size = size, _normalise(third)
        if sweep and size < 1.0001 * before:
            break
    return size


@kernel((writes("float64", 3), INT, writes("float64", 1), *(writes("float64", 2),) * 3))
def _deflate(
    block: Floats, sweeps: int, sizes: Floats, first: Floats, second: Floats, third: Floats
) -> None:
    for term in range(len(sizes)):
        sizes[term] = _rank_one(block, sweeps, first[term], second[term], third[term])
        for i in range(block.shape[0]):
            for j in range(block.shape[1]):
                weight = sizes[term] * first[term, i] * second[term, j]
                for k in range(block.shape[2]):
                    block[i, j, k] -= weight * third[term, k]
