"""`explain`: one pass for the profiles, then one read of the few cells that need a closer look."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from msc_dbscan._engine.similarity import mean_similarity
from msc_dbscan._engine.tensor import Floats, Indices, Tensor
from msc_dbscan._explain import loadings
from msc_dbscan._explain.coordinates import principal_coordinates
from msc_dbscan._explain.moments import Tables, tabulate
from msc_dbscan._explain.profiles import Focus, profiles_of
from msc_dbscan._explain.sureness import sureness
from msc_dbscan._result import Cluster, Level, Mode, Result, Tricluster

# The profiles of one level share this many points, so that a result's size stays linear.
_POINTS_OF_OWN_LEVEL = 4096
_POINTS_OF_OTHER_LEVELS = 1024
_POINTS = (16, 256)
# Clusters by slices of the other axes. Beyond it, a level's weakest clusters get no profile.
_TABLE_CELLS = 1 << 21
# What the loadings of all the triclusters may read, and those of one.
_LOADING_CELLS = (1 << 22, 1 << 17)


@dataclass
class _Draft:
    """A cluster of some level, and what has been found out about it."""

    cluster: Cluster
    points: int
    """The length of its profiles; 0 if it gets none."""
    found: dict[str, Any] = field(default_factory=dict)


def explain(result: Result, observed: Tensor) -> Result:
    """The result with its profiles, summaries, confidence, stability and loadings.

    `observed` is the tensor as it was given. What the method has filled in is kept.
    """
    levels = [_levels_of(result, mode, observed) for mode in result.modes]
    drafts = [
        [list(_drafts(level, observed.shape, is_own=level is axis[0])) for level in axis]
        for axis in levels
    ]
    profiled = [[draft for level in axis for draft in level if draft.points] for axis in drafts]
    triclusters, smooth = result.triclusters, [False] * 3
    if any(profiled) or triclusters:
        groups = [[np.array(draft.cluster.indices) for draft in axis] for axis in profiled]
        tables = tabulate(observed, groups, result)
        foci = list(_add_profiles(profiled, groups, tables))
        triclusters = _look_closer(observed, tables, foci, triclusters)
        smooth = tables.smooth
    modes = tuple(map(_assemble, result.modes, levels, drafts, smooth))
    explained = result.model_copy(update={"modes": modes, "triclusters": triclusters})
    # Naming words the summaries.
    return explained.with_names([mode.name for mode in modes])


def _levels_of(result: Result, mode: Mode, tensor: Tensor) -> list[Mode]:
    """The mode under each of its groupings, its own first, with their confidence and stability."""
    levels = [mode]
    for level in mode.levels:
        if not _is_own(level, mode):
            clusters = list(_clusters_of(result, mode.axis, level.labels, tensor))
            changes = {"labels": level.labels, "clusters": clusters, "confidence": level.confidence}
            levels.append(mode.model_copy(update=changes))
    points = np.zeros((len(mode.labels), 0))
    if any(level.clusters for level in levels):
        points = principal_coordinates(result, mode.axis)
    return [_with_sureness(level, points) for level in levels]


def _is_own(level: Level, mode: Mode) -> bool:
    return np.array_equal(level.labels, mode.labels)


def _clusters_of(result: Result, axis: int, labels: Indices, tensor: Tensor) -> Iterator[Cluster]:
    assert result.embeddings is not None
    signed = result.method_used == "partition"
    for label in range(labels.max() + 1):
        members = np.flatnonzero(labels == label)
        similarity = mean_similarity(result.embeddings[axis][members], tensor, signed=signed)
        yield Cluster(indices=members.tolist(), mean_similarity=similarity)


def _with_sureness(mode: Mode, points: Floats) -> Mode:
    confidence, stabilities = sureness(points, mode.labels)
    clusters = [
        group if group.stability is not None else group.model_copy(update={"stability": stability})
        for group, stability in zip(mode.clusters, stabilities.tolist(), strict=True)
    ]
    confidence = confidence if mode.confidence is None else mode.confidence
    return mode.model_copy(update={"clusters": clusters, "confidence": confidence})


def _drafts(level: Mode, shape: tuple[int, int, int], *, is_own: bool) -> Iterator[_Draft]:
    most = max(8, _TABLE_CELLS // (sum(shape) - shape[level.axis]))
    shared = _POINTS_OF_OWN_LEVEL if is_own else _POINTS_OF_OTHER_LEVELS
    points = int(np.clip(shared // max(len(level.clusters), 1), *_POINTS))
    for number, group in enumerate(level.clusters):
        yield _Draft(group, points if number < most else 0)


def _add_profiles(
    drafts: Sequence[Sequence[_Draft]], groups: Sequence[Sequence[Indices]], tables: Tables
) -> Iterator[tuple[_Draft, Focus]]:
    """Give each draft its profile, and yield those that want a focus too."""
    for axis in range(3):
        for row, (draft, members) in enumerate(zip(drafts[axis], groups[axis], strict=True)):
            draft.found["profile"] = profiles_of(tables, axis, row, draft.points)
            if focus := Focus.wanted(tables, axis, members, draft.found["profile"]):
                yield draft, focus


def _look_closer(
    tensor: Tensor,
    tables: Tables,
    foci: Sequence[tuple[_Draft, Focus]],
    triclusters: Sequence[Tricluster],
) -> list[Tricluster]:
    """Fill in the foci, and return the triclusters with their loadings: one read serves both."""
    if not foci and all(block.loadings for block in triclusters):
        return list(triclusters)
    background = loadings.Background(tables)
    cells = min(_LOADING_CELLS[0] // max(len(triclusters), 1), _LOADING_CELLS[1])
    parts = [
        loadings.selections(list(map(np.array, block.indices)), background, cells)
        if block.loadings is None
        else []
        for block in triclusters
    ]
    wanted = [*(focus.selection for _, focus in foci), *(each for part in parts for each in part)]
    read = iter(tensor.blocks(wanted))
    for draft, focus in foci:
        draft.found["focus"] = focus.profile(next(read), tables)
    weighted = []
    for block, part in zip(triclusters, parts, strict=True):
        if part:
            factors = loadings.loadings(part, list(islice(read, len(part))), background)
            weights = tuple(factor.round(6).tolist() for factor in factors)
            block = block.model_copy(update={"loadings": weights})
        weighted.append(block)
    return weighted


def _assemble(
    mode: Mode, levels: Sequence[Mode], drafts: Sequence[Sequence[_Draft]], smooth: bool
) -> Mode:
    own, *others = (
        {
            "clusters": [draft.cluster.model_copy(update=draft.found) for draft in clusters],
            "confidence": level.confidence,
        }
        for level, clusters in zip(levels, drafts, strict=True)
    )
    filled = [
        level if _is_own(level, mode) else level.model_copy(update=others.pop(0))
        for level in mode.levels
    ]
    return mode.model_copy(update={**own, "levels": filled, "ordered": smooth})
