"""The moments of a tile's fibres: the cells along one axis, at fixed places on the other two."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from msc_dbscan._engine.indexing import Floats, as_kernel_floats, other_axes
from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.sparse.entries import Entries
from msc_dbscan._engine.tiles import AXES, Tile

# NumPy adds up so few cells in a moment, and a first run need not wait for the compiler.
_UNCOMPILED_CELLS = 1 << 16


def fibre_moments(tile: Tile) -> list[Any]:
    """For each axis, three matrices over the other two axes.

    They have each fibre's number of missing cells, the sum of the others, and their sum of squares.
    Those of entries are sparse.
    """
    if isinstance(tile, Entries):
        at, shape, powers = tile.indices, tile.shape, _powers(tile.values)
        return [
            [coo_array((terms, (at[a], at[b])), (shape[a], shape[b])) for terms in powers]
            for a, b in map(other_axes, AXES)
        ]
    rows, columns, depth = tile.shape
    if depth == 1 or tile.size <= _UNCOMPILED_CELLS:
        cubes = _powers(tile)
        return [
            (np.ones(rows) @ cubes.reshape(3, rows, -1)).reshape(3, columns, depth),
            np.ones(columns) @ cubes,
            (cubes.reshape(-1, depth) @ np.ones(depth)).reshape(3, rows, columns),
        ]
    planes = [np.zeros((3, tile.shape[a], tile.shape[b])) for a, b in map(other_axes, AXES)]
    _add(as_kernel_floats(tile), *planes)
    return planes


def _powers(values: NDArray[Any]) -> Floats:
    powers = np.empty((3, *values.shape))
    powers[0], powers[1] = (missing := np.isnan(values)), values
    powers[1][missing] = 0.0
    np.square(powers[1], out=powers[2])
    return powers


@kernel(*((reads(dtype, 3), *(writes("float64", 3),) * 3) for dtype in ("float32", "float64")))
def _add(tile: Floats, by_jk: Floats, by_ik: Floats, by_ij: Floats) -> None:
    rows, columns, depth = tile.shape
    for i in range(rows):
        for j in range(columns):
            missing = total = squares = 0.0
            for k in range(depth):
                is_missing = np.isnan(tile[i, j, k])
                value = 0.0 if is_missing else np.float64(tile[i, j, k])
                missing += 1.0 if is_missing else 0.0
                total += value
                squares += value * value
                by_ik[1, i, k] += value
                by_ik[2, i, k] += value * value
                by_jk[1, j, k] += value
                by_jk[2, j, k] += value * value
            by_ij[0, i, j], by_ij[1, i, j], by_ij[2, i, j] = missing, total, squares
            for k in range(depth if missing else 0):
                by_ik[0, i, k] += np.isnan(tile[i, j, k])
                by_jk[0, j, k] += np.isnan(tile[i, j, k])
