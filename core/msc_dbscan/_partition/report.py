"""From the groups of each axis to modes, triclusters, notes and warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from msc_dbscan._engine.tensor import Floats, Indices, Tensor, other_axes
from msc_dbscan._evidence.evidence import Evidence
from msc_dbscan._evidence.outcome import Outcome, build_mode, labels_of
from msc_dbscan._partition.components import energies, unit_rows
from msc_dbscan._partition.unfoldings import Unfolding
from msc_dbscan._prepare.prepared import Prepared
from msc_dbscan._result import Diagnostics, Level, Mode, ResultWarning, Tricluster


@dataclass(frozen=True)
class Grouping:
    """Of the slices of one unfolding."""

    points: Floats
    """The coordinates in which they were compared."""
    levels: Sequence[Indices] = ()
    """The chosen one first."""
    structured: bool = True
    """Whether they share anything, be it groups or not."""
    by_views: bool = False
    series: int | None = None
    """The side of a slice along which shifts were allowed for."""
    weak: bool = False


def report(
    prepared: Prepared,
    matrices: Sequence[Unfolding],
    groupings: Sequence[Grouping],
    counts: Sequence[int | None],
) -> Outcome:
    tensor = prepared.observed
    modes, embeddings = [], []
    warnings: list[ResultWarning] = []
    for axis, (matrix, grouping, count) in enumerate(zip(matrices, groupings, counts, strict=True)):
        embeddings.append(_embedding(grouping.points, matrix.slices, tensor.shape[axis]))
        modes.append(_mode(tensor, axis, matrix.slices, grouping, count, embeddings[axis]))
        warnings += _mode_warnings(modes[axis], len(matrix.slices), grouping, count)
    if not any(
        mode.clusters or each.structured for mode, each in zip(modes, groupings, strict=True)
    ):
        message = 'No axis has groups. If only a few slices may differ, try method="refined".'
        warnings.insert(0, ResultWarning(code="no_signal", message=message))
    notes = [*prepared.notes, *_notes(prepared, modes, groupings, counts)]
    return Outcome(modes, embeddings, _triclusters(prepared, modes), warnings, notes)


def _mode(
    tensor: Tensor,
    axis: int,
    slices: Indices,
    grouping: Grouping,
    count: int | None,
    embedding: Floats,
) -> Mode:
    cuts = [
        [slices[group] for group in _groups(grouping.points, labels, keep_lone=count is not None)]
        for labels in grouping.levels
    ] or [[]]
    diagnostics = Diagnostics(marginals=embedding @ embedding.sum(axis=0))
    mode = build_mode(tensor, axis, cuts[0], embedding, diagnostics, signed=True)
    # Of two levels with as many groups, the earlier one stays.
    by_count = {
        len(groups): groups for groups in cuts[::-1] if groups is cuts[0] or len(groups) > 1
    }
    levels = [
        Level(n_clusters=number, labels=labels_of(by_count[number], tensor.shape[axis]))
        for number in sorted(by_count)
    ]
    return mode.model_copy(update={"levels": levels})


def _groups(points: Floats, labels: Indices, *, keep_lone: bool) -> list[Indices]:
    """Those first that hold the most signal. Unless told the count, a lone slice is no group."""
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def strength(group: Indices) -> tuple[float, int]:
        energy = float(np.square(points[group].sum(axis=0)).sum()) / len(group)
        return -float(f"{energy:.6g}"), int(group[0])

    return sorted((group for group in groups if keep_lone or len(group) > 1), key=strength)


def _embedding(points: Floats, slices: Indices, length: int) -> Floats:
    """Unit rows whose products fall with the distance between the points; 0 for empty slices.

    Plain cosines would show groups that differ only in level as one; the added coordinate parts
    them.
    """
    embedding = np.zeros((length, points.shape[1] + 1))
    if points.any():
        spread = np.full(len(points), np.sqrt(energies(points).mean()))
        embedding[slices] = unit_rows(np.column_stack([points, spread / 2]))
    return embedding


def _triclusters(prepared: Prepared, modes: Sequence[Mode]) -> list[Tricluster]:
    prepared.observed.progress.begin("significance", 0.6, passes=3)
    if not any(mode.clusters for mode in modes):
        return []
    # An axis without groups takes part as a whole.
    sides = [
        [np.array(group.indices) for group in mode.clusters] or [np.arange(len(mode.labels))]
        for mode in modes
    ]
    return Evidence(prepared.observed, prepared.values).match(sides)


def _mode_warnings(
    mode: Mode, compared: int, grouping: Grouping, count: int | None
) -> Iterator[ResultWarning]:
    axis, found = mode.axis, len(mode.clusters)
    if not found:
        yield ResultWarning(
            code="no_groups",
            message=f"Axis {axis}: the slices do not fall into separate groups. To cut them into "
            "a number of your choice, set n_clusters.",
        )
    elif count is not None and found < count:
        yield ResultWarning(
            code="fewer_groups",
            message=f"Axis {axis}: only {found} of the {count} groups asked for differ.",
        )
    elif grouping.weak:
        yield ResultWarning(
            code="weak_groups",
            message=f"Axis {axis}: the groups overlap, so their number and borders are uncertain. "
            "Look at their stability and at the other levels before relying on them.",
        )
    if empty := len(mode.labels) - compared:
        yield ResultWarning(
            code="empty_slices",
            message=f"Axis {axis}: {empty:,} of {len(mode.labels):,} slices are all 0 or lack too "
            "many cells, and are in no cluster.",
        )


def _notes(
    prepared: Prepared,
    modes: Sequence[Mode],
    groupings: Sequence[Grouping],
    counts: Sequence[int | None],
) -> Iterator[str]:
    if not any(mode.clusters for mode in modes):
        return
    if prepared.auto_standardize:
        yield (
            "While an axis was grouped, the slices of the other two were given equal weight, "
            "whatever their units. Set standardize=none to weigh them by their spread."
        )
    if prepared.auto_transform and any(grouping.by_views for grouping in groupings):
        smooth = {
            other_axes(axis)[grouping.series]
            for axis, grouping in enumerate(groupings)
            if grouping.series is not None
        }
        titles = " and ".join(map(prepared.axis_title, sorted(smooth)))
        shifts = f", and with allowance for shifts along {titles}" if smooth else ""
        yield (
            f"Slices were also compared by their ranks and square roots, which tame skewed "
            f"values{shifts}. Set transform=none to compare the values alone."
        )
    for mode, grouping, count in zip(modes, groupings, counts, strict=True):
        others = [
            str(each.n_clusters) for each in mode.levels if each.n_clusters != len(mode.clusters)
        ]
        if count is None and grouping.by_views and others:
            yield (
                f"For {prepared.axis_title(mode.axis)}, {len(mode.clusters)} groups were chosen "
                f"over {', '.join(others)}, which are in levels. Set n_clusters for another number."
            )
