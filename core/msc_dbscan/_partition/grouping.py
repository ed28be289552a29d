"""How many groups a mode's slices form, if any, and which.

Where the groups explain everything but the noise, a likelihood finds them exactly. Real data is
seldom so tidy: there the groups are those that stand furthest above a cloud without any.
"""

from dataclasses import dataclass

import numpy as np

from msc_dbscan._engine.algebra import squared_distances
from msc_dbscan._engine.tensor import Floats, Indices
from msc_dbscan._partition.borders import redraw_borders
from msc_dbscan._partition.features import Features
from msc_dbscan._partition.kmeans import best_of_restarts, centres_of, silhouette
from msc_dbscan._partition.mixture import excess_scatter, groups_in_noise
from msc_dbscan._partition.products import common_part, unit_rows
from msc_dbscan._partition.separation import (
    CLEAR_SILHOUETTE,
    best_separation,
    separation_into,
    split_clear_groups,
)

# Ward's tree is quadratic, so the groups of a long axis are chosen on a draw of its slices.
_CHOOSING_SLICES = 2000
_WEAK_EXCESS = 0.25


@dataclass(frozen=True)
class Grouping:
    points: Floats
    """The coordinates in which the slices were grouped."""
    labels: Indices
    """From 0, without gaps. All 0 where there are no groups."""
    weak: bool = False
    """The groups overlap so much that their number is uncertain."""


def find_groups(features: Features, count: int | None, known: Indices) -> Grouping:
    """Group the slices of one mode, into `count` groups if given, judging by the `known`."""
    length = len(features.products.energies)
    drawn = np.sort(np.random.default_rng(0).permutation(known)[:_CHOOSING_SLICES])
    resolved, variances = features.resolved.points, features.resolved.variances[drawn]
    labels = groups_in_noise(resolved[drawn], variances)
    if labels is not None and not features.loadings.size and np.bincount(labels).min() == 1:
        # Faint groups are wide. Lone slices that resemble nothing are a heavy tail's doing.
        labels = None
    if labels is not None and count in (None, labels.max() + 1):
        return Grouping(resolved, _extended(resolved, drawn, labels))

    if count is None and not features.loadings.size:
        return _clear_groups_in_few_cells(features, drawn) or Grouping(
            resolved, np.zeros(length, np.intp)
        )
    if count == 1:
        spaces = []
    elif count is not None and _scatters_like_noise(resolved[drawn], variances, count):
        spaces = [(resolved, False)]
    else:
        spaces = _spaces(features, least_rank=(count or 1) - 1)
    candidates = []
    for points, on_sphere in spaces:
        separation = (
            best_separation(points[drawn], on_sphere=on_sphere)
            if count is None
            else separation_into(points[drawn], count, on_sphere=on_sphere)
        )
        candidates += [(points, separation)] if separation else []
    if not candidates:
        return Grouping(resolved, np.zeros(length, np.intp))
    points, best = max(candidates, key=lambda candidate: candidate[1].merit)
    labels = split_clear_groups(points[drawn], best.labels) if count is None else best.labels
    if silhouette(points[drawn], labels) < CLEAR_SILHOUETTE:
        labels = redraw_borders(points[drawn], labels)
    return Grouping(points, _extended(points, drawn, labels), weak=best.excess < _WEAK_EXCESS)


def _clear_groups_in_few_cells(features: Features, drawn: Indices) -> Grouping | None:
    """A difference in one cell of each slice passes for that cell's noise, unless it is bimodal."""
    factor = features.products.factor - features.products.factor[drawn].mean(axis=0)
    values, axes = np.linalg.eigh(factor.T @ factor)
    leading = values > max(values[-1] / 9, 1e-10 * features.products.energies.sum())
    if not 0 < leading.sum() <= 3 or len(drawn) < 10:
        return None
    points = factor @ axes[:, leading]
    best = best_separation(points[drawn], on_sphere=False, least_silhouette=CLEAR_SILHOUETTE)
    if best is None or np.bincount(best.labels).min() < 5:
        return None
    return Grouping(points, _extended(points, drawn, best.labels))


def _spaces(features: Features, least_rank: int) -> list[tuple[Floats, bool]]:
    """Slices may differ in position, or in direction whatever their size: (points, on_sphere)."""
    positions = features.loadings
    if positions.shape[1] < least_rank:
        positions = common_part(features.products, centre=True, least_rank=least_rank).loadings
    directions = common_part(features.products, centre=False, least_rank=least_rank).loadings
    spaces = [(positions, False)] if positions.size else []
    return [*spaces, (unit_rows(directions), True)] if directions.shape[1] > 1 else spaces


def _extended(points: Floats, drawn: Indices, labels: Indices) -> Indices:
    """Give the slices that were not drawn to the nearest group."""
    everyone: Indices = squared_distances(points, centres_of(points[drawn], labels)).argmin(axis=1)
    everyone[drawn] = labels
    return everyone


def _scatters_like_noise(points: Floats, variances: Floats, count: int) -> bool:
    """Whether `count` groups leave little but noise in these coordinates."""
    if not points.shape[1] or len(points) <= count:
        return False
    labels = best_of_restarts(points, count, restarts=0)
    squares, freedom = excess_scatter(points, variances, labels)
    return squares <= 2 * freedom
