"""A tensor of events: most cells are 0, and a block is where the others crowd together.

Its background is the slices' degrees. A cell holds an event with chance 1 - exp(-a b c), for one
rate on each of its slices. Nothing here costs more than the entries and the axes' lengths.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from math import prod, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import rel_entr

from msc_dbscan._engine.algebra import contract
from msc_dbscan._engine.sparse.entries import Entries
from msc_dbscan._engine.sparse.tensor import SparseTensor
from msc_dbscan._engine.tensor import Floats, Indices, Spans, Tensor, as_floats, other_axes
from msc_dbscan._engine.tiles import AXES, Tile
from msc_dbscan._evidence.blocks import Block, Factors, Finding, Fit, factors_of, mask_of

# Rates are held on a ladder of this many knots an axis, between which chances are interpolated.
_KNOTS = 12
_MOST_SWEEPS = 30
_SEED_POOL = 1 << 16
# No model of degrees is exact, and among millions of events the least misfit is significant. So a
# block has to beat this many times its expected events.
_SLACK = 1.25


@dataclass(frozen=True)
class EventList:
    """The cells that are neither 0 nor missing, in C order."""

    indices: list[Indices]
    magnitudes: Floats
    live: list[Indices]
    presence: Tensor
    by_degree: bool
    """Whether slices may differ in their rates."""

    @classmethod
    def of(cls, values: Tensor, live: list[Indices], *, by_degree: bool = True) -> "EventList":
        """One read."""
        *indices, numbers = map(
            np.concatenate, zip(*(a for _, a in values.map(_list)), strict=True)
        )
        is_live = mask_of([live], values.shape)
        kept = np.flatnonzero(_masked(is_live, indices) & ~np.isnan(numbers))
        kept = (
            kept[np.lexsort([at[kept] for at in indices[::-1]])] if not values.is_sparse else kept
        )
        indices, ones = [at[kept] for at in indices], np.ones(len(kept))
        presence = SparseTensor(values.shape, indices, ones, values.threads, values.progress)
        magnitudes = np.abs(numbers[kept])
        return cls(indices, magnitudes / magnitudes.max(initial=1e-300), live, presence, by_degree)

    @cached_property
    def fibres(self) -> list[Indices]:
        """For each axis, a number for the fibre along it that each event lies on."""
        numbers = []
        for first, second in map(other_axes, AXES):
            keys = self.indices[first] * self.presence.shape[second] + self.indices[second]
            numbers.append(np.unique(keys, return_inverse=True)[1])
        return numbers


class Events:
    """The events outside some sub-cubes, against the chances that their degrees give."""

    def __init__(self, events: EventList, outside: Sequence[Sequence[Indices]] = ()) -> None:
        self.events, shape = events, events.presence.shape
        mask = mask_of(outside, shape)
        self._kept = ~_masked(mask, events.indices)
        self.presence = events.presence.encoded(_Outside(mask)) if outside else events.presence
        self.degrees: list[Floats] = [
            np.bincount(at, self._kept, length).astype(np.float64)
            for at, length in zip(events.indices, shape, strict=True)
        ]
        self.live, self.lengths = events.live, list(map(len, events.live))
        if not events.by_degree:
            for degrees, live in zip(self.degrees, self.live, strict=True):
                degrees[live] = degrees[live].mean()
        self._ladders, self._chances = _fit_rates(self.degrees, self.live)

    def unmasked(self) -> "Events":
        """All the events, against the same chances."""
        everything = copy(self)
        everything.presence = self.events.presence
        return everything

    def expected(self, axis: int, factors: Sequence[NDArray[Any]]) -> Floats:
        """What `contract` would give on the cells' chances."""
        first, second = (self._ladders[other].T @ factors[other] for other in other_axes(axis))
        on_knots = np.einsum("abr,br->ar", np.moveaxis(self._chances, axis, 0) @ second, first)
        return np.asarray(self._ladders[axis] @ on_knots)

    def starts(self, count: int) -> Factors:
        """The three fibres through each of the events that have the most unexpected company."""
        events, total = self.events, max(self._kept.sum(), 1)
        surprise = np.zeros(len(self._kept))
        for fibres, (first, second) in zip(events.fibres, map(other_axes, AXES), strict=True):
            company = np.bincount(fibres, self._kept)[fibres] - 1
            mean = self.degrees[first][events.indices[first]] / total
            mean *= self.degrees[second][events.indices[second]]
            surprise += np.sqrt(np.maximum(company, 0)) - np.sqrt(mean)
        starts = [np.zeros((length, count), np.float32) for length in self.presence.shape]
        seeds = np.argpartition(np.where(self._kept, -surprise, np.inf), min(total, _SEED_POOL) - 1)
        seeds = seeds[: min(total, _SEED_POOL)]
        points, promise = [at[seeds] for at in events.indices], surprise[seeds]
        for column in range(count):
            seed = seeds[promise.argmax()]
            for axis, fibres in enumerate(events.fibres):
                members = events.indices[axis][(fibres == fibres[seed]) & self._kept]
                starts[axis][members, column] = 1 / sqrt(max(len(members), 1))
            # The next start should lie in another block.
            near = sum(start[at, column] > 0 for start, at in zip(starts, points, strict=True))
            promise -= near**2 * 0.1 * (np.abs(promise) + 1)
        return starts

    def excess(self, axis: int, factors: Sequence[NDArray[Any]]) -> Floats:
        """Events beyond the expected, scaled so that the top slice's z²/2 is its evidence."""
        factors = [np.abs(factor) for factor in factors]
        root = np.prod([factors[other].sum(axis=0) for other in other_axes(axis)], axis=0)
        found = contract(self.presence, axis, factors) * root
        expected = np.maximum(self.expected(axis, factors) * root, 1e-12)
        # Less a deviation, so that no slice stands out by its degree alone.
        beyond = np.maximum(found - expected - np.sqrt(expected), 0.0)
        top = beyond.argmax(axis=0), np.arange(len(root))
        evidence = np.maximum(rel_entr(found[top], expected[top]) - found[top] + expected[top], 0)
        return np.asarray(beyond * (np.sqrt(2 * evidence) / np.maximum(beyond[top], 1e-12)))

    def judge(self, blocks: Sequence[Block]) -> list[Finding]:
        """By Hoeffding's bound, discounted where events come together outside the block too."""
        if not blocks:
            return []
        members = [np.abs(np.sign(each)) for each in factors_of(blocks, self.presence.shape)]
        found = (contract(self.presence, 0, members) * members[0]).sum(axis=0)
        expected = (self.expected(0, members) * members[0]).sum(axis=0)
        sizes = np.array([float(block.cells) for block in blocks])
        null = np.clip(_SLACK * expected, 0.01, sizes)
        evidence = rel_entr(found, null) + rel_entr(np.maximum(sizes - found, 0), sizes - null)
        evidence[found <= null] = 0.0
        findings = []
        for block, total, own in zip(blocks, found - expected, evidence, strict=True):
            cost = block.selection_cost(self.lengths)
            margin = own / (self._inflation(block) if own > cost else 1.0) - cost
            findings.append(Finding(block, float(total), float(margin)))
        return findings

    def _inflation(self, block: Block) -> float:
        """By how much events that come together raise the variance of a block's count.

        Each axis adds the unexpected company that an event outside the block has on
        its fibre, among the block's slices of that axis.
        """
        events, total, inflation = self.events, max(self._kept.sum(), 1), 1.0
        mask = mask_of([block.indices], self.presence.shape)
        inside = [(bits > 0)[at] for bits, at in zip(mask, events.indices, strict=True)]
        outside = self._kept & ~(inside[0] & inside[1] & inside[2])
        crowding = [degrees @ degrees / total**2 for degrees in self.degrees]
        for axis, fibres in enumerate(events.fibres):
            _, counts = np.unique(fibres[inside[axis] & outside], return_counts=True)
            by_chance = counts.sum() * prod(crowding[other] for other in other_axes(axis))
            inflation += max(counts @ (counts - 1) / max(counts.sum(), 1) - by_chance, 0.0)
        return inflation

    def fits(self, cubes: Sequence[list[Indices]]) -> list[Fit]:
        """The size of each sub-cube's excess, in deviations of all the cells outside."""
        events, shape = self.events, self.presence.shape
        others = events.magnitudes[self._kept] if self._kept.any() else events.magnitudes
        # One wild entry must not set the noise.
        others = np.minimum(others, 3 * np.quantile(others, 0.99, method="lower"))
        cells = float(prod(self.lengths))
        deviation = sqrt(others @ others / cells - (others.sum() / cells) ** 2)
        members = [np.sign(each) for each in factors_of(list(map(Block.plain, cubes)), shape)]
        expected = (self.expected(0, members) * members[0]).sum(axis=0) * others.mean()
        fits = []
        for indices, background in zip(cubes, expected, strict=True):
            inside = _masked(mask_of([indices], shape), events.indices)
            excess = max(events.magnitudes[inside].sum() - background, 0.0)
            fits.append(Fit(excess / sqrt(prod(map(len, indices))) / deviation, []))
        return fits


