"""`method="auto"`: the groups, and the blocks that stand out from what the groups explain.

1. `refined` looks for blocks. If there are a few, and no groups outside them, they are the answer.
2. `partition` finds the groups.
3. The blocks that the groups do not explain are kept, and `refined` searches the residuals.
4. With neither groups nor blocks, `coherent` has a brief try.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._coherent.method import run_coherent
from msc_dbscan._describe.description import describe, redescribe
from msc_dbscan._engine.indexing import Indices, thinned
from msc_dbscan._engine.tensor import LocalTensor
from msc_dbscan._evidence.blocks import MOST_BLOCKS, Mask, mask_of
from msc_dbscan._evidence.events.dependence import are_independent
from msc_dbscan._evidence.outcome import Outcome
from msc_dbscan._evidence.survey import Survey, survey
from msc_dbscan._parameters import Parameters
from msc_dbscan._partition.method import Examiner, find_groups
from msc_dbscan._partition.report import Grouping, report
from msc_dbscan._partition.residuals import classes_of, explained_share, standardised_residuals
from msc_dbscan._partition.slices import compared_slices
from msc_dbscan._prepare.prepared import Prepared
from msc_dbscan._present.text import listed
from msc_dbscan._records import Tricluster
from msc_dbscan._refined.method import run_refined

# Blocks that hold more of the cells than this are no exception to the rest.
_FEW_CELLS = 0.05
# Just under the eighth that two equal groups on each axis give to each combination.
_NARROW_CELLS = 0.12
# A block says nothing new if the groups hold this share of it.
_EXPLAINED = 0.75
# A block with mixed signs and less of the variation is one of the many faint terms of real data.
_WEIGHTY = 0.01
# Beyond this many cells, a search through what the groups explain takes far longer than they did.
_LARGE, _PART_CELLS = 1 << 23, 1 << 17


def run_auto(prepared: Prepared) -> Outcome:
    seen = survey(prepared.values, prepared.description)
    # The residuals of events, or of a sparse tensor, would fill every cell.
    is_dense = not (seen.events or prepared.values.is_sparse)
    is_large, examiner = prepared.values.size > _LARGE, Examiner(prepared)
    if is_dense and is_large and _is_all_groups(prepared):
        groups = replace(report(prepared, find_groups(examiner)), method="partition")
        if any(mode.clusters for mode in groups.modes):
            return _with_finding(groups, prepared, searched=False)

    found = replace(run_refined(prepared, seen), method="refined")
    if not _are_whole_answer(found.triclusters, examiner, seen):
        found = _with_groups(found, prepared, examiner, residuals=is_dense and not is_large)
    return _with_finding(found, prepared)


def _are_whole_answer(blocks: Sequence[Tricluster], examiner: Examiner, seen: Survey) -> bool:
    """Whether they are few, and the slices outside them have no groups.

    That some slices have more events than others makes no groups.
    """
    prepared = examiner.prepared
    if prepared.parameters.n_clusters is not None or not _are_exceptions(blocks, prepared):
        return False
    outside = _slices_outside(blocks, prepared)
    if seen.events and are_independent(seen.events, outside):
        return True
    return not any(axis.has_groups for axis in examiner.examine(outside))


def _with_groups(
    blocks: Outcome, prepared: Prepared, examiner: Examiner, *, residuals: bool
) -> Outcome:
    """Steps 2 to 4. `residuals` says whether those may be searched."""
    groupings, hidden = find_groups(examiner), list[Tricluster]()
    if is_exact := any(each.is_exact for each in groupings):
        # The residuals of other groups are mostly the finer groups within them.
        classes = [classes_of(each, join_strays=True) for each in groupings]
        hidden = [each for each in blocks.triclusters if _stands_out(each, classes, prepared)]
        hidden += _in_residuals(classes, hidden, prepared) if residuals else []
        hidden = [each for each in hidden if _is_inner(each, prepared)]
    if any(_splits_groups(block, groupings) for block in hidden):
        groupings = find_groups(Examiner(_without(hidden, prepared)))
    groups = replace(report(prepared, groupings), method="partition")
    if not any(mode.clusters for mode in groups.modes):
        if not blocks.triclusters:
            # Clients of 0.2.0 refuse any other method, and each tricluster names its own.
            blocks = replace(run_coherent(prepared, brief=True), method="refined")
        return blocks if blocks.triclusters else groups
    if blocks.is_sum_of_terms and not is_exact:
        # The terms overlap, and the groups only say which slices have which.
        return replace(groups, triclusters=blocks.triclusters)

    classes = list(map(classes_of, groupings))
    kept = [each for each in blocks.triclusters if _stands_out(each, classes, prepared)]
    found = [*groups.triclusters, *kept, *(each for each in hidden if each not in kept)]
    return replace(groups, triclusters=sorted(found, key=lambda block: -block.strength))


def _is_all_groups(prepared: Prepared) -> bool:
    """Whether a large tensor has so much structure that a search for blocks would only retrace it.

    An even part of it tells: it has groups, and wide blocks or a dense background.
    """
    tensor = prepared.values
    (cells,) = tensor.blocks([thinned(compared_slices(prepared), _PART_CELLS)])
    if np.isnan(cells).all():
        return False
    values = LocalTensor(cells, tensor.threads)
    description = describe(values, Parameters(missing="impute"))
    parameters = prepared.parameters.model_copy(update={"n_clusters": None})
    part = replace(
        prepared, observed=values, values=values, description=description, parameters=parameters
    )
    blocks = run_refined(part)
    is_wide = bool(blocks.triclusters) and not _are_few(blocks.triclusters, part)
    is_dense = any(each.code == "dense_structure" for each in blocks.warnings)
    return (is_wide or is_dense) and any(
        axis.has_groups for axis in Examiner(part).examine(compared_slices(part))
    )


def _stands_out(block: Tricluster, classes: Sequence[Indices], prepared: Prepared) -> bool:
    """Whether it is small, is not the groups' doing, and is high, low or weighty."""
    if not _are_few([block], prepared) or explained_share(block, classes) >= _EXPLAINED:
        return False
    loadings = list(map(np.array, block.loadings or ()))
    if all(abs(each.sum()) >= np.abs(each).sum() / 2 for each in loadings):
        return True
    scaled = prepared.on_one_scale()
    (cells,) = scaled.values.blocks([list(map(np.array, block.indices))])
    cells, sample = (each / scaled.largest for each in (cells, scaled.values.sample()))
    norm = np.einsum("ijk,i,j,k->", np.nan_to_num(cells - np.nanmean(sample)), *loadings)
    return bool(norm**2 >= _WEIGHTY * np.nanvar(sample) * scaled.values.size)


