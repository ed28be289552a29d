"""Step 4, rule out chance: any points have communities, so first ask if these can have groups."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from math import sqrt
from typing import Any

import numpy as np
from scipy.special import chdtri

from msc_dbscan._engine.algebra import centres_of, squared_distances, squared_norms
from msc_dbscan._engine.indexing import Floats, Indices, evenly, renumbered
from msc_dbscan._partition.cuts import silhouette, ward_cuts
from msc_dbscan._partition.unfoldings import TESTED_SLICES, Unfolding

# In deviations of a test's statistic under chance.
_BEYOND_CHANCE = 4.0
# Twice that of normal noise.
_HEAVY_KURTOSIS = 6.0
# Less is asked of slices that are known to be related: cutting a continuum is a small error, and a
# few dozen slices cannot prove much.
BEYOND_A_CLOUD = 2.5
_DIMENSIONS = (1, 2, 3, 5, 8)
_CLOUDS = 16
# What autoregressive noise with a coefficient of 0.7 has left at that lag.
_LAG, _MEMORY = 4, 0.25
# Far below the 1% that is promised, since unequal noise makes the test's tail heavier.
_FEW_SIGNIFICANCE = 1e-6
# A mean silhouette at which each slice is twice as far from the next group as from its own.
_FAR_APART = 0.5


def related_forms(unfolding: Unfolding, slices: Indices) -> Iterator[Any]:
    """Of the ranks, and their sums along either other axis, those in which the slices relate."""
    forms = chain([unfolding.ranks], map(unfolding.rank_sums, (0, 1))) if len(slices) >= 4 else ()
    return (form for form in forms if _are_related(*unfolding.gram_matrices(form, slices)))


def share_structure(unfolding: Unfolding, slices: Indices) -> bool:
    return next(related_forms(unfolding, slices), None) is not None


def without_cuts_through_noise(unfolding: Unfolding, slices: Indices, labels: Indices) -> Indices:
    """Fewer groups, if those lie far apart and the slices within each share nothing.

    Balancing a matrix makes the noise loud in a column in which the groups agree, and round groups
    are then cut along that column alone.
    """
    points = unfolding.components[slices]
    distances = np.sqrt(np.maximum(squared_distances(points, points), 0.0))
    for cut in ward_cuts(points, int(labels.max())):
        groups = (slices[cut == label] for label in range(cut.max() + 1))
        if silhouette(distances, cut) >= _FAR_APART and not any(
            share_structure(unfolding, group) for group in groups
        ):
            return cut
    return labels


def with_noise_as_one(unfolding: Unfolding, slices: Indices, labels: Indices) -> Indices:
    """Join the weakest groups if they hold most of the slices, and those share nothing.

    Beside a few true groups, the graph also cuts the noise into communities.
    """
    order = np.argsort(
        squared_norms(centres_of(unfolding.components[slices], labels)), kind="stable"
    )
    sizes = np.cumsum(np.bincount(labels)[order])
    count = max(int(np.searchsorted(sizes, len(labels) / 2)) + 1, 2)
    joined = labels
    while count < len(order):
        rest = np.isin(labels, order[:count])
        if share_structure(unfolding, slices[rest]):
            break
        joined = renumbered(np.where(rest, -1, labels))
        count += 1
    return joined


def _are_related(products: Floats, squares: Floats) -> bool:
    """Whether rows that agree in one column tend to agree in others, as in no kind of noise.

    From the (m, m) Gram matrices of the rows and of their squares. For two rows, the square of
    their U-centred product less its column-by-column squares sums over pairs of columns, and
    has mean 0 if those are independent. The sum over the rows is self-normalised,
    `Σ t / √Σ t²`, so that neither heavy tails nor a few coincidences of rare events can carry
    it.

    References
    ----------
    U-centring: Székely and Rizzo (2014), as the R package energy describes it under `U_center`.
    """
    sizes = np.maximum(products.diagonal(), 1e-30)
    terms = np.triu((np.square(_u_centred(products)) - squares) / sizes / sizes[:, None], 1)
    return bool(terms.sum() > _BEYOND_CHANCE * sqrt(np.vdot(terms, terms)))


def are_few_related(unfolding: Unfolding, slices: Indices) -> bool:
    """The same for so few slices that only their many cells can prove it: a chi-squared test.

    A difference in level alone does not count, since any two features have one.
    """
    level = unfolding.weights / unfolding.weights.max()
    rows, count = unfolding.matrix[slices], len(slices)
    rows -= np.outer(rows @ level / (level @ level), level)
    products, squares = unfolding.gram_matrices(rows, np.arange(count))
    # Centring the columns has taken a share of each row's variance.
    chance = np.triu(squares, 1).sum() / (count * (count - 1) / 2) * (count / (count - 1)) ** 2
    statistic = np.square(np.triu(_u_centred(products), 1)).sum()
    return bool(statistic > chance * chdtri(count * (count - 3) / 2, _FEW_SIGNIFICANCE))


def _u_centred(products: Floats) -> Floats:
    """Centred without the diagonal. Plain centring would relate each row to all the others."""
    sums = (products.sum(axis=0) - products.diagonal()) / (len(products) - 2)
    return np.asarray(products - sums - sums[:, None] + sums.sum() / (len(products) - 1))


def has_short_memory(matrix: Floats) -> bool:
    """Whether, levels apart, the rows' autocorrelation dies out within a few, as in noise."""
    series = matrix - matrix.mean(axis=1, keepdims=True)
    return bool(np.vdot(series[_LAG:], series[:-_LAG]) < _MEMORY * np.vdot(series, series))


