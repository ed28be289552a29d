"""The `partition` method: how do all the slices group?

1. Balance: each axis becomes a matrix whose columns are on one scale.
2. Denoise: find each slice's place in the directions that exceed the noise.
3. Exact groups: if some groups explain everything but the noise, they are the answer.
4. Rule out chance: slices that share nothing, or form one smooth cloud, have no groups.
5. Describe the slices in several views,
6. link each to its nearest neighbours in all of them,
7. cut that graph at many resolutions, and
8. choose among the cuts.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msc_dbscan._engine.algebra import squared_distances
from msc_dbscan._engine.tensor import Floats, Indices, LocalTensor
from msc_dbscan._engine.tiles import AXES
from msc_dbscan._evidence.outcome import Outcome
from msc_dbscan._parameters import group_counts
from msc_dbscan._partition.chance import (
    are_crowded,
    has_heavy_tails,
    related_forms,
    share_structure,
    with_noise_as_one,
)
from msc_dbscan._partition.choice import MOST_LEVELS, choose, choose_with_count
from msc_dbscan._partition.components import energies, principal_components
from msc_dbscan._partition.cuts import silhouette, ward_cut
from msc_dbscan._partition.denoise import Denoised, denoise
from msc_dbscan._partition.exact import exact_groups
from msc_dbscan._partition.graph import communities, link
from msc_dbscan._partition.report import Grouping, report
from msc_dbscan._partition.unfoldings import Unfolding, balance, is_small
from msc_dbscan._partition.views import describe, smooth_side
from msc_dbscan._prepare.impute import clipped_and_completed
from msc_dbscan._prepare.prepared import Prepared

# Ward's tree and the graph are quadratic, so a longer axis is grouped by this many of its slices.
_MOST_SLICES = 2000
# Below this silhouette, groups overlap so much that their number is a judgement.
_WEAK_SILHOUETTE = 0.2


def run_partition(prepared: Prepared) -> Outcome:
    counts = group_counts(prepared.parameters.n_clusters, prepared.observed.shape)
    tensor, progress = prepared.values, prepared.values.progress
    small = is_small(tensor)

    progress.begin("balancing", 0.25)
    if small:
        (cells,) = tensor.blocks([list(map(np.arange, tensor.shape))])
        prepared = replace(prepared, values=LocalTensor(cells, tensor.threads, progress))
    scaled = prepared.on_one_scale()
    matrices = balance(prepared, scaled)

    clipped = clipped_and_completed(scaled.values, scaled.largest, scaled.census.missing)
    denoised = denoise(clipped, matrices, weigh=prepared.auto_standardize)

    def group(axis: int) -> Grouping:
        # Of a large tensor, only the denoised coordinates have seen every cell.
        more_views = [] if small else [denoised[axis].points]
        return _group(matrices[axis], denoised[axis], more_views, counts[axis], prepared)

    progress.begin("clusters", 0.5, passes=3)
    groupings = []
    for grouping in tensor.threads.map(group, AXES):
        groupings.append(grouping)
        progress.advance(1.0)
    return report(scaled, matrices, groupings, counts)


def _group(
    matrix: Unfolding,
    denoised: Denoised,
    more_views: list[Floats],
    count: int | None,
    prepared: Prepared,
) -> Grouping:
    components = matrix.components
    if count == 1 or not components.any():
        together = [np.zeros(len(components), np.intp)] if count and len(components) else []
        return Grouping(components, together, structured=count == 1)
    drawn = drawn_from(matrix)

    exact = exact_groups(denoised.of(drawn))
    if exact is not None and (not has_heavy_tails(matrix) or share_structure(matrix, drawn)):
        levels = _levels_around(exact, denoised.points[drawn], count)
        return Grouping(denoised.points, _extended(denoised.points, drawn, levels))

    related = list(related_forms(matrix, drawn))
    grouped = bool(related) and are_crowded(components[drawn])
    if not grouped and count is None:
        return Grouping(components, structured=bool(related))

    side = smooth_side(matrix) if prepared.auto_transform else None
    views = describe(matrix, related, more_views, side, transform=prepared.auto_transform)
    points = principal_components(np.hstack(views))

    graph, distances = link([view[drawn] for view in views])

    cuts = communities(graph)

    given = choose_with_count(count, cuts, graph, distances, points[drawn]) if count else None
    levels = choose(cuts, graph, distances, given)
    if (
        count is None
        and levels
        and (joined := with_noise_as_one(matrix, drawn, levels[0])) is not levels[0]
    ):
        levels = [joined]
    clear = grouped and any(
        labels.any() and silhouette(distances, labels) >= _WEAK_SILHOUETTE for labels in levels[:1]
    )
    return Grouping(
        points, _extended(points, drawn, levels), by_views=True, series=side, weak=not clear
    )


def drawn_from(matrix: Unfolding) -> Indices:
    """The slices to group, in an order that the data sets, so that their own cannot matter."""
    order = np.argsort(energies(matrix.components), kind="stable")
    count = min(len(order), _MOST_SLICES)
    return order[(2 * np.arange(count) + 1) * len(order) // (2 * count)]


def _levels_around(exact: Indices, points: Floats, count: int | None) -> list[Indices]:
    """Exact groups have no finer ones, but Ward's tree tells which of them are nearest."""
    found = int(exact.max()) + 1
    counts = [count or found, found, *(fewer for fewer in (found // 2, found // 4) if fewer > 1)]
    levels = [exact if each == found else ward_cut(points, each) for each in dict.fromkeys(counts)]
    return levels[:MOST_LEVELS]


def _extended(points: Floats, drawn: Indices, levels: Sequence[Indices]) -> list[Indices]:
    """Give each slice the labels of the nearest one that was drawn."""
    nearest = np.full(len(points), -1)
    nearest[drawn] = np.arange(len(drawn))
    others = np.flatnonzero(nearest < 0)
    for start in range(0, len(others), _MOST_SLICES):
        some = others[start : start + _MOST_SLICES]
        nearest[some] = squared_distances(points[some], points[drawn]).argmin(axis=1)
    return [labels[nearest] for labels in levels]
