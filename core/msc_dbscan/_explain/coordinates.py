"""A mode's slices as points in a few dimensions, whatever its embedding is made of."""

import numpy as np

from msc_dbscan._engine.tensor import Floats, Indices
from msc_dbscan._result import Result

_DIMENSIONS = 32
_LANDMARKS = 48
_MOST_LANDMARKS = 1024
_ROWS_AT_ONCE = 4096
# Directions with less than this share of the largest variance are rounding.
_NEGLIGIBLE = 1e-10


def stratified(labels: Indices, total: int, least: int) -> Indices:
    """About `total` slices, ascending: equally many of each label, as far as it has them."""
    if len(labels) <= total:
        return np.arange(len(labels))
    order = np.random.default_rng(0).permutation(len(labels))
    order = order[np.argsort(labels[order], kind="stable")]
    turns = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    count = max(total, np.count_nonzero(turns < least))
    return np.sort(order[np.argsort(turns, kind="stable")[:count]])


def principal_coordinates(result: Result, axis: int) -> Floats:
    """(m, at most 32) Kernel principal components of the mode's similarity.

    They are fitted on landmarks from every cluster, so that small clusters have directions of
    their own and the cost is linear in m.
    """
    mode = result.modes[axis]
    finest = mode.levels[-1].labels if mode.levels else mode.labels
    landmarks = stratified(finest, _LANDMARKS, 3)[:_MOST_LANDMARKS]
    kernel = result.similarity(axis, landmarks, landmarks)
    means = kernel.mean(axis=0)
    values, vectors = np.linalg.eigh(kernel - means - means[:, None] + means.mean())
    kept = np.flatnonzero(values > _NEGLIGIBLE * max(np.abs(kernel).max(), 1e-290))[::-1]
    basis = vectors[:, kept[:_DIMENSIONS]] / np.sqrt(values[kept[:_DIMENSIONS]])
    # An eigenvector's sign is arbitrary, and must not hang on rounding.
    basis *= np.where((basis**3).sum(axis=0) < 0, -1.0, 1.0)
    bands = np.array_split(np.arange(len(finest)), 1 + len(finest) // _ROWS_AT_ONCE)
    return np.vstack([(result.similarity(axis, rows, landmarks) - means) @ basis for rows in bands])
