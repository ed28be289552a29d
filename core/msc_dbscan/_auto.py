"""`method="auto"`: a few blocks, groups, or nothing?

Blocks are the answer if there are few and they leave no groups behind. A probe of bounded size
foretells that, so that a large tensor seldom meets both methods.
"""

from dataclasses import replace
from math import prod

import numpy as np

from msc_dbscan._engine.tensor import Floats, LocalTensor, Tensor, other_axes
from msc_dbscan._engine.tiles import AXES
from msc_dbscan._evidence.blocks import thinned
from msc_dbscan._evidence.outcome import Outcome
from msc_dbscan._parameters import MethodUsed
from msc_dbscan._partition.chance import has_groups_beyond, has_heavy_tails
from msc_dbscan._partition.denoise import of_whole_slices
from msc_dbscan._partition.exact import exact_groups
from msc_dbscan._partition.method import drawn_from, run_partition
from msc_dbscan._partition.unfoldings import MOST_CELLS, Unfolding, balance, filled_share, is_small
from msc_dbscan._prepare.prepared import Prepared
from msc_dbscan._refined.method import run_refined

# Cells that are not 0: enough for each axis to show its groups, and clustered in a moment.
_PROBE_CELLS = 1 << 17
_EMPTIEST_PROBE = _PROBE_CELLS // 16
# Blocks that hold more of the cells than this are no exception to the rest, but groups.
_FEW_CELLS = 0.05
# The components that baselines, a season and a trend or two take up.
_BACKGROUND_RANK = 4
# The residuals of a slice with fewer counts above 0 are mostly the model's own shape.
_LEAST_EVENTS = 10

_REASONS = {
    "count": "the number of groups was given",
    "groups": "the slices fall into groups that a few blocks do not account for",
    "blocks": "a few blocks stand out, and the other cells hold no groups",
    "nothing": "neither groups nor blocks that stand out were found",
}


def run_auto(prepared: Prepared) -> Outcome:
    if prepared.parameters.n_clusters is not None:
        return _chosen(run_partition(prepared), "count")
    prepared.values.progress.begin("choosing", 0.1)
    blocks = groups = None
    if (cells := _probe(prepared.values)) is not None:
        is_whole = cells.shape == prepared.values.shape
        in_probe = run_refined(prepared if is_whole else _in_memory(cells, prepared))
        blocks = in_probe if is_whole else None
        groups = run_partition(prepared) if _foretells_groups(cells, in_probe, prepared) else None
    if groups is None or not _has_clusters(groups):
        blocks = blocks or run_refined(prepared)
        if _are_few(blocks):
            return _chosen(blocks, "blocks")
        groups = groups or run_partition(prepared)
        if not _has_clusters(groups):
            return _chosen(blocks, "blocks") if blocks.triclusters else _chosen(groups, "nothing")
    return _chosen(groups, "groups")


def _foretells_groups(cells: Floats, blocks: Outcome, prepared: Prepared) -> bool:
    """Whether the probe has wide blocks, or else groups beside the few blocks that it has."""
    if blocks.triclusters and not _are_few(blocks):
        return True
    rest = cells.copy()
    for block in blocks.triclusters:
        rest[np.ix_(*block.indices)] = np.nan
    # Exact groups on one axis may be a background's doing, such as a season that only some have.
    if sum(map(_has_exact_groups, _unfoldings(rest, prepared))) > bool(blocks.triclusters):
        return True
    rest, ranks = (
        (_less_totals(rest), (0, _BACKGROUND_RANK))
        if _are_counts(rest)
        else (rest, (_BACKGROUND_RANK,))
    )
    return any(
        has_groups_beyond(each, rank) for each in _unfoldings(rest, prepared) for rank in ranks
    )


def _probe(tensor: Tensor) -> Floats | None:
    """An even part of the tensor, unless that would be too empty to tell anything."""
    filled = filled_share(tensor)
    if not is_small(tensor) and filled * MOST_CELLS < _EMPTIEST_PROBE:
        return None
    room = min(int(_PROBE_CELLS / filled), MOST_CELLS)
    return tensor.blocks([thinned(list(map(np.arange, tensor.shape)), room)])[0]


def _in_memory(cells: Floats, like: Prepared) -> Prepared:
    """Its passes are too short to count as progress."""
    tensor = LocalTensor(cells, like.values.threads)
    census = replace(like.census, missing=int(np.isnan(cells).sum()))
    largest = float(np.nanmax(np.abs(cells), initial=0.0))
    return replace(like, observed=tensor, values=tensor, largest=largest, census=census)


def _unfoldings(cells: Floats, like: Prepared) -> list[Unfolding]:
    probe = _in_memory(cells, like)
    return balance(probe, probe.on_one_scale())


def _are_few(blocks: Outcome) -> bool:
    covered = sum(prod(map(len, block.indices)) for block in blocks.triclusters)
    return 0 < covered <= _FEW_CELLS * prod(len(mode.labels) for mode in blocks.modes)


def _are_counts(cells: Floats) -> bool:
    known = cells[~np.isnan(cells)]
    return bool(known.any() and known.min() >= 0 and known.max() < 2**53 and not np.any(known % 1))


def _less_totals(counts: Floats) -> Floats:
    """Pearson's residuals of the busy slices: that some are busier than others makes no groups."""
    events = [np.sum(counts > 0, axis=other_axes(axis)) for axis in AXES]
    busy = [np.flatnonzero(each >= min(_LEAST_EVENTS, each.max())) for each in events]
    known = np.ma.masked_invalid(counts[np.ix_(*busy)])
    means = (known.mean(other_axes(axis), keepdims=True) for axis in AXES)
    expected = prod(means, start=np.ma.ones(1)) / known.mean() ** 2
    return np.asarray(((known - expected) / np.ma.sqrt(expected)).filled(0.0))


def _has_exact_groups(unfolding: Unfolding) -> bool:
    denoised = of_whole_slices(unfolding, np.ones(len(unfolding.slices)))
    return (
        not has_heavy_tails(unfolding)
        and exact_groups(denoised.of(drawn_from(unfolding))) is not None
    )


def _has_clusters(outcome: Outcome) -> bool:
    return any(mode.clusters for mode in outcome.modes)


def _chosen(outcome: Outcome, reason: str) -> Outcome:
    method: MethodUsed = "refined" if reason == "blocks" else "partition"
    other = "partition" if reason == "blocks" else "refined"
    note = f"The method is {method}, since {_REASONS[reason]}."
    if reason in ("groups", "blocks"):
        note += f" Set method={other} for the other kind of answer."
    return replace(outcome, method=method, notes=[note, *outcome.notes])
