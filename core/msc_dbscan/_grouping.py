"""How many groups a mode's slices form, if any, and which.

Where the groups explain everything but the noise, a likelihood finds them exactly. Real data is
seldom so tidy: there the groups are those that stand furthest above a cloud without any.
"""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np

from msc_dbscan._features import Features
from msc_dbscan._kmeans import (
    MOST_GROUPS,
    best_of_restarts,
    centres_of,
    settle,
    silhouette,
    squared_distances,
    ward_cuts,
)
from msc_dbscan._mixture import excess_scatter, groups_in_noise
from msc_dbscan._products import common_part, unit_rows
from msc_dbscan._tensor import Floats, Indices

# Ward's tree is quadratic, so the groups of a long axis are chosen on a draw of its slices.
_CHOOSING_SLICES = 2000
_REFERENCE_SLICES = 400
_REFERENCE_CLOUDS = 8
_CLEAR_SILHOUETTE = 0.7
_WEAK_EXCESS = 0.25


@dataclass(frozen=True)
class Grouping:
    points: Floats
    """The coordinates in which the slices were grouped."""
    labels: Indices
    """From 0, without gaps. All 0 where there are no groups."""
    weak: bool = False
    """The groups overlap so much that their number is uncertain."""


def find_groups(features: Features, count: int | None) -> Grouping:
    """Group the slices of one mode, into `count` groups if that is given."""
    length = len(features.products.energies)
    drawn = np.sort(np.random.default_rng(0).permutation(length)[:_CHOOSING_SLICES])
    resolved, variances = features.resolved.points, features.resolved.variances[drawn]
    labels = groups_in_noise(resolved[drawn], variances) if resolved.shape[1] else None
    if labels is not None and not features.loadings.size and np.bincount(labels).min() == 1:
        # Faint groups are wide. Lone slices that resemble nothing are a heavy tail's doing.
        labels = None
    if labels is not None and count in (None, labels.max() + 1):
        return _extended(Grouping(resolved, labels), drawn)
    ungrouped = Grouping(resolved, np.zeros(length, np.intp))
    if count == 1 or (count is None and not features.loadings.size):
        return ungrouped
    best, best_excess = ungrouped, -np.inf
    least_rank = (count or 1) - 1
    loadings = features.loadings
    if loadings.shape[1] < least_rank:
        loadings = common_part(features.products, centre=True, least_rank=least_rank).loadings
    # Slices may differ in position, or in direction alone, whatever their size.
    spaces = [(loadings, False)]
    directions = unit_rows(
        common_part(features.products, centre=False, least_rank=least_rank).loadings
    )
    if directions.shape[1] > 1:
        spaces.append((directions, True))
    if count is not None and _scatters_like_noise(resolved[drawn], variances, count):
        spaces = [(resolved, False)]
    for points, on_sphere in spaces:
        if points.shape[1]:
            labels, excess = _groups_above_reference(points[drawn], on_sphere, count)
            if labels is not None and excess > best_excess:
                best, best_excess = Grouping(points, labels), excess
    if best is ungrouped:
        return ungrouped
    if count is None:
        best = replace(best, labels=_split_clear_groups(best.points[drawn], best.labels))
    return _extended(replace(best, weak=best_excess < _WEAK_EXCESS), drawn)


def _extended(grouping: Grouping, drawn: Indices) -> Grouping:
    """Give the slices that were not drawn to the nearest group."""
    points = grouping.points
    if len(drawn) == len(points):
        return grouping
    labels = squared_distances(points, centres_of(points[drawn], grouping.labels)).argmin(axis=1)
    labels[drawn] = grouping.labels
    return replace(grouping, labels=settle(points, labels))


def _scatters_like_noise(points: Floats, variances: Floats, count: int) -> bool:
    """Whether `count` groups leave little but noise in these coordinates."""
    if not points.shape[1] or len(points) <= count:
        return False
    labels = best_of_restarts(points, count, restarts=0)
    squares, freedom = excess_scatter(points, variances, labels)
    return squares <= 2 * freedom


def _silhouettes(points: Floats, most: int) -> list[tuple[Indices, float]]:
    settled = [settle(points, cut, 4) for cut in ward_cuts(points, most)]
    return [(labels, silhouette(points, labels)) for labels in settled]


def _reference(points: Floats, directions: bool, most: int) -> tuple[Floats, Floats]:
    """Mean and deviation, for 2 to `most` groups, of the shortfalls of clouds without groups.

    The clouds are flat, the shape that is easiest to cut, and have the points' covariance.
    """
    rng = np.random.default_rng(0)
    centre = points.mean(axis=0)
    _, values, axes = np.linalg.svd(points - centre, full_matrices=False)
    spans = axes * values[:, None] * sqrt(3 / len(points))
    scores = np.ones((_REFERENCE_CLOUDS, most - 1))
    length = min(len(points), max(_REFERENCE_SLICES, 2 * most))
    for row in scores:
        cloud = centre + rng.uniform(-1, 1, (length, len(spans))) @ spans
        found = _silhouettes(unit_rows(cloud) if directions else cloud, most)
        row[: len(found)] = [score for _, score in found]
    shortfalls = _shortfall(scores)
    # So few clouds can agree by chance.
    deviations = shortfalls.std(axis=0, ddof=1)
    return shortfalls.mean(axis=0), np.maximum(deviations, np.median(deviations))


def _shortfall(silhouettes: Any) -> Any:
    """ln(1 - silhouette), the scale on which tight groups stand far from loose ones."""
    return np.log(np.maximum(1.0 - silhouettes, 1e-6))


def _groups_above_reference(
    points: Floats, directions: bool, count: int | None, least_silhouette: float = 0.0
) -> tuple[Indices | None, float]:
    """The groups whose silhouette most exceeds the reference, and by what share of the way to 1."""
    if count is not None:
        labels = best_of_restarts(points, count)
        if not labels.any():
            return None, 0.0
        if labels.max() + 1 < count:
            return labels, -1e9
        reference = _reference(points, directions, min(count, MOST_GROUPS))[0][-1]
        return labels, -float(np.expm1(_shortfall(silhouette(points, labels)) - reference))
    found = _silhouettes(points, min(max(len(points) // 3, 2), MOST_GROUPS // 2))
    scores = np.array([score for _, score in found])
    if not found or scores.max() < least_silhouette:
        return None, 0.0
    means, deviations = _reference(points, directions, len(found) + 1)
    excess = -np.expm1(_shortfall(scores) - means)
    beyond_chance = means - _shortfall(scores) > 3.5 * deviations + 0.03
    excess[~beyond_chance | (scores < least_silhouette)] = -np.inf
    best = int(excess.argmax())
    if excess[best] <= 0:
        return None, 0.0
    return settle(points, found[best][0], 50), float(excess[best])


def _split_clear_groups(points: Floats, labels: Indices) -> Indices:
    """Look inside each group: beside a distant group, two near ones pass for one."""
    labels = labels.copy()
    label = 0
    while label <= labels.max() < MOST_GROUPS:
        members = np.flatnonzero(labels == label)
        parts = None
        if len(members) >= 6:
            parts, _ = _groups_above_reference(points[members], False, None, _CLEAR_SILHOUETTE)
        if parts is None:
            label += 1
        else:
            labels[members] = np.where(parts == 0, label, labels.max() + parts)
    return labels