def _splits_groups(block: Tricluster, groupings: Sequence[Grouping]) -> bool:
    """Whether some exact group, or lone slice, is wholly of its slices."""
    return any(
        len(np.setdiff1d(each.levels[0], np.delete(each.levels[0], members)))
        for each, members in zip(groupings, block.indices, strict=True)
        if each.is_exact
    )


def _are_few(blocks: Sequence[Tricluster], prepared: Prepared) -> bool:
    covered = sum(prod(map(len, block.indices)) for block in blocks)
    return 0 < covered <= _FEW_CELLS * prepared.values.size


def _are_exceptions(blocks: Sequence[Tricluster], prepared: Prepared) -> bool:
    """Whether they hold few cells, or somewhat more but no majority of any axis."""
    shares = np.array([list(map(len, block.indices)) for block in blocks] or [[0, 0, 0]])
    shares = shares / prepared.values.shape
    is_narrow = 0 < shares.prod(axis=-1).sum() < _NARROW_CELLS and shares.max() <= 1 / 2
    return bool(is_narrow) or _are_few(blocks, prepared)


def _is_inner(block: Tricluster, prepared: Prepared) -> bool:
    """Whether it is small, and leaves most cells of each of its slices to tell their groups by."""
    shares = np.sort(np.divide(list(map(len, block.indices)), prepared.values.shape))
    return _are_few([block], prepared) and bool(shares[1] * shares[2] <= 1 / 3)


def _slices_outside(blocks: Sequence[Tricluster], prepared: Prepared) -> list[Indices]:
    """A large sub-cube that meets no block, for the price of each one's slices on one axis."""
    slices = compared_slices(prepared)
    for block in blocks:
        rests = list(map(np.setdiff1d, slices, block.indices))
        axis = int(np.argmax([len(rests[at]) / max(len(slices[at]), 1) for at in range(3)]))
        slices[axis] = rests[axis]
    return slices


@dataclass(frozen=True)
class _Masked:
    mask: Mask

    def __call__(self, values: NDArray[Any], indices: tuple[Indices, ...]) -> NDArray[Any]:
        first, second, third = (bits[at] for bits, at in zip(self.mask, indices, strict=True))
        return np.where(first & second & third, np.nan, values)


def _without(blocks: Sequence[Tricluster], prepared: Prepared) -> Prepared:
    """With the cells of the blocks missing."""
    if not blocks:
        return prepared
    cubes = [list(map(np.array, block.indices)) for block in blocks[:MOST_BLOCKS]]
    values = prepared.values.cellwise(_Masked(mask_of(cubes, prepared.values.shape)))
    return replace(prepared, values=values, description=redescribe(values, prepared.description))


def _in_residuals(
    classes: Sequence[Indices], known: Sequence[Tricluster], prepared: Prepared
) -> list[Tricluster]:
    """The blocks that the groups hid."""
    rest = _without(known, prepared).on_one_scale()
    level = rest.description.level if rest.units_axis is None else 0.0
    values = standardised_residuals(rest.values, classes, level, rest.largest or 1.0)
    if values is None:
        return []
    description = redescribe(values, rest.description)
    residuals = replace(rest, values=values, largest=description.largest, description=description)
    return run_refined(residuals).triclusters


def _with_finding(outcome: Outcome, prepared: Prepared, *, searched: bool = True) -> Outcome:
    """With the method whose clusters the modes hold, and a first note on what was found."""
    count = sum(block.method != "partition" for block in outcome.triclusters)
    blocks = {0: "No block stands", 1: "One block stands"}.get(count, f"{count} blocks stand")
    # Without their numbers, which `at_level` changes.
    groups = [prepared.axis_title(mode.axis) for mode in outcome.modes if mode.clusters]
    if not groups:
        finding = "Neither groups nor blocks were found."
    elif outcome.method == "refined":
        finding = f"{blocks} out, and the other cells show no groups beyond their background."
    else:
        beside = f"{blocks} out as well." if count else "No further block stands out."
        if not searched:
            remedy = "method=refined" + " with missing=impute" * bool(prepared.description.missing)
            beside = f"So large a tensor is not searched for blocks too; for those, set {remedy}."
        finding = f"The slices fall into groups along {listed(groups)}. {beside}"
    # It advises `partition`, which has had its turn.
    warnings = [each for each in outcome.warnings if each.code != "dense_structure"]
    method = outcome.triclusters[0].method if outcome.method == "refined" else outcome.method
    notes = [f"{finding} The method is {method}.", *outcome.notes]
    return replace(outcome, notes=notes, warnings=warnings)
