"""Rank-based normal scores, which make one test valid for any offset, scale and noise law.

A cell is first coded as one of at most 255 quantile bins. Its score then follows from a histogram
of the codes, so that leaving the found blocks out of the ranking takes no new sort.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from msc_dbscan._engine.jit import FLOAT, kernel, reads, writes
from msc_dbscan._engine.tensor import (
    SAMPLE_CELLS,
    Floats,
    Indices,
    Spans,
    Tensor,
    as_floats,
    sample_coordinates,
)

Codes = NDArray[np.uint8]
Bits = NDArray[np.uint64]

ABSENT = 255
"""The code of a cell that is missing or masked."""
MOST_BLOCKS = 64
"""A mask has one bit for each block."""

_GRID_CELLS = 4096
_QUANTILE_LADDER = (0.002, 0.03, 0.25, 0.5, 0.75, 0.97, 0.998)
_LEVELS = ndtr(np.linspace(-4.0, 4.0, 201))


class Mask:
    """The cells of some blocks. A cell is inside where its three slices share a bit."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        first, second, third = (np.zeros(length, np.uint64) for length in shape)
        self.bits = first, second, third
        self._count = 0

    def add(self, indices: list[Indices]) -> None:
        for bits, members in zip(self.bits, indices, strict=True):
            bits[members] |= np.uint64(1 << self._count)
        self._count += 1

    def on(self, selection: Sequence[slice | Indices]) -> tuple[Bits, Bits, Bits]:
        return self.bits[0][selection[0]], self.bits[1][selection[1]], self.bits[2][selection[2]]


class Scores:
    """The score of each code: mean 0 and variance 1 under `counts`, with missing cells as 0."""

    def __init__(self, counts: Floats, *, sampled: bool = False) -> None:
        counts = counts.astype(np.float64)
        missing, counts[ABSENT] = counts[ABSENT], 0.0
        total = max(counts.sum(), 1.0)
        self.variance = float(1 + missing / total)
        """Of the cells that are observed."""
        self._weights = counts / total
        middles = np.cumsum(self._weights) - self._weights / 2
        scores = ndtri(np.minimum(np.maximum(middles, 0.25 / total), 1 - 0.25 / total))
        scores -= self._weights @ scores
        deviation = sqrt(self._weights @ np.square(scores))
        scores *= sqrt(self.variance) / deviation if deviation > 1e-9 else 0.0
        scores[ABSENT] = 0.0
        self._scores = scores
        self.table: NDArray[np.float32] = scores.astype(np.float32)
        # A sample misplaces the mean score, and a sum over many cells multiplies the error.
        self._mean_error = 3 * sqrt(self.variance / total) if sampled else 0.0

    def evidence(self, total: float, plus: float, minus: float) -> float:
        """-ln of a bound on the chance that `plus` random scores less `minus` reach `total`."""
        total -= self._mean_error * abs(plus - minus)
        return _chernoff(self._scores, self._weights, total, plus, minus) if total > 0 else 0.0


@dataclass(frozen=True)
class Noise:
    """Where the cells outside the blocks lie, and how widely they scatter."""

    centre: float
    scale: float

    def standardise(self, values: Floats) -> Floats:
        """In noise units, with 0 for a missing cell, and small enough to square."""
        with np.errstate(over="ignore"):
            units = np.clip((values - self.centre) / self.scale, -1e100, 1e100)
        units[np.isnan(units)] = 0.0
        return units


