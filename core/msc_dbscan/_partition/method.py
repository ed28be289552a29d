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
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from msc_dbscan._describe.description import AxisFacts
from msc_dbscan._engine.algebra import squared_distances, squared_norms
from msc_dbscan._engine.indexing import Floats, Indices, other_axes
from msc_dbscan._engine.tensor import Tensor, as_it_is
from msc_dbscan._engine.tiles import AXES
from msc_dbscan._evidence.outcome import Outcome
from msc_dbscan._parameters import group_counts
from msc_dbscan._partition import chance
from msc_dbscan._partition.choice import MOST_LEVELS, choose, choose_with_count
from msc_dbscan._partition.components import principal_components
from msc_dbscan._partition.cuts import silhouette, ward_cut
from msc_dbscan._partition.denoise import Denoised, by_pca, denoise
from msc_dbscan._partition.dropout import exact_despite_dropout
from msc_dbscan._partition.exact import exact_groups
from msc_dbscan._partition.few import FEW_SLICES, gap_statistic_cuts
from msc_dbscan._partition.graph import communities, knn_graph
from msc_dbscan._partition.previous import CROWDING_SLACK, continued, earlier_levels
from msc_dbscan._partition.regions import as_regions
from msc_dbscan._partition.report import Grouping, report
from msc_dbscan._partition.slices import compared_slices, outlying_rows, quantile_sample
from msc_dbscan._partition.stability import (
    discounted,
    exact_stability,
    few_stability,
    graph_stability,
)
from msc_dbscan._partition.unfoldings import DenseUnfolding, Unfolding, balance, is_small
from msc_dbscan._partition.views import series_side, views_of
from msc_dbscan._prepare.impute import clipped_and_completed
from msc_dbscan._prepare.prepared import Prepared

# Ward's tree and the graph are quadratic, so a longer axis is grouped by this many of its slices.
_MOST_DRAWN = 2000
# Of a dense axis, only so many get views. The others are placed by their Tucker scores.
_MOST_ROWS = 8000
_ROWS_AT_ONCE = 64
# Below this silhouette, or this gap, groups overlap so much that their number is a judgement.
_WEAK_SILHOUETTE, _WEAK_GAP = 0.2, 2.5
# Exact groups relate the slices of the other axes too, so a few of those must show more.
_GAP_BESIDE_EXACT = 3.2
# Levels along one gradient need more slices each than a season repeats by symmetry.
_LEAST_LEVEL = 4


@dataclass
class Axis:
    """What steps 1 to 4 find of one axis."""

    unfolding: Unfolding
    denoised: Denoised
    scores: Floats
    """The Tucker scores of all its slices, in the unfolding or not."""
    outliers: Indices
    facts: AxisFacts

    @cached_property
    def drawn(self) -> Indices:
        """The rows to group, in an order that the data sets, so that their own cannot matter."""
        return quantile_sample(squared_norms(self.unfolding.components), _MOST_DRAWN)

    @cached_property
    def related(self) -> list[Any]:
        """The forms in which the slices relate. Dense ones whose ranks do need no other."""
        forms = []
        for form in chance.related_forms(self.unfolding, self.drawn):
            forms.append(form)
            if form is self.unfolding.ranks and isinstance(self.unfolding, DenseUnfolding):
                break
        return forms

    @cached_property
    def exact(self) -> Indices | None:
        labels = None
        if isinstance(self.unfolding, DenseUnfolding):
            labels = exact_despite_dropout(self.unfolding, self.denoised, self.drawn)
        if labels is None:
            labels = exact_groups(self.denoised.of(self.drawn))
        if labels is None or (chance.has_heavy_tails(self.unfolding) and not self.related):
            return None
        if isinstance(self.unfolding, DenseUnfolding) and 1 in self.unfolding.sides:
            return chance.without_cuts_through_noise(self.unfolding, self.drawn, labels)
        return labels

    @property
    def odd_slices(self) -> Indices:
        """The outliers, and the slices that are exact groups by themselves."""
        if self.exact is None:
            return self.outliers
        is_lone = np.bincount(self.exact)[self.exact] == 1
        return np.append(self.outliers, self.unfolding.slices[self.drawn[is_lone]])

    @cached_property
    def excess_crowding(self) -> float:
        """In deviations, beyond what the test asks."""
        if not self.related:
            return -np.inf
        return (
            chance.nearest_neighbour_z(self.unfolding.components[self.drawn])
            - chance.BEYOND_A_CLOUD
        )

    @property
    def is_crowded(self) -> bool:
        return self.excess_crowding > 0

    @property
    def are_few(self) -> bool:
        return len(self.drawn) in FEW_SLICES and isinstance(self.unfolding, DenseUnfolding)

    @cached_property
    def are_few_related(self) -> bool:
        return self.are_few and chance.are_few_related(self.unfolding, self.drawn)

    @property
    def has_groups(self) -> bool:
        """Whether there are groups that are more than the cuts of a background.

        Baselines, totals, a season or a trend are one gradient. Correlated noise is a series.
        """
        rank = by_pca(self.unfolding, self.denoised.slice_variance).rank
        if self.exact is not None:
            return rank > 1 or bool(len(self.exact) > _LEAST_LEVEL * (self.exact.max() + 1))
        if rank <= 1 or (self.facts.smooth and chance.has_short_memory(self.unfolding.matrix)):
            return False
        if self.are_few:
            points = self.unfolding.components
            return (
                self.are_few_related and gap_statistic_cuts(points, ordered=False)[1] >= _WEAK_GAP
            )
        return self.is_crowded


