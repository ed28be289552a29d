"""Better borders between groups that overlap. k-means takes every group for an equal ball."""

import numpy as np
from scipy.sparse import csr_array

from msc_dbscan._engine.algebra import squared_distances
from msc_dbscan._engine.tensor import Floats, Indices
from msc_dbscan._partition.kmeans import centres_of, settle

_NEIGHBOURS = 8
# A vote that moves more than this share has found other groups, not better borders.
_MOST_MOVED = 0.15


def redraw_borders(points: Floats, labels: Indices) -> Indices:
    """The same groups, allowing for their shape and for which points lie next to which."""
    for _ in range(5):
        whitened = _whiten_within_groups(points, labels)
        labels = settle(whitened, labels, 2)
    voted = _vote(whitened, labels)
    keeps_groups = np.bincount(voted, minlength=labels.max() + 1).all()
    return voted if keeps_groups and np.mean(voted != labels) <= _MOST_MOVED else labels


def _whiten_within_groups(points: Floats, labels: Indices) -> Floats:
    """Shrink the directions in which members of one group differ."""
    residuals = points - centres_of(points, labels)[labels]
    values, vectors = np.linalg.eigh(residuals.T @ residuals)
    if values.mean() <= 0:
        return points
    return np.asarray(points @ vectors / np.sqrt(0.7 * values / values.mean() + 0.3))


def _vote(points: Floats, labels: Indices) -> Indices:
    """Let the labels diffuse over the graph of nearest neighbours."""
    length, sizes = len(points), np.bincount(labels)
    count = min(_NEIGHBOURS, int(sizes.min()) // 2)
    if count < 2:
        return labels
    distances = squared_distances(points, points)
    np.fill_diagonal(distances, np.inf)
    nearest = np.argpartition(distances, count, axis=1)[:, :count].ravel()
    links = csr_array(
        (np.ones(len(nearest)), (np.arange(length).repeat(count), nearest)), (length, length)
    )
    links = links + links.T
    degrees = links.sum(axis=1)[:, None]
    shares = given = np.eye(len(sizes))[labels]
    for _ in range(10):
        shares = 0.9 * (links @ shares) / degrees + 0.1 * given
    return np.asarray((shares * (sizes / shares.sum(axis=0))).argmax(axis=1))