def _fit_rates(degrees: list[Floats], live: list[Indices]) -> tuple[list[Floats], Floats]:
    """Each slice's weights on its axis's knots, and the chance at each triple of knots.

    Every slice's expected degree then equals its own, even where hubs fill their cells.
    """
    total = max(degrees[0].sum(), 1.0)
    knots, ladders = [], []
    for each, slices in zip(degrees, live, strict=True):
        highest = max(each.max(), 1.0)
        lowest = 0.99 * each[each > 0].min(initial=highest)
        steps = np.append(0, np.geomspace(lowest, highest, _KNOTS - 1))
        position = np.interp(each[slices], steps, np.arange(_KNOTS))
        ladder = np.zeros((len(each), _KNOTS))
        ladder[slices] = np.maximum(1 - np.abs(position[:, None] - np.arange(_KNOTS)), 0.0)
        knots.append(steps)
        ladders.append(ladder)
    crowds = [ladder.sum(axis=0) for ladder in ladders]
    rates = [steps / total ** (2 / 3) for steps in knots]
    for _ in range(_MOST_SWEEPS):
        worst = 0.0
        for axis in AXES:
            chances = -np.expm1(-rates[0][:, None, None] * rates[1][:, None] * rates[2])
            first, second = (crowds[other] for other in other_axes(axis))
            ratios = knots[axis][1:] / np.maximum(
                np.moveaxis(chances, axis, 0)[1:] @ second @ first, 1e-12
            )
            rates[axis][1:] *= np.minimum(ratios, 10.0)
            worst = max(worst, float(np.abs(ratios - 1).max()))
        if worst < 0.01:
            break
    return ladders, chances


def _masked(mask: Sequence[NDArray[np.uint64]], indices: Sequence[Indices]) -> NDArray[np.bool_]:
    return np.asarray(mask[0][indices[0]] & mask[1][indices[1]] & mask[2][indices[2]] != 0)


@dataclass(frozen=True)
class _Outside:
    mask: Sequence[NDArray[np.uint64]]

    def __call__(self, tile: Any, spans: Spans) -> Entries:
        bits = [each[span] for each, span in zip(self.mask, spans, strict=True)]
        return Entries(~_masked(bits, tile.indices), tile.indices, tile.shape)


def _list(tile: Tile, spans: Spans) -> list[NDArray[Any]]:
    indices = tile.indices if isinstance(tile, Entries) else np.nonzero(tile)
    values = as_floats(tile.values if isinstance(tile, Entries) else tile[indices])
    return [
        *(at[values != 0] + span.start for at, span in zip(indices, spans, strict=True)),
        values[values != 0],
    ]
