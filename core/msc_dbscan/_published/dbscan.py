"""DBSCAN with `min_samples=2` on rows of the similarity matrix, in bounded memory.

With two samples, every point that has a neighbour is a core point. The clusters are therefore the
connected components of the radius graph, and a component of one point is noise.
"""

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.algebra import squared_distances
from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.tensor import Floats, Indices, Tensor

_TILE_ENTRIES = 1 << 23
_TILE_ROWS = 512
_SKETCH_SIZE = 24


def dbscan_groups(
    embedding: Floats, selected: Indices, radius: float, tensor: Tensor
) -> list[Indices]:
    """Group the rows `selected` of `abs(embedding @ embedding.T)`, by Euclidean distance."""
    members = embedding[selected]
    roots = np.arange(len(selected))
    height = max(1, min(_TILE_ROWS, _TILE_ENTRIES // len(embedding)))
    if len(selected) <= height:
        rows = _rows(members, embedding)
        _join(roots, roots.copy(), roots.copy(), squared_distances(rows, rows) <= radius**2)
    else:
        _join_by_tiles(roots, members, embedding, radius, height, tensor)
    order = np.argsort(roots, kind="stable")
    groups = np.split(selected[order], np.flatnonzero(np.diff(roots[order])) + 1)
    return [group for group in groups if len(group) > 1]


def _rows(members: Floats, embedding: Floats) -> Floats:
    products = members @ embedding.T
    return np.asarray(np.abs(products, out=products))


def _join_by_tiles(
    roots: Indices, members: Floats, embedding: Floats, radius: float, height: int, tensor: Tensor
) -> None:
    """Settle most pairs from short sketches of the rows, and only the rest from the rows.

    A row is its projection on a small basis plus a remainder of known length, which bounds each
    distance from both sides.
    """
    tiles = np.array_split(np.arange(len(members)), -(-len(members) // height))
    spread_out = np.linspace(0, len(members) - 1, min(_SKETCH_SIZE, len(members))).astype(int)
    basis = np.linalg.qr(_rows(members[spread_out], embedding).T)[0]

    def sketch(tile: Indices) -> tuple[Floats, Floats]:
        projected, squares = np.zeros((len(tile), basis.shape[1])), np.zeros(len(tile))
        for start in range(0, len(embedding), 256):
            rows = _rows(members[tile], embedding[start : start + 256])
            projected += rows @ basis[start : start + 256]
            squares += np.einsum("ij,ij->i", rows, rows)
        return projected, np.sqrt(np.maximum(squares - np.square(projected).sum(axis=1), 0.0))

    sketches = []
    for answer in tensor.threads.map(sketch, tiles):
        sketches.append(answer)
        tensor.progress.advance(0.0)
    # A remainder is a root of a difference, so its rounding error is about 1e-8 of the row.
    slack = 1e-6 * (radius + np.sqrt(len(embedding))) * radius
    for first, left in enumerate(tiles):
        tensor.progress.advance(0.0)
        for second, right in enumerate(tiles[first:], first):
            if np.ptp(roots[np.concatenate([left, right])]) == 0:
                continue
            (near, near_rest), (far, far_rest) = sketches[first], sketches[second]
            room = radius**2 - squared_distances(near, far)
            if room.max() < -slack:
                continue
            _join(roots, left, right, np.square(near_rest[:, None] + far_rest) < room - slack)
            open_pairs = np.square(near_rest[:, None] - far_rest) <= room + slack
            open_pairs &= roots[left, None] != roots[right]
            if open_pairs.any():
                ones, others = left[open_pairs.any(axis=1)], right[open_pairs.any(axis=0)]
                squares = squared_distances(
                    _rows(members[ones], embedding), _rows(members[others], embedding)
                )
                _join(roots, ones, others, squares <= radius**2)


@kernel()
def _find(roots: Indices, point: int) -> int:
    while roots[point] != point:
        roots[point] = roots[roots[point]]
        point = roots[point]
    return point


@kernel((writes("intp", 1), reads("intp", 1), reads("intp", 1), reads("boolean", 2)))
def _join(roots: Indices, left: Indices, right: Indices, linked: NDArray[np.bool_]) -> None:
    """Union-find over the linked pairs. Afterwards each point names its component's lowest."""
    for i in range(len(left)):
        for j in range(len(right)):
            if linked[i, j]:
                one, other = _find(roots, left[i]), _find(roots, right[j])
                roots[max(one, other)] = min(one, other)
    for point in range(len(roots)):
        roots[point] = roots[roots[point]]
