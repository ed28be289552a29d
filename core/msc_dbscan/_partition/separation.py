"""Groups of any width, judged by how much better they separate than cuts of a shapeless cloud."""

from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
from scipy.special import entr

from msc_dbscan._engine.tensor import Floats, Indices
from msc_dbscan._partition.kmeans import (
    MOST_GROUPS,
    best_of_restarts,
    settle,
    silhouette,
    ward_cuts,
)
from msc_dbscan._partition.products import unit_rows

CLEAR_SILHOUETTE = 0.7
_REFERENCE_SLICES = 400
_REFERENCE_CLOUDS = 8
_NEAR_TIE = 0.05


@dataclass(frozen=True)
class Separation:
    labels: Indices
    excess: float
    """How far its silhouette is along the way from the reference's to 1."""

    @property
    def merit(self) -> float:
        """The excess, weighed by what the labels tell: setting outliers apart tells little."""
        entropy = float(entr(np.bincount(self.labels) / len(self.labels)).sum())
        return float(self.excess * entropy**0.3) if self.excess > 0 else self.excess


def best_separation(
    points: Floats, *, on_sphere: bool, least_silhouette: float = -1.0
) -> Separation | None:
    """The best of the groupings that beat the reference beyond chance, if any does."""
    found = _silhouettes(points, min(max(len(points) // 3, 2), MOST_GROUPS // 2))
    if not any(score >= least_silhouette for _, score in found):
        return None
    means, deviations = _reference(points, on_sphere, len(found) + 1)
    candidates = [
        Separation(labels, _excess(score, mean))
        for (labels, score), mean, deviation in zip(found, means, deviations, strict=True)
        if score >= least_silhouette and mean - _shortfall(score) > 3.5 * deviation + 0.03
    ]
    if not candidates:
        return None
    # Where the groups overlap, the merit hardly changes with their number. Take the fewest.
    top = max(candidates, key=lambda candidate: candidate.merit)
    enough = top.merit * (1.0 - _NEAR_TIE * (1.0 - top.excess))
    best = next(candidate for candidate in candidates if candidate.merit >= enough)
    return Separation(settle(points, best.labels, 50), best.excess)


def separation_into(points: Floats, count: int, *, on_sphere: bool) -> Separation | None:
    """`count` groups, or fewer where there are not that many different points."""
    labels = best_of_restarts(points, count)
    if not labels.any():
        return None
    if labels.max() + 1 < count:
        return Separation(labels, -np.inf)
    reference = _reference(points, on_sphere, min(count, MOST_GROUPS))[0][-1]
    return Separation(labels, _excess(silhouette(points, labels), reference))


def split_clear_groups(points: Floats, labels: Indices) -> Indices:
    """Look inside each group: beside a distant group, two near ones pass for one."""
    labels = labels.copy()
    label = 0
    while label <= labels.max() < MOST_GROUPS:
        members = np.flatnonzero(labels == label)
        parts = None
        if len(members) >= 6:
            parts = best_separation(
                points[members], on_sphere=False, least_silhouette=CLEAR_SILHOUETTE
            )
        if parts is None:
            label += 1
        else:
            labels[members] = np.where(parts.labels == 0, label, labels.max() + parts.labels)
    return labels


def _silhouettes(points: Floats, most: int) -> list[tuple[Indices, float]]:
    settled = [settle(points, cut, 4) for cut in ward_cuts(points, most)]
    return [(labels, silhouette(points, labels)) for labels in settled]


def _reference(points: Floats, on_sphere: bool, most: int) -> tuple[Floats, Floats]:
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
        found = _silhouettes(unit_rows(cloud) if on_sphere else cloud, most)
        row[: len(found)] = [score for _, score in found]
    shortfalls = _shortfall(scores)
    # So few clouds can agree by chance.
    deviations = shortfalls.std(axis=0, ddof=1)
    return shortfalls.mean(axis=0), np.maximum(deviations, np.median(deviations))


def _shortfall(silhouettes: Any) -> Any:
    """ln(1 - silhouette), the scale on which tight groups stand far from loose ones."""
    return np.log(np.maximum(1.0 - silhouettes, 1e-6))


def _excess(score: float, reference_shortfall: float) -> float:
    return -float(np.expm1(_shortfall(score) - reference_shortfall))