class Sample:
    """The distribution of the cells, from all of them or from a random draw."""

    def __init__(self, tensor: Tensor) -> None:
        self._partial = tensor.size > SAMPLE_CELLS
        self._coordinates = sample_coordinates(tensor.shape)
        values = tensor.sample()
        ascending = np.sort(values)
        observed = int(np.searchsorted(ascending, np.nan))
        self.ascending = ascending[:observed] if observed else np.zeros(1)
        edges = self.ascending[(_LEVELS * len(self.ascending)).astype(np.intp)]
        # A value that many cells share, as in counts, gets a bin to itself.
        tied = np.flatnonzero(edges[1:] == edges[:-1]) + 1
        edges[tied] = np.nextafter(edges[tied], np.inf)
        edges = np.unique(edges)
        self._top_code = len(edges)
        self.edges = np.full(ABSENT, np.inf)
        self.edges[: len(edges)] = edges
        self._codes = encode(values, (), self.edges)
        bounds = np.searchsorted(self.ascending, self.edges)
        middles = np.minimum((np.append(0, bounds[:-1]) + bounds) // 2, len(self.ascending) - 1)
        self._unit = max(abs(self.ascending[0]), abs(self.ascending[-1])) or 1.0
        self._bin_values = self.ascending[middles] / self._unit

    def scores(self, mask: Mask) -> Scores:
        counts = self._counts(mask)
        if self._partial:
            # The tensor may hold rarer values than any that was drawn.
            counts[0] += 3
            counts[self._top_code] += 3
        return Scores(counts, sampled=self._partial)

    def noise(self, mask: Mask) -> Noise:
        """Mean and deviation of the cells outside `mask`, with far tails clipped."""
        values, unit = self._bin_values, self._unit
        weights = self._counts(mask)[:ABSENT]
        if weights.sum() < 0.01 * len(self.ascending):
            # The blocks leave no background to measure.
            weights = np.diff(np.searchsorted(self.ascending, self.edges), prepend=0).astype(float)
        weights /= weights.sum()
        # Sparse data has equal quartiles: go outwards until two quantiles differ.
        ladder = values[np.searchsorted(np.cumsum(weights), _QUANTILE_LADDER)].tolist()
        middle = ladder[len(ladder) // 2]
        widths = [high - low for low, high in zip(ladder[2::-1], ladder[4:], strict=True)]
        if width := next(filter(None, widths), 0.0):
            values = np.clip(values, middle - 3 * width, middle + 3 * width)
        centre = float(weights @ values)
        reach = float(np.abs(values - centre).max()) or 1.0
        deviation = reach * sqrt(weights @ np.square((values - centre) / reach))
        # Data without noise still needs a unit.
        return Noise(centre * unit, max(deviation, 1e-12 * reach) * unit or unit)

    def _counts(self, mask: Mask) -> Floats:
        counts = np.zeros(ABSENT + 1)
        _count_points(self._codes, *self._coordinates, *mask.bits, counts)
        return counts


def encode(values: NDArray[Any], _spans: Spans, edges: Floats) -> Codes:
    codes = np.empty(values.shape, np.uint8)
    _encode(as_floats(values).reshape(-1), edges, codes.reshape(-1))
    return codes


def decode(codes: Codes, spans: Spans | list[Indices], scores: Scores, mask: Mask) -> NDArray[Any]:
    """The float32 scores of a tile or sub-cube. Missing and masked cells score 0."""
    out = np.empty(codes.shape, np.float32)
    _decode(np.ascontiguousarray(codes), scores.table, *mask.on(spans), out)
    return out


def score_outside(codes: Tensor, mask: Mask) -> tuple[Scores, Tensor]:
    """Rank the cells outside `mask` among themselves. Returns the scores, and a view of them."""
    scores = Scores(np.sum([counts for _, counts in codes.map(_count_codes, mask)], axis=0))
    return scores, codes.decoded(partial(decode, scores=scores, mask=mask))


def _count_codes(codes: Codes, spans: Spans, mask: Mask) -> Floats:
    counts = np.zeros(ABSENT + 1)
    _count_tile(np.ascontiguousarray(codes), *mask.on(spans), counts)
    return counts


_BITS = (reads("uint64", 1),) * 3


@kernel()
def _grid_cell(value: float, low: float, scale: float) -> Any:
    position = (value - low) * scale
    return np.uint64(min(position, _GRID_CELLS - 1.0) if position > 0.0 else 0.0)


@kernel((reads("float64", 1), reads("float64", 1), writes("uint8", 1)))
def _encode(values: Floats, edges: Floats, codes: Codes) -> None:
    """Count the edges up to each value. An even grid over the edges leaves few to search."""
    count = 1
    while count < len(edges) and edges[count] < np.inf:
        count += 1
    low = edges[count // 20]
    scale = _GRID_CELLS / (edges[count - 1 - count // 20] - low)
    before = np.zeros(_GRID_CELLS + 1, np.uint8)
    for edge in range(count):
        before[_grid_cell(edges[edge], low, scale) + np.uint64(1)] += 1
    for cell in range(_GRID_CELLS):
        before[cell + 1] += before[cell]
    for i in range(len(values)):
        value = values[i]
        place = _grid_cell(value, low, scale)
        first, last = np.uint64(before[place]), np.uint64(before[place + np.uint64(1)])
        while first < last:
            middle = (first + last) >> np.uint64(1)
            if edges[middle] <= value:
                first = middle + np.uint64(1)
            else:
                last = middle
        codes[i] = ABSENT if np.isnan(value) else first


@kernel((reads("uint8", 3), reads("float32", 1), *_BITS, writes("float32", 3)))
def _decode(codes: Codes, table: Any, first: Bits, second: Bits, third: Bits, out: Any) -> None:
    for i in range(len(first)):
        for j in range(len(second)):
            source, target, shared = codes[i, j], out[i, j], first[i] & second[j]
            for k in range(len(third)):
                target[k] = table[source[k]]
            if shared:
                for k in range(len(third)):
                    if shared & third[k]:
                        target[k] = 0.0


@kernel((reads("uint8", 3), *_BITS, writes("float64", 1)))
def _count_tile(codes: Codes, first: Bits, second: Bits, third: Bits, counts: Floats) -> None:
    for i in range(len(first)):
        for j in range(len(second)):
            source, shared = codes[i, j], first[i] & second[j]
            for k in range(len(third)):
                if not shared & third[k]:
                    counts[source[k]] += 1.0


@kernel((reads("uint8", 1), *(reads("intp", 1),) * 3, *_BITS, writes("float64", 1)))
def _count_points(
    codes: Codes,
    i: Indices,
    j: Indices,
    k: Indices,
    first: Bits,
    second: Bits,
    third: Bits,
    counts: Floats,
) -> None:
    for point in range(len(codes)):
        if not first[i[point]] & second[j[point]] & third[k[point]]:
            counts[codes[point]] += 1.0


@kernel()
def _log_moment(scores: Floats, weights: Floats, tilt: float) -> tuple[float, float]:
    """ln E[exp(tilt * score)], and its derivative in the tilt."""
    top = -np.inf
    for code in range(len(scores)):
        if weights[code] > 0.0:
            top = max(top, tilt * scores[code])
    mass = moment = 0.0
    for code in range(len(scores)):
        if weights[code] > 0.0:
            term = weights[code] * np.exp(tilt * scores[code] - top)
            mass += term
            moment += term * scores[code]
    return top + np.log(mass), moment / mass


@kernel((reads("float64", 1), reads("float64", 1), FLOAT, FLOAT, FLOAT))
def _chernoff(scores: Floats, weights: Floats, total: float, plus: float, minus: float) -> float:
    """Chernoff's bound, which also holds for draws without replacement. Every tilt is valid."""
    best, tilt, factor = 0.0, total / (plus + minus), 8.0
    for _ in range(8):
        up, up_slope = _log_moment(scores, weights, tilt)
        down, down_slope = _log_moment(scores, weights, -tilt) if minus else (0.0, 0.0)
        best = max(best, tilt * total - plus * up - minus * down)
        tilt = tilt * factor if total > plus * up_slope - minus * down_slope else tilt / factor
        factor = np.sqrt(factor)
    return best
