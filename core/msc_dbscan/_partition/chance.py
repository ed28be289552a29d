"""Step 4, rule out chance: any points have communities, so first ask if these can have groups."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from math import sqrt
from typing import Any

import numpy as np

from msc_dbscan._engine.algebra import squared_distances
from msc_dbscan._engine.tensor import Floats, Indices
from msc_dbscan._partition.components import energies, unit_rows
from msc_dbscan._partition.cuts import centres_of
from msc_dbscan._partition.unfoldings import Unfolding
from msc_dbscan._partition.views import SMOOTH

# In deviations of a test's statistic under chance.
_BEYOND_CHANCE = 4.0
# Twice that of normal noise.
_HEAVY_KURTOSIS = 6.0
# Less is asked of slices that are known to be related: cutting a continuum is a small error, and a
# few dozen slices cannot prove much.
_BEYOND_A_CLOUD = 2.5
_DIMENSIONS = (1, 2, 3, 5, 8)
_TESTED_SLICES = 300
_CLOUDS = 16


def related_forms(unfolding: Unfolding, slices: Indices) -> Iterator[Any]:
    """Of the ranks, and their sums along either other axis, those in which the slices relate."""
    # Entries seldom coincide, so of a sparse tensor no slice can be spared.
    tested = slices if unfolding.sides is None else _some_of(slices)
    forms = chain([unfolding.ranks], map(unfolding.rank_sums, (0, 1)))
    return (form for form in forms if len(tested) >= 4 and _are_related(form[tested]))


def share_structure(unfolding: Unfolding, slices: Indices) -> bool:
    return next(related_forms(unfolding, slices), None) is not None


def has_groups_beyond(unfolding: Unfolding, rank: int) -> bool:
    """Whether the slices are related, and crowded in the components after the first `rank`."""
    matrix, beyond = unfolding.matrix, unfolding.components[:, rank:20]
    if min(matrix.shape) < max(_DIMENSIONS):
        return False
    # The slices of a series lie on a curve, even in noise, and a curve is crowded.
    is_series = np.vdot(matrix[1:], matrix[:-1]) > SMOOTH * np.vdot(matrix, matrix)
    return (
        not is_series
        and _are_related(_some_of(matrix))
        and are_crowded(unit_rows(beyond), _BEYOND_CHANCE)
    )


def with_noise_as_one(unfolding: Unfolding, slices: Indices, labels: Indices) -> Indices:
    """Join the weakest groups if they hold most of the slices, and those share nothing.

    Beside a few true groups, the graph also cuts the noise into communities.
    """
    order = np.argsort(energies(centres_of(unfolding.components[slices], labels)), kind="stable")
    sizes = np.cumsum(np.bincount(labels)[order])
    count = max(int(np.searchsorted(sizes, len(labels) / 2)) + 1, 2)
    joined = labels
    while count < len(order):
        rest = np.isin(labels, order[:count])
        if share_structure(unfolding, slices[rest]):
            break
        joined = np.unique(np.where(rest, -1, labels), return_inverse=True)[1]
        count += 1
    return joined


def _are_related(rows: Any) -> bool:
    """Whether rows that agree in one column tend to agree in others, as in no kind of noise.

    For two rows, the square of their product less its column-by-column squares sums over pairs of
    columns, and has mean 0 if those are independent. The sum over the rows is measured against its
    own terms, so that neither heavy tails nor a few coincidences of rare events can carry it.
    """
    if isinstance(rows, np.ndarray):
        rows = rows - rows.mean(axis=0)
    length = rows.shape[0]
    products, squares = (_dense(each @ each.T) for each in (rows, rows * rows))
    sizes = np.maximum(products.diagonal(), 1e-30)
    np.fill_diagonal(products, 0.0)
    # Centre without the diagonal. Plain centring would relate each row to all the others.
    sums = products.sum(axis=0) / (length - 2)
    products -= sums + sums[:, None] - sums.sum() / (length - 1)
    terms = ((np.square(products) - squares) / sizes / sizes[:, None])[np.triu_indices(length, 1)]
    return bool(terms.sum() > _BEYOND_CHANCE * sqrt(terms @ terms))


def has_heavy_tails(unfolding: Unfolding) -> bool:
    """Whether a few large cells, or a few that are not 0, could line up by chance as a group."""
    squares = unfolding.matrix * unfolding.matrix
    columns = np.count_nonzero(squares.sum(axis=0))
    fourth = float((squares * squares).sum()) * squares.shape[0] * columns
    return bool(fourth > _HEAVY_KURTOSIS * float(squares.sum()) ** 2)


def _dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def are_crowded(components: Floats, by: float = _BEYOND_A_CLOUD) -> bool:
    """Whether slices lie nearer each other than in a flat or normal cloud of the same extent."""
    points = _some_of(components)
    length, deviations = len(points), points.std(axis=0)
    available = min(int(np.sum(deviations > 1e-6 * deviations.max(initial=0.0))), length // 4)
    return any(
        _spacing(points[:, :count]) < _least_spacing(length, count, by)
        for count in _DIMENSIONS
        if count <= available
    )


def _some_of(rows: Any) -> Any:
    count = min(len(rows), _TESTED_SLICES)
    return rows[np.arange(count) * len(rows) // count]


def _spacing(points: Floats) -> float:
    """The mean logarithm of the distance to the nearest points, with the cloud made round."""
    round_cloud = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
    count = max(2, int(sqrt(len(points)) / 2))
    squares = np.partition(squared_distances(round_cloud, round_cloud), count)[:, : count + 1]
    return float(np.log(np.sqrt(np.maximum(squares, 0.0)).sum(axis=1) + 1e-6).mean())


@lru_cache(maxsize=256)
def _least_spacing(length: int, dimensions: int, by: float) -> float:
    random = np.random.default_rng(0)
    spacings = np.array(
        [
            list(map(_spacing, draw(size=(_CLOUDS, length, dimensions))))
            for draw in (random.uniform, random.normal)
        ]
    )
    return float(spacings.mean(axis=1).min() - by * sqrt(spacings.var(axis=1).mean()))
