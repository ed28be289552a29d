"""Sums over the similarity matrix `abs(V @ V.T)`, which is never held whole."""

import numpy as np

from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.tensor import Floats, Tensor

_TILE = 256


def marginals(embedding: Floats, tensor: Tensor) -> Floats:
    """Row sums of the similarity of an (m, n) embedding. `tensor` lends its threads."""
    length = len(embedding)
    if length <= _TILE:
        return np.asarray(np.abs(embedding @ embedding.T).sum(axis=1))

    def band_sums(start: int) -> Floats:
        """What the tiles from the diagonal rightwards add, with their mirror images."""
        band = embedding[start : start + _TILE]
        sums = np.zeros(length - start)
        sums[:_TILE] = np.abs(band @ band.T).sum(axis=1)
        for offset in range(_TILE, len(sums), _TILE):
            products = band @ embedding[start + offset : start + offset + _TILE].T
            _add_magnitudes(products, sums, sums[offset:])
        return sums

    totals = np.zeros(length)
    for sums in tensor.threads.map(band_sums, range(0, length, _TILE)):
        totals[length - len(sums) :] += sums
        tensor.progress.advance(0.0)
    return totals


@kernel((reads("float64", 2), writes("float64", 1), writes("float64", 1)))
def _add_magnitudes(products: Floats, row_sums: Floats, column_sums: Floats) -> None:
    for i in range(len(products)):
        row, total = products[i], 0.0
        for j in range(len(row)):
            total += abs(row[j])
            column_sums[j] += abs(row[j])
        row_sums[i] += total


def mean_similarity(members: Floats, tensor: Tensor, *, signed: bool = False) -> float:
    """Mean similarity of two different rows of `members`; of a lone row, with itself."""
    count = len(members)
    diagonal = float(np.vdot(members, members))
    if count == 1:
        return diagonal
    total = np.square(members.sum(axis=0)).sum() if signed else marginals(members, tensor).sum()
    return float(total - diagonal) / (count * (count - 1))
