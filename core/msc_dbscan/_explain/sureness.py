"""How firmly slices have their labels, and how well clusters come back under resampling.

Both rest on `principal_coordinates`. The slices in no cluster count as one more group.
"""

import numpy as np

from msc_dbscan._engine.algebra import squared_distances
from msc_dbscan._engine.tensor import Floats, Indices
from msc_dbscan._explain.coordinates import stratified

_RESAMPLES = 10
_RESAMPLED_SLICES = 128
_REGROUPINGS = 4
_ROWS_AT_ONCE = 4096
# Very many clusters get fewer resamples, so that memory stays bounded.
_MOST_DISTANCES = 1 << 22


def sureness(points: Floats, labels: Indices) -> tuple[Floats, Floats]:
    """Each slice's confidence, and each cluster's stability."""
    names, groups = np.unique(labels, return_inverse=True)
    if len(names) == 1:
        return np.ones(len(labels)), np.ones(int(names[0] >= 0))
    points = points / (np.abs(points).max(initial=0) or 1.0)
    drawn = stratified(groups, _RESAMPLED_SLICES, 4)
    stability = _stability(points[drawn], groups[drawn])
    confidence = _firmness(points, groups) * (1 + stability[groups]) / 2
    return confidence.round(3), stability[names >= 0].round(3)


def _centres(points: Floats, groups: Indices) -> tuple[Floats, Floats, Floats]:
    """Each group's size and centre, and each point's residual, at its size for a new point."""
    counts = np.bincount(groups)
    sizes = counts.astype(np.float64)
    starts = np.cumsum(counts) - counts
    centres = np.add.reduceat(points[np.argsort(groups)], starts) / sizes[:, None]
    unbiased = np.sqrt(sizes / np.maximum(sizes - 1, 1))
    return sizes, centres, (points - centres[groups]) * unbiased[groups, None]


def _firmness(points: Floats, groups: Indices) -> Floats:
    """The chance that a slice stays nearer its own centre than the nearest other, if it is moved
    by as much as slices scatter along the line between the two."""
    sizes, centres, residuals = _centres(points, groups)
    own = np.square(residuals).sum(axis=1)
    own[sizes[groups] == 1] = own.mean()
    rivals, others = np.empty(len(points), np.intp), np.empty(len(points))
    for start in range(0, len(points), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        costs = squared_distances(points[rows], centres) * (sizes / (sizes + 1))
        costs[np.arange(len(costs)), groups[rows]] = np.inf
        rivals[rows], others[rows] = costs.argmin(axis=1), costs.min(axis=1)
    lines = centres[groups] - centres[rivals]
    scatter = residuals.T @ residuals / len(points)
    noise = 2 * np.sqrt(np.maximum(((lines @ scatter) * lines).sum(axis=1), 0.0))
    margins = (others - own) / np.maximum(noise, 1e-9 * np.abs(others).max() + 1e-300)
    # Student's t with two degrees of freedom: real slices stray further than normal ones.
    return np.asarray(0.5 + 0.5 * margins / np.hypot(margins, np.sqrt(2)))


def _stability(points: Floats, groups: Indices) -> Floats:
    """Move each slice by the residual of a slice drawn at random, regroup by k-means from the
    labels, and compare: each group's Jaccard overlap, from 0 for chance to 1."""
    rng = np.random.default_rng(0)
    sizes, _, residuals = _centres(points, groups)
    count = len(points)
    resamples = int(np.clip(_MOST_DISTANCES // (count * len(sizes)), 1, _RESAMPLES))
    moves = np.vstack([residuals, -residuals]).astype(np.float32)
    moved = moves[rng.integers(2 * count, size=(resamples, count))] + points.astype(np.float32)
    energies = np.einsum("rid,rid->ri", moved, moved)[:, None]
    names = np.arange(len(sizes))[:, None]
    before = groups == names
    members = np.broadcast_to(before, (resamples, *before.shape))
    for _ in range(_REGROUPINGS):
        held = members.sum(axis=2, keepdims=True, dtype=np.float32)
        centres = members.astype(np.float32) @ moved / np.maximum(held, 1)
        costs = energies - 2 * centres @ moved.mT + np.square(centres).sum(axis=2, keepdims=True)
        # Hartigan's weights: a slice gains nothing from having pulled its own centre near.
        costs *= np.where(members, held / np.maximum(held - 1, 1), held / (held + 1))
        if held.min() <= 1:
            costs[members & (held == 1)] = costs[members].mean()
            costs[held[..., 0] == 0] = np.inf
        earlier, members = members, costs.argmin(axis=1)[:, None] == names
        if np.array_equal(earlier, members):
            break
    both, after = (members & before).sum(axis=2), members.sum(axis=2)
    by_chance = after * sizes / count
    overlap, expected = (shared / (after + sizes - shared) for shared in (both, by_chance))
    return np.asarray(np.clip(((overlap - expected) / (1 - expected)).mean(axis=0), 0.0, 1.0))
