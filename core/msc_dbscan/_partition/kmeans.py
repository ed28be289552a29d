"""Deterministic k-means, started from the cuts of Ward's tree, and the silhouette of its groups."""

from collections.abc import Iterator

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from msc_dbscan._engine.algebra import squared_distances
from msc_dbscan._engine.tensor import Floats, Indices

MOST_GROUPS = 60


def centres_of(points: Floats, labels: Indices) -> Floats:
    """Mean of each group, for labels from 0 without gaps."""
    members = labels == np.arange(labels.max() + 1)[:, None]
    return np.asarray(members @ points / members.sum(axis=1)[:, None])


def scatter(points: Floats, labels: Indices) -> float:
    """Sum of the squared distances to the groups' means."""
    return float(np.square(points - centres_of(points, labels)[labels]).sum())


def settle(points: Floats, labels: Indices, steps: int = 8) -> Indices:
    """Lloyd's steps. They stop before one that would empty a group."""
    for _ in range(steps):
        centres = centres_of(points, labels)
        moved = squared_distances(points, centres).argmin(axis=1)
        if np.array_equal(moved, labels) or not np.bincount(moved, minlength=len(centres)).all():
            break
        labels = moved
    return labels


def ward_cuts(points: Floats, most: int) -> Iterator[Indices]:
    """Labels for 2, 3, ... `most` groups, as far as there are different points to part."""
    count = len(points)
    if count < 2:
        return
    tree = linkage(points, "ward")
    order = leaves_list(tree)
    labels = np.zeros(count, np.intp)
    starts = {2 * count - 2: 0}
    for label in range(1, min(most, count)):
        left, right, height, size = tree[count - 1 - label]
        if height <= 1e-9 * tree[-1, 2]:
            return
        start = starts[2 * count - 1 - label]
        middle = start + (1 if left < count else int(tree[int(left) - count, 3]))
        starts[int(left)], starts[int(right)] = start, middle
        labels[order[middle : start + int(size)]] = label
        yield labels.copy()


def best_of_restarts(points: Floats, count: int, restarts: int = 10) -> Indices:
    """The tightest `count` groups from Ward's cut and from seeded k-means++ starts."""
    candidates = [np.zeros(len(points), np.intp), *ward_cuts(points, count)][-1:]
    rng = np.random.default_rng(0)
    for _ in range(restarts if candidates[0].max() + 1 == count else 0):
        labels = np.zeros(len(points), np.intp)
        nearest = np.square(points - points[rng.integers(len(points))]).sum(axis=1)
        for label in range(1, count):
            seed = points[rng.choice(len(points), p=nearest / nearest.sum())]
            squares = np.square(points - seed).sum(axis=1)
            labels[squares < nearest] = label
            nearest = np.minimum(nearest, squares)
        candidates.append(labels)
    settled = [settle(points, labels, 50) for labels in candidates]
    return min(settled, key=lambda labels: scatter(points, labels))


def silhouette(points: Floats, labels: Indices) -> float:
    """The silhouette, with root-mean-square distances, which take time linear in the points.

    The lower of its mean over the points and its mean over the groups, so that neither a few
    outliers set apart nor many tiny groups can score well.
    """
    sizes = np.bincount(labels)
    squares = np.maximum(squared_distances(points, centres_of(points, labels)), 0.0)
    own = np.arange(len(points)), labels
    squares += np.bincount(labels, squares[own]) / sizes
    inside = np.sqrt(squares[own] * (sizes / np.maximum(sizes - 1, 1))[labels])
    squares[own] = np.inf
    outside = np.sqrt(squares.min(axis=1))
    widths = (outside - inside) / np.maximum(np.maximum(inside, outside), 1e-300)
    widths[sizes[labels] == 1] = 0.0
    return float(min(widths.mean(), (np.bincount(labels, widths) / sizes).mean()))
