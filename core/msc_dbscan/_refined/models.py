"""The backgrounds that `refined` knows: of measurements, and of events' places and sizes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from msc_dbscan._engine.indexing import Indices, other_axes
from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._evidence.block_search import Field
from msc_dbscan._evidence.blocks import Finding, Fit
from msc_dbscan._evidence.events.listing import EventList
from msc_dbscan._evidence.events.presence import Presence
from msc_dbscan._evidence.events.sizes import Sizes
from msc_dbscan._evidence.measurements.scores import Scores
from msc_dbscan._evidence.measurements.working_copy import Measurements
from msc_dbscan._evidence.survey import Survey
from msc_dbscan._refined.report import DENSE_TERMS
from msc_dbscan._refined.second_test import candidates, retested
from msc_dbscan._refined.uneven_fibres import standardised_fibres, uneven_axis

Cubes = Sequence[list[Indices]]

# A later fit starts from the one before it.
_FIRST_STEPS, _LATER_STEPS = 12, 6
# Baselines that vary by fewer deviations than this, and spreads that lie within this factor of
# each other, are taken out without a word.
_NOTABLE_BASELINE, _NOTABLE_SPREAD = 0.15, 1.3


class Model(Protocol):
    """A tensor with its background."""

    places: list[Indices]
    """Where its slices lie in the caller's tensor."""

    @property
    def is_dense(self) -> bool:
        """Whether the background has a pattern that most slices carry."""

    def outside(self, cubes: Cubes) -> Field:
        """Fit the background to the cells outside `cubes`, and give what it leaves of them."""

    def second_test(self, rejected: Sequence[Finding], masked: Cubes) -> list[Finding]:
        """Those that failed only because they bent the background and the noise themselves."""

    def everywhere(self) -> Field:
        """What the last fit leaves of all cells, in blocks or not."""

    def fits(self, cubes: Cubes) -> list[Fit]:
        """Each block's signal, against the last fit."""

    def backgrounds(self, titles: Sequence[str]) -> Iterator[str]:
        """What the last fit took out, in words. `titles` name the axes."""


def models_of(values: Tensor, seen: Survey, *, has_background: bool) -> list[Model]:
    """In the order in which they are searched."""
    live, places = seen.live, [np.arange(length) for length in values.shape]
    if seen.events:
        kinds = [_PresenceModel, _SizeModel] if seen.events.has_sizes else [_PresenceModel]
        return [kind(seen.events, places, has_background) for kind in kinds]
    if values.is_sparse:
        # Its live slices are so full that their cells are at most three times the entries.
        values = values.held(live)
        live, places = [np.arange(len(slices)) for slices in live], live
    cells = Measurements(values, live, seen, has_background=has_background)
    return [_MeasurementModel(cells, places)]


class _PresenceModel:
    is_dense = False

    def __init__(self, events: EventList, places: list[Indices], by_slice: bool) -> None:
        self._events, self.places, self._by_slice = events, places, by_slice

    def outside(self, cubes: Cubes) -> Field:
        self._rest = Presence(self._events, cubes, by_degree=self._by_slice)
        return self._rest

    def second_test(self, rejected: Sequence[Finding], masked: Cubes) -> list[Finding]:
        return []

    def everywhere(self) -> Field:
        return self._rest.unmasked()

    def fits(self, cubes: Cubes) -> list[Fit]:
        return self._rest.fits(cubes)

    def backgrounds(self, titles: Sequence[str]) -> Iterator[str]:
        if self._by_slice:
            yield "each slice's number of events, which are its few cells that are not 0"


class _SizeModel(_PresenceModel):
    def outside(self, cubes: Cubes) -> Field:
        presence = super().outside(cubes)
        if not self._rest.kept.any():
            return presence
        self._sizes = Sizes(self._rest, by_slice=self._by_slice)
        return self._sizes

    def everywhere(self) -> Field:
        return self._sizes.unmasked()

    def backgrounds(self, titles: Sequence[str]) -> Iterator[str]:
        if self._by_slice:
            yield "the typical size of each slice's events"


class _MeasurementModel:
    def __init__(self, cells: Measurements, places: list[Indices]) -> None:
        self._cells, self.places = cells, places
        self._flat, self._was_retested = cells.background, False

    @property
    def is_dense(self) -> bool:
        return self._cells.background.has_pattern and bool(self._cells.background.terms[0].size)

    def outside(self, cubes: Cubes) -> Field:
        cells, flat = self._cells, self._flat
        if cubes:
            self._rest: Scores = cells.refit(cubes, _LATER_STEPS, dense_terms=True)
            return self._rest
        self._rest = cells.refit([], _FIRST_STEPS, dense_terms=True)
        # Where slices and dense terms do not explain the data, start again from its fibres.
        finest = cells.background.gain * flat.finest
        if flat.by_slice and (axis := uneven_axis(self._rest, finest)) is not None:
            fibres = standardised_fibres(cells.codes, axis, flat.finest)
            finest = 1.0 if cells.units.finest else flat.finest
            cells.background = replace(flat, fibres=fibres, gain=1.0, finest=finest)
            self._rest = cells.refit([], _FIRST_STEPS, dense_terms=True)
        return self._rest

    def second_test(self, rejected: Sequence[Finding], masked: Cubes) -> list[Finding]:
        """Once at most, since it costs another fit."""
        blocks = candidates(rejected, self._rest.lengths, len(masked))
        if self._was_retested or not blocks:
            return []
        self._was_retested = True
        return retested(self._cells, blocks, masked, _LATER_STEPS)

    def everywhere(self) -> Field:
        return self._everywhere

    @cached_property
    def _everywhere(self) -> Scores:
        return self._cells.all_scores(self._rest)

    def fits(self, cubes: Cubes) -> list[Fit]:
        return self._cells.fits(cubes, self._rest)

    def backgrounds(self, titles: Sequence[str]) -> Iterator[str]:
        background = self._cells.background
        if background.fibres:
            first, second = (titles[axis] for axis in other_axes(background.fibres.axis))
            along = titles[background.fibres.axis]
            yield f"the level and spread along {along} of each position on {first} and {second}"
        for axis, live in enumerate(self._rest.live):
            baselines, weights = background.baselines[axis][live], background.weights[axis][live]
            has_baselines = len(live) > 1 and baselines.std() * background.gain > _NOTABLE_BASELINE
            has_spreads = len(live) > 1 and weights.max() > _NOTABLE_SPREAD * weights.min()
            if axis == self._cells.units.axis or (has_baselines and has_spreads):
                yield f"the baseline and spread of each slice of {titles[axis]}"
            elif has_baselines or has_spreads:
                part = "baseline" if has_baselines else "spread"
                yield f"the {part} of each slice of {titles[axis]}"
        if self.is_dense:
            yield DENSE_TERMS