class Examiner:
    """Steps 1 to 4, on any sub-cubes of one tensor. What they share is done once."""

    def __init__(self, prepared: Prepared) -> None:
        tensor = prepared.values
        self.prepared = replace(prepared, values=tensor.held()) if is_small(tensor) else prepared

    @cached_property
    def _completed(self) -> Tensor:
        tensor = clipped_and_completed(self.prepared.on_one_scale())
        return tensor.encoded(as_it_is, np.float64) if is_small(tensor) else tensor

    def examine(self, slices: Sequence[Indices]) -> list[Axis]:
        """Outliers are found, and left out of their own axis."""
        prepared = self.prepared
        tensor, facts = prepared.values, prepared.description.axes
        counts = group_counts(prepared.parameters.n_clusters, tensor.shape)
        tensor.progress.begin("balancing", 0.25)
        if not tensor.is_sparse:
            spreads = [each.spread[kept] for each, kept in zip(facts, slices, strict=True)]
            slices = [np.sort(slices[at][quantile_sample(spreads[at], _MOST_ROWS)]) for at in AXES]
        unfoldings, outliers = balance(prepared, slices), []
        for at, unfolding in enumerate(unfoldings):
            odd = unfolding.slices[[] if counts[at] else outlying_rows(unfolding.components)]
            outliers.append(odd)
            if len(odd):
                without = [*slices[:at], np.setdiff1d(slices[at], odd), *slices[at + 1 :]]
                (unfoldings[at],) = balance(prepared, without, [at])
        denoised, scores = denoise(self._completed, unfoldings, by_slice=prepared.auto_standardize)
        return list(map(Axis, unfoldings, denoised, scores, outliers, facts))


def run_partition(prepared: Prepared) -> Outcome:
    return report(prepared, find_groups(Examiner(prepared)))


def find_groups(examiner: Examiner) -> list[Grouping]:
    prepared, tensor = examiner.prepared, examiner.prepared.values
    counts = group_counts(prepared.parameters.n_clusters, tensor.shape)
    slices = compared_slices(prepared)
    axes = examiner.examine(slices)
    # Each axis keeps what it has worked out.
    list(tensor.threads.map(lambda axis: axis.exact, axes))
    if len(odd := axes[0].odd_slices):
        # An odd sample may not shape the other axes' groups, unless they have none but its.
        rest = examiner.examine([np.setdiff1d(slices[0], odd), *slices[1:]])
        axes[1:] = [rest[at] if rest[at].has_groups else axes[at] for at in (1, 2)]
    exacts = [axis.exact is not None for axis in axes]

    def group(at: int) -> Grouping:
        least_gap = _GAP_BESIDE_EXACT * any(exacts[other] for other in other_axes(at))
        axis, found = axes[at], _group(axes[at], at, counts[at], prepared, least_gap)
        if found.levels:
            stability = discounted(
                found.stability,
                found.levels,
                axis.unfolding,
                axis.drawn,
                is_noise=not found.structured,
            )
            found = replace(found, stability=stability)
        found = _of_all_slices(found, axis, slices[at])
        return as_regions(found, axis.facts, keep_count=counts[at] is not None)

    tensor.progress.begin("clusters", 0.5, passes=3)
    groupings = []
    for grouping in tensor.threads.map(group, AXES):
        groupings.append(grouping)
        tensor.progress.advance(1.0)
    return groupings