def has_heavy_tails(unfolding: Unfolding) -> bool:
    """Whether a few large cells, or a few that are not 0, could line up by chance as a group."""
    squares = unfolding.matrix * unfolding.matrix
    columns = np.count_nonzero(squares.sum(axis=0))
    fourth = float((squares * squares).sum()) * squares.shape[0] * columns
    return bool(fourth > _HEAVY_KURTOSIS * float(squares.sum()) ** 2)


def nearest_neighbour_z(components: Floats) -> float:
    """By how many deviations slices lie nearer each other than in a flat or normal cloud.

    A Monte Carlo test on nearest-neighbour distances, in the first 1 to 8 of (m, d) whitened
    components. The largest z-score counts.

    References
    ----------
    Akin to Clark and Evans (1954), as the R package spatstat has it under `clarkevans.test`.
    """
    points = evenly(components, TESTED_SLICES)
    length, deviations = len(points), points.std(axis=0)
    available = min(int(np.sum(deviations > 1e-6 * deviations.max(initial=0.0))), length // 4)
    most = -np.inf
    for count in _DIMENSIONS:
        if count <= available and most < 2 * BEYOND_A_CLOUD:
            mean, deviation = _null_spacing(length, count)
            most = max(most, (mean - _spacing(points[:, :count])) / deviation)
    return most


def _spacing(points: Floats) -> float:
    """The mean logarithm of the distance to the nearest points, with the cloud whitened."""
    round_cloud = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
    count = max(2, int(sqrt(len(points)) / 2))
    squares = np.partition(squared_distances(round_cloud, round_cloud), count)[:, : count + 1]
    return float(np.log(np.sqrt(np.maximum(squares, 0.0)).sum(axis=1) + 1e-6).mean())


@lru_cache(maxsize=256)
def _null_spacing(length: int, dimensions: int) -> tuple[float, float]:
    random = np.random.default_rng(0)
    spacings = np.array(
        [
            list(map(_spacing, draw(size=(_CLOUDS, length, dimensions))))
            for draw in (random.uniform, random.normal)
        ]
    )
    return float(spacings.mean(axis=1).min()), sqrt(spacings.var(axis=1).mean())
