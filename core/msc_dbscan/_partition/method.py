"""The `partition` method: how do all the slices group?"""

from collections.abc import Iterator

import numpy as np

from msc_dbscan._engine.tensor import Floats, Indices, Tensor
from msc_dbscan._errors import InvalidParameterError
from msc_dbscan._evidence.outcome import Outcome, build_mode
from msc_dbscan._evidence.scores import Sample
from msc_dbscan._evidence.triclusters import match_clusters
from msc_dbscan._parameters import ClusterCounts
from msc_dbscan._partition.features import slice_features
from msc_dbscan._partition.grouping import Grouping, find_groups
from msc_dbscan._partition.products import unit_rows
from msc_dbscan._result import Diagnostics, ResultWarning


def group_counts(n_clusters: ClusterCounts, shape: tuple[int, int, int]) -> list[int | None]:
    """One entry for each axis. A single number leaves the axes that are too short automatic."""
    if isinstance(n_clusters, tuple):
        for axis, (count, length) in enumerate(zip(n_clusters, shape, strict=True)):
            if count is not None and count > length:
                raise InvalidParameterError(
                    f"n_clusters asks for {count} groups on axis {axis}, which has {length} "
                    "slices. Ask for fewer, or leave that axis automatic."
                )
        return list(n_clusters)
    if n_clusters is not None and n_clusters > max(shape):
        raise InvalidParameterError(
            f"n_clusters is {n_clusters}, but no axis has that many slices (shape {shape})."
        )
    return [n_clusters if n_clusters and n_clusters <= length else None for length in shape]


def run_partition(
    observed: Tensor,
    sample: Sample,
    standardised: Tensor,
    counts: list[int | None],
    known: list[Indices],
) -> Outcome:
    """Group the `known` slices of `standardised`, and test the blocks on `observed`."""
    progress = observed.progress
    progress.begin("features", 0.7, passes=22)
    features = slice_features(standardised)

    progress.begin("clusters", 0.7, passes=3)
    modes, embeddings, clusters = [], [], []
    warnings: list[ResultWarning] = []
    for axis, count in enumerate(counts):
        grouping = find_groups(features[axis], count, known[axis])
        groups = _groups(grouping, count, known[axis])
        embedding = _embedding(grouping.points)
        diagnostics = Diagnostics(marginals=embedding @ embedding.sum(axis=0))
        modes.append(build_mode(observed, axis, groups, embedding, diagnostics, signed=True))
        embeddings.append(embedding)
        clusters.append(groups)
        warnings += _mode_warnings(axis, grouping, groups, count)
        if unknown := observed.shape[axis] - len(known[axis]):
            message = f"Axis {axis}: {unknown} slices lack too many cells, and are in no cluster."
            warnings.append(ResultWarning(code="empty_slices", message=message))
        progress.advance(1.0)

    progress.begin("significance", 1.0, passes=3)
    if not any(clusters):
        message = 'No axis has groups. If only a few slices may differ, try method="refined".'
        if not any(mode.loadings.size or mode.resolved.points.shape[1] for mode in features):
            warnings.insert(0, ResultWarning(code="no_signal", message=message))
        return Outcome(modes, embeddings, [], warnings)
    # An axis without groups takes part as a whole.
    sides = [
        groups or [np.arange(length)]
        for groups, length in zip(clusters, observed.shape, strict=True)
    ]
    triclusters, _ = match_clusters(observed, sample, sides, has_background=False)
    return Outcome(modes, embeddings, triclusters, warnings)


def _groups(grouping: Grouping, count: int | None, known: Indices) -> list[Indices]:
    """Those first that hold the most signal. Unless told the count, a lone slice is no group."""
    labels = grouping.labels[known]
    groups = [known[labels == label] for label in np.unique(labels)]
    if count is None:
        groups = [group for group in groups if 1 < len(group) < len(known)]

    def strength(group: Indices) -> tuple[float, int]:
        energy = float(np.square(grouping.points[group].sum(axis=0)).sum()) / len(group)
        return -float(f"{energy:.6g}"), int(group[0])

    return sorted(groups, key=strength)


def _embedding(points: Floats) -> Floats:
    """Unit rows whose products fall with the distance between the points.

    Plain cosines would show groups that differ only in level as one; the added coordinate parts
    them.
    """
    spread = float(np.sqrt(np.square(points).sum(axis=1).mean()))
    if spread == 0:
        return np.zeros((len(points), 1))
    return unit_rows(np.column_stack([points, np.full(len(points), spread / 2)]))


def _mode_warnings(
    axis: int, grouping: Grouping, groups: list[Indices], count: int | None
) -> Iterator[ResultWarning]:
    if not groups:
        yield ResultWarning(
            code="no_groups",
            message=f"Axis {axis}: the slices do not fall into separate groups. To cut them into "
            "a number of your choice, set n_clusters.",
        )
    elif count is not None and len(groups) < count:
        yield ResultWarning(
            code="fewer_groups",
            message=f"Axis {axis}: only {len(groups)} of the {count} groups asked for differ.",
        )
    elif grouping.weak:
        yield ResultWarning(
            code="weak_groups",
            message=f"Axis {axis}: the groups overlap, so their number and borders are uncertain. "
            "Look at the similarity plot before relying on them.",
        )
