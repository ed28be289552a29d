"""How many groups a mode's slices form, if any, and which.

Where the groups explain everything but the noise, a likelihood finds them exactly. Real data is
seldom so tidy: there the groups are those that stand furthest above a cloud without any.
"""

from dataclasses import dataclass, replace
from math import log, pi, sqrt

import numpy as np
from scipy.special import logsumexp

from msc_dbscan._features import Features, shapes, unit_rows
from msc_dbscan._kmeans import (
    best_of_restarts,
    centres_of,
    scatter,
    settle,
    silhouette,
    squared_distances,
    ward_cuts,
)
from msc_dbscan._tensor import Floats, Indices

_MOST_GROUPS = 60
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
    length = len(features.resolved)
    drawn = np.sort(np.random.default_rng(0).permutation(length)[:_CHOOSING_SLICES])
    resolved = features.resolved
    labels = _groups_in_noise(resolved[drawn]) if resolved.shape[1] else None
    if labels is not None and not features.related and np.bincount(labels).min() == 1:
        # Faint groups are wide. Lone slices that resemble nothing are a heavy tail's doing.
        labels = None
    if labels is not None and count in (None, labels.max() + 1):
        return _extended(Grouping(resolved, labels), drawn)
    ungrouped = Grouping(resolved, np.zeros(length, np.intp))
    if count == 1 or (count is None and not features.related):
        return ungrouped
    best, best_excess = ungrouped, -np.inf
    least_rank = (count or 1) - 1
    spaces = [(shapes(features.products, directions=False, least_rank=least_rank), False)]
    directions = shapes(features.products, directions=True, least_rank=least_rank)
    if directions.shape[1] > 1:
        spaces.append((directions, True))
    if count is not None and _scatters_like_noise(resolved, count):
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


def _scatters_like_noise(points: Floats, count: int) -> bool:
    """Whether `count` groups leave little but unit noise in these coordinates."""
    points = points[:: 1 + len(points) // _CHOOSING_SLICES]
    if not points.shape[1] or len(points) <= count:
        return False
    labels = best_of_restarts(points, count, restarts=0)
    return scatter(points, labels) <= 2.0 * points.shape[1] * (len(points) - count)


def _is_noise(squares: float, freedom: int) -> bool:
    """A chi-squared test, lenient because the noise level is itself an estimate."""
    return squares <= 1.25 * freedom + 3 * sqrt(2 * freedom)


def _groups_in_noise(points: Floats) -> Indices | None:
    """The best mixture of round normals, if they are no wider than the noise and truly apart."""
    length, rank = points.shape
    group_cost = (rank + 1) / 2 * log(length) + 2.0

    def cost(labels: Indices) -> float:
        sizes, squares = np.bincount(labels), scatter(points, labels)
        variance = max(squares / ((length - len(sizes)) * rank), 1.0)
        misfit = squares / variance + points.size * log(variance)
        # Groups wider than the noise may win, but must win clearly.
        misfit += 0.0 if _is_noise(squares, (length - len(sizes)) * rank) else 0.1 * length + 5
        return float(misfit / 2 - sizes @ np.log(sizes / length) + (len(sizes) - 1) * group_cost)

    best = np.zeros(length, np.intp)
    best_cost = cost(best)
    for cut in ward_cuts(points, min(length - 1, _MOST_GROUPS)):
        if cut.max() * group_cost > best_cost or cut.max() > 2 * best.max() + 20:
            break
        labels = settle(points, cut)
        if (labels_cost := cost(labels)) < best_cost:
            best, best_cost = labels, labels_cost
    sizes, centres = np.bincount(best), centres_of(points, best)
    if np.sum(sizes > 1) < 2 or np.sum(sizes == 1) > max(length / 10, 1):
        return None
    squares, freedom = scatter(points, best), (length - len(sizes)) * rank
    # A continuum can be tiled with unit normals too. Its tiles touch, and outnumber its dimensions.
    gaps = squared_distances(centres, centres) + np.diag(np.full(len(sizes), np.inf))
    if _is_noise(squares, freedom) and np.mean(gaps.min(axis=1) >= 6.0**2) >= 2 / 3:
        return best
    if len(sizes) > 2 * rank + 1 or squares > 2 * freedom:
        return None
    width = sqrt(max(squares / freedom, 1.0))
    points, centres = points / width, centres / width
    mixture = logsumexp(np.log(sizes / length) - squared_distances(points, centres) / 2, axis=1)
    variances = np.maximum(points.var(axis=0), 1.0)
    # The better of a normal and a flat cloud; the constant is the entropy between them.
    flatness = np.where(variances > 3.0, log(pi * np.e / 6) / 4, 0.0)
    cloud = -length * np.sum((np.log(variances) + 1.0) / 2 - flatness)
    return best if mixture.sum() - (len(sizes) - 2) * group_cost / 2 - 2.0 > cloud else None


def _silhouettes(points: Floats, most: int) -> list[tuple[Indices, float]]:
    settled = [settle(points, cut, 4) for cut in ward_cuts(points, most)]
    return [(labels, silhouette(points, labels)) for labels in settled]


def _reference(points: Floats, directions: bool, most: int) -> tuple[Floats, Floats]:
    """Mean and deviation, for 2 to `most` groups, of the silhouettes of clouds without groups.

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
    # So few clouds can agree by chance.
    deviations = scores.std(axis=0, ddof=1)
    return scores.mean(axis=0), np.maximum(deviations, np.median(deviations))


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
        reference = _reference(points, directions, min(count, _MOST_GROUPS))[0][-1]
        return labels, (silhouette(points, labels) - reference) / max(1.0 - reference, 0.05)
    found = _silhouettes(points, min(max(len(points) // 3, 2), _MOST_GROUPS // 2))
    scores = np.array([score for _, score in found])
    if not found or scores.max() < least_silhouette:
        return None, 0.0
    means, deviations = _reference(points, directions, len(found) + 1)
    excess = (scores - means) / np.maximum(1.0 - means, 0.05)
    beyond_chance = scores - means > np.minimum(3.5 * deviations + 0.02, 0.8 * (1.0 - means) + 0.02)
    excess[~beyond_chance | (scores < least_silhouette)] = -np.inf
    best = int(excess.argmax())
    if excess[best] <= 0:
        return None, 0.0
    return settle(points, found[best][0], 50), float(excess[best])


def _split_clear_groups(points: Floats, labels: Indices) -> Indices:
    """Look inside each group: beside a distant group, two near ones pass for one."""
    labels = labels.copy()
    label = 0
    while label <= labels.max() < _MOST_GROUPS:
        members = np.flatnonzero(labels == label)
        parts = None
        if len(members) >= 6:
            parts, _ = _groups_above_reference(points[members], False, None, _CLEAR_SILHOUETTE)
        if parts is None:
            label += 1
        else:
            labels[members] = np.where(parts == 0, label, labels.max() + parts)
    return labels
