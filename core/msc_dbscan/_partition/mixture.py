"""Groups that explain everything but the noise: a mixture of round normals of known widths."""

from math import e, log, pi, sqrt

import numpy as np
from scipy.special import logsumexp

from msc_dbscan._engine.algebra import squared_distances
from msc_dbscan._engine.tensor import Floats, Indices
from msc_dbscan._partition.kmeans import MOST_GROUPS, centres_of, settle, ward_cuts


def groups_in_noise(points: Floats, variances: Floats) -> Indices | None:
    """The best mixture for points with noise of the given variances, if it is a true account."""
    length, rank = points.shape
    if length < 4 or rank == 0:
        return None
    group_cost = (rank + 1) / 2 * log(length) + 2.0

    def cost(labels: Indices) -> float:
        sizes = np.bincount(labels)
        squares, freedom = excess_scatter(points, variances, labels)
        width = max(squares / freedom, 1.0)
        misfit = squares / width + points.size * log(width)
        # Groups wider than the noise may win, but must win clearly.
        misfit += 0.0 if _is_noise(squares, freedom) else 0.1 * length + 5
        return float(misfit / 2 - sizes @ np.log(sizes / length) + (len(sizes) - 1) * group_cost)

    best = np.zeros(length, np.intp)
    best_cost = cost(best)
    for cut in ward_cuts(points, min(length - 1, MOST_GROUPS)):
        if cut.max() * group_cost > best_cost or cut.max() > 2 * best.max() + 20:
            break
        labels = settle(points, cut)
        if (labels_cost := cost(labels)) < best_cost:
            best, best_cost = labels, labels_cost
    sizes = np.bincount(best)
    if np.sum(sizes > 1) < 2 or np.sum(sizes == 1) > max(length / 10, 1):
        return None
    return best if _are_apart(points, variances, best, group_cost) else None


def excess_scatter(points: Floats, variances: Floats, labels: Indices) -> tuple[float, int]:
    """Squared distances to the groups' means, in noise units, and their degrees of freedom."""
    squares = np.square(points - centres_of(points, labels)[labels]).sum(axis=1)
    freedom = (len(points) - int(labels.max()) - 1) * points.shape[1]
    return float(np.sum(squares / variances)), freedom


def _is_noise(squares: float, freedom: int) -> bool:
    """A chi-squared test, lenient because the noise level is itself an estimate."""
    return squares <= 1.25 * freedom + 3 * sqrt(2 * freedom)


def _are_apart(points: Floats, variances: Floats, labels: Indices, group_cost: float) -> bool:
    """A continuum can be tiled with normals too. Its tiles touch, and outnumber its dimensions."""
    length, rank = points.shape
    sizes, centres = np.bincount(labels), centres_of(points, labels)
    squares, freedom = excess_scatter(points, variances, labels)
    widths = np.bincount(labels, variances) / sizes
    gaps = squared_distances(centres, centres) / (widths + widths[:, None]) * 2
    np.fill_diagonal(gaps, np.inf)
    if _is_noise(squares, freedom) and np.mean(gaps.min(axis=1) >= 6.0**2) >= 2 / 3:
        return True
    if len(sizes) > 2 * rank + 1 or squares > 2 * freedom:
        return False
    widths *= max(squares / freedom, 1.0)
    densities = np.log(sizes / length) - rank / 2 * np.log(widths)
    mixture = logsumexp(densities - squared_distances(points, centres) / (2 * widths), axis=1).sum()
    # The rival is one cloud, halfway between normal and flat along its long axes.
    spreads = np.maximum(points.var(axis=0), widths.min())
    flatness = np.where(spreads > 3 * widths.mean(), log(pi * e / 6) / 4, 0.0)
    cloud = -length * np.sum((np.log(spreads) + 1.0) / 2 - flatness)
    return bool(mixture - (len(sizes) - 2) * group_cost / 2 - 2.0 > cloud)
