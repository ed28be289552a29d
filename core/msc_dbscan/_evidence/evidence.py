"""What a method may ask about the clusters that it found.

Events are tested whole. Measurements are tested on a bounded part, the probe, which can only raise
a p-value. Each slice's baseline and spread are taken out first, but no dense term.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from math import prod, sqrt

import numpy as np

from msc_dbscan._describe.description import Description, describe
from msc_dbscan._engine.algebra import project
from msc_dbscan._engine.indexing import Floats, Indices, evenly, indicator, thinned_sides
from msc_dbscan._engine.tensor import LocalTensor, Tensor
from msc_dbscan._evidence.block_search import Effort, search
from msc_dbscan._evidence.blocks import (
    LEAST_MARGIN,
    MOST_BLOCKS,
    Block,
    Tested,
    factors_of,
    significant,
)
from msc_dbscan._evidence.events.presence import Presence
from msc_dbscan._evidence.measurements.scores import Scores
from msc_dbscan._evidence.measurements.working_copy import FITTED_CELLS, Measurements
from msc_dbscan._evidence.survey import Survey, survey
from msc_dbscan._evidence.triclusters import triclusters_of
from msc_dbscan._parameters import Parameters
from msc_dbscan._records import Tricluster

Groups = Sequence[Sequence[Indices]]

_PROBE_CELLS = 1 << 16
# Many or large clusters need more room, or too few cells of each would be seen.
_LARGEST_PROBE = FITTED_CELLS
_STEPS = 3
_EFFORT = Effort(starts=4, shrinkage=(0.3,), sweeps=2)


class Evidence:
    """Tests on `values`, which may lack cells, with means in the units of `observed`.

    `ranked` lists each axis's slices, the most promising first.
    """

    def __init__(
        self,
        observed: Tensor,
        values: Tensor,
        ranked: Sequence[Indices] | None = None,
        description: Description | None = None,
    ) -> None:
        self._observed, self._values, self._ranked = observed, values, ranked
        self._seen = survey(values, description or describe(values, Parameters(missing="impute")))
        self._live = self._seen.live
        self._probes: list[_Probe] = []
        self._outside: list[list[Indices]] = []
        self._may_be_dense = False

    def match(self, clusters: Groups, method: str | None = None) -> list[Tricluster]:
        """The significant combinations of one cluster from each mode, strongest first."""
        members = [_union(groups, live) for groups, live in zip(clusters, self._live, strict=True)]
        if not all(map(len, members)):
            return []
        # Clusters that leave slices out have a background to be measured against.
        has_rest = prod(map(len, members)) < 0.8 * prod(map(len, self._live))
        if self._seen.events:
            tested = self._match_events(clusters, [members] * has_rest)
        else:
            tested = self._probe(members).match(clusters, [members] * has_rest)
        tested = [each for each in tested if each.margin >= LEAST_MARGIN]
        tested.sort(key=lambda each: -each.fit.strength)
        return triclusters_of(self._observed, tested, method)

    def _presence(self, outside: Sequence[Sequence[Indices]] = ()) -> Presence:
        assert self._seen.events
        return Presence(self._seen.events, outside, by_degree=not self._seen.is_noiseless)

    def _match_events(self, clusters: Groups, outside: Sequence[list[Indices]]) -> list[Tested]:
        field, axes = self._presence(), zip(clusters, self._live, strict=True)
        groups = [[np.intersect1d(each, live) for each in mode] for mode, live in axes]
        chosen = _most_energetic(field.tensor, _indicators(groups, field.tensor.shape))
        chosen = [each for each in chosen if all(map(len, _pick(groups, each)))]
        findings = field.judge([Block.plain(_pick(groups, each)) for each in chosen])
        passed = [at for at, finding in enumerate(findings) if finding.margin >= LEAST_MARGIN]
        cubes = [_pick(clusters, chosen[at]) for at in passed]
        fits = (self._presence(outside) if outside else field).fits(cubes) if cubes else []
        return list(map(Tested, cubes, (findings[at].margin for at in passed), fits))

    def has_signal(self, outside: Sequence[Sequence[Sequence[int] | Indices]] = ()) -> bool:
        """Whether the cells outside some sub-cubes hold a significant block, or a dense term."""
        self._outside = [[np.asarray(members) for members in indices] for indices in outside]
        if self._seen.events:
            return bool(significant(search(self._presence(self._outside), _EFFORT)))
        scores = self._probe(self._promising(self._outside)).outside(self._outside)
        self._may_be_dense = bool(scores and scores.spectrum.terms.is_dense)
        return self._may_be_dense or bool(scores and significant(search(scores, _EFFORT)))

    def is_dense(self) -> bool:
        """Whether nearly every slice carries structure, outside what `has_signal` last left out."""
        if not self._may_be_dense:
            return False
        # The promising slices may all lie in a block, so an even draw must confirm it.
        scores = self._probe([live[:0] for live in self._live]).outside(self._outside)
        return bool(scores and scores.spectrum.terms.is_dense)

    def _promising(self, cubes: Sequence[Sequence[Indices]]) -> list[Indices]:
        """The most promising slices that the sub-cubes have not singled out already."""
        promising = []
        for axis, (live, side) in enumerate(zip(self._live, self._sides, strict=True)):
            ranked = self._ranked[axis] if self._ranked else live[:0]
            wanted = np.zeros(self._values.shape[axis], bool)
            wanted[live] = True
            for indices in cubes:
                wanted[indices[axis]] &= len(indices[axis]) == len(wanted)
            promising.append(np.sort(ranked[wanted[ranked]][: 2 * side // 5]))
        return promising

    @cached_property
    def _sides(self) -> list[int]:
        return thinned_sides(list(map(len, self._live)), _PROBE_CELLS)

    def _probe(self, wanted: Sequence[Indices]) -> "_Probe":
        """On each axis, the `wanted` slices and an even draw of the others."""
        axes = zip(wanted, self._live, self._sides, strict=True)
        sides = [min(max(3 * len(slices) // 2, side), len(live)) for slices, live, side in axes]
        selection = []
        for slices, live, side in zip(
            wanted, self._live, thinned_sides(sides, _LARGEST_PROBE), strict=True
        ):
            if side < len(live):
                others = np.delete(live, live.searchsorted(slices))
                slices = evenly(slices, max(2 * side // 3, side * len(slices) // len(live)))
                live = np.sort(np.append(slices, evenly(others, side - len(slices))))
            selection.append(live)
        for probe in self._probes:
            if all(map(np.array_equal, probe.selection, selection)):
                return probe
        self._probes.append(_Probe(self._values, selection, self._seen))
        return self._probes[-1]


class _Probe:
    """The measurements of a sub-cube that is small enough to hold in memory."""

    def __init__(self, values: Tensor, selection: list[Indices], seen: Survey) -> None:
        self.selection = selection
        self._cells: Measurements | None = None
        self._last: tuple[object, Scores] | None = None
        if all(map(len, selection)):
            part = LocalTensor(seen.without_diagonal(values).blocks([selection])[0])
            self._places = [np.full(length, -1) for length in values.shape]
            for places, chosen in zip(self._places, selection, strict=True):
                places[chosen] = np.arange(len(chosen))
            self._cells = Measurements(
                part, list(map(np.arange, part.shape)), seen, has_background=not seen.is_noiseless
            )

    def outside(self, cubes: Sequence[Sequence[Indices]]) -> Scores | None:
        if self._cells is None:
            return None
        inside = [[self._within(axis, each) for axis, each in enumerate(cube)] for cube in cubes]
        key = [[members.tolist() for members in cube] for cube in inside]
        if self._last is None or self._last[0] != key:
            self._last = key, self._cells.refit(inside, _STEPS)
        return self._last[1]

    def match(self, clusters: Groups, outside: Sequence[list[Indices]]) -> list[Tested]:
        noise = self.outside(outside)
        if self._cells is None or noise is None:
            return []
        scores = self._cells.all_scores(noise) if outside else noise
        groups = [[self._within(axis, each) for each in mode] for axis, mode in enumerate(clusters)]
        indicators = _indicators(groups, scores.tensor.shape)
        chosen = _most_energetic(scores.tensor.decoded(_excess_energy), indicators)
        chosen = [each for each in chosen if all(map(len, _pick(groups, each)))]
        cubes = [_pick(groups, positions) for positions in chosen]
        fits = self._cells.fits(cubes, noise)
        # Fitted signs gain a little from noise, and cost a bit each: try without them too.
        signed = [
            Block(cube, [np.copysign(1.0, loadings) for loadings in fit.loadings])
            for cube, fit in zip(cubes, fits, strict=True)
        ]
        blocks = [*signed, *map(Block.plain, cubes)]
        if not blocks:
            return []
        factors = factors_of(blocks, scores.tensor.shape)
        variances = scores.spectrum.noise_beyond(indicators).inflation(factors)
        if outside:
            # A level that was measured on other cells adds its own error.
            balances = np.prod([factor.sum(axis=0) for factor in factors], axis=0)
            variances *= 1 + scores.share * np.square(balances) / max(noise.count, 1)
        findings = scores.judge(blocks, variances)
        margins = np.reshape([finding.margin for finding in findings], (2, -1)).max(axis=0)
        tested = []
        for positions, cube, margin, fit in zip(chosen, cubes, margins, fits, strict=True):
            whole = _pick(clusters, positions)
            growth = sqrt(prod(map(len, whole)) / prod(map(len, cube)))
            tested.append(
                Tested(whole, float(margin), replace(fit, strength=fit.strength * growth))
            )
        return tested

    def _within(self, axis: int, members: Indices) -> Indices:
        """The places in the probe of those members that it holds, and that are live."""
        places = self._places[axis][members]
        return places[places >= 0]


def _union(groups: Sequence[Indices], live: Indices) -> Indices:
    return np.intersect1d(np.concatenate([live[:0], *groups]), live, assume_unique=True)


def _pick(groups: Groups, positions: Sequence[int]) -> list[Indices]:
    return [mode[position] for mode, position in zip(groups, positions, strict=True)]


def _indicators(groups: Groups, shape: Sequence[int]) -> list[Floats]:
    """For each axis, (m, groups) with a unit column on each group."""
    members = map(indicator, groups, shape)
    return [each / np.sqrt(np.maximum(each.sum(axis=0), 1)) for each in members]


def _most_energetic(energy: Tensor, indicators: Sequence[Floats]) -> list[tuple[int, ...]]:
    """All combinations of groups or, of too many, those whose cells add up to the most."""
    counts = [each.shape[1] for each in indicators]
    if prod(counts) <= MOST_BLOCKS:
        return list(product(*map(range, counts)))
    axis = int(np.argmax(counts))
    sums = np.tensordot(indicators[axis], project(energy, axis, indicators), axes=(0, 0))
    best = np.argsort(-np.moveaxis(sums, 0, axis), axis=None, kind="stable")[:MOST_BLOCKS]
    return list(zip(*(at.tolist() for at in np.unravel_index(best, counts)), strict=True))


def _excess_energy(scores: Floats, _spans: object) -> Floats:
    return np.square(scores) - 1