def _group(
    axis: Axis, number: int, count: int | None, prepared: Prepared, least_gap: float
) -> Grouping:
    """The `points` of all the unfolding's rows, and the labels of those that were drawn."""
    unfolding, drawn = axis.unfolding, axis.drawn
    if count == 1 or not unfolding.components.any():
        together = [np.zeros(len(drawn), np.intp)] if count and len(drawn) else []
        return Grouping(unfolding.components, together, [np.ones(1)], structured=count == 1)

    exact = None
    if axis.exact is not None:
        levels = _levels_around(axis.exact, axis.denoised.points[drawn], count)
        overlaps = exact_stability(axis.denoised.of(drawn), levels, prepared.values.shape)
        exact = Grouping(axis.denoised.points, levels, overlaps)
        if count or not axis.are_few_related:
            return exact

    structured = axis.are_few_related or bool(axis.related)
    is_grouped = axis.are_few_related if axis.are_few else axis.is_crowded
    earlier = earlier_levels(prepared, number, unfolding.slices[drawn])
    if not (count or is_grouped or (earlier and axis.excess_crowding > -CROWDING_SLACK)):
        return Grouping(unfolding.components, structured=structured)

    side = series_side(unfolding, prepared.description, number) if prepared.auto_transform else None
    # Of a large tensor, only the denoised coordinates have seen every cell.
    given = [] if is_small(prepared.values) else [axis.denoised.points]
    related = [] if axis.are_few else axis.related
    views = views_of(unfolding, related, given, side, transform=prepared.auto_transform)
    points = principal_components(np.hstack(views))
    found = Grouping(points, structured=structured, by_views=True, series=side)
    if axis.are_few and not count:
        levels, gap = gap_statistic_cuts(points[drawn], ordered=axis.facts.ordered)
        # A few slices show only their strongest directions, so exact groups may be too coarse.
        if exact and (gap < max(_WEAK_GAP, least_gap) or levels[0].max() <= exact.levels[0].max()):
            return exact
        levels = levels if gap >= least_gap else []
        if earlier and levels:
            levels = continued(
                earlier, levels, [], *knn_graph([view[drawn] for view in views]), None
            )
        levels = levels[:MOST_LEVELS]
        overlaps = few_stability(points[drawn], levels, gap) if levels else []
        return replace(found, levels=levels, stability=overlaps, weak=gap < _WEAK_GAP)

    graph, distances = knn_graph([view[drawn] for view in views])

    cuts = communities(graph, afresh=bool(count))

    first = choose_with_count(count, cuts, graph, distances, points[drawn]) if count else None
    if not (levels := choose(cuts, graph, distances, first)):
        return found
    joined = levels[0] if count else chance.with_noise_as_one(unfolding, drawn, levels[0])
    if is_joined := joined is not levels[0]:
        levels = [joined]
    elif earlier:
        levels = continued(earlier, levels, cuts, graph, distances, count)
    overlaps = graph_stability(
        graph, levels, np.inf if count else axis.excess_crowding, is_merged=is_joined or bool(count)
    )
    is_clear = levels[0].any() and silhouette(distances, levels[0]) >= _WEAK_SILHOUETTE
    return replace(found, levels=levels, stability=overlaps, weak=not (is_clear and is_grouped))


def _levels_around(exact: Indices, points: Floats, count: int | None) -> list[Indices]:
    """Exact groups have no finer ones, but Ward's tree tells which of them are nearest."""
    found = int(exact.max()) + 1
    counts = [count or found, found, *(fewer for fewer in (found // 2, found // 4) if fewer > 1)]
    levels = [exact if each == found else ward_cut(points, each) for each in dict.fromkeys(counts)]
    return levels[:MOST_LEVELS]


def _of_all_slices(grouping: Grouping, axis: Axis, compared: Indices) -> Grouping:
    """A slice that was not drawn takes the labels of the nearest that was; a copy, its twin's."""
    slices, points, original = axis.unfolding.slices, grouping.points, axis.facts.original
    rows = np.full(len(original), -1)
    rows[slices] = np.arange(len(slices))
    if len(compared) > _MOST_ROWS and isinstance(axis.unfolding, DenseUnfolding):
        unseen = np.setdiff1d(compared, np.append(slices, axis.outliers))
        rows[unseen] = axis.drawn[_nearest(axis.scores[unseen], axis.scores[slices[axis.drawn]])]
    rows = np.where(rows < 0, rows[original], rows)
    stand_ins = np.full(len(points) + 1, -1)
    stand_ins[axis.drawn] = np.arange(len(axis.drawn))
    if grouping.levels and len(others := np.flatnonzero(stand_ins[:-1] < 0)):
        stand_ins[others] = _nearest(points[others], points[axis.drawn])
    levels = [np.append(labels, -1)[stand_ins[rows]] for labels in grouping.levels]
    outliers = np.flatnonzero(np.isin(original, axis.outliers))
    return replace(grouping, levels=levels, rows=rows, outliers=outliers)


def _nearest(points: Floats, references: Floats) -> Indices:
    nearest = np.empty(len(points), np.intp)
    for start in range(0, len(points), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        nearest[rows] = squared_distances(points[rows], references).argmin(axis=1)
    return nearest
