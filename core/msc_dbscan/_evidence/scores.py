"""Scores: what is left of measurements when their background is taken out, at a byte a cell.

They are clipped, so that no outlier counts for much, and a block is tested against their own
distribution and their own correlation along each axis.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from math import prod, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.algebra import contract, slice_sums, with_constant
from msc_dbscan._engine.jit import FLOAT, kernel, reads, writes
from msc_dbscan._engine.tensor import Floats, Indices, Spans, Tensor, other_axes
from msc_dbscan._engine.tiles import AXES
from msc_dbscan._evidence.block_search import paired_starts
from msc_dbscan._evidence.blocks import Block, Factors, Finding, factors_of
from msc_dbscan._evidence.fibres import fibre_sums
from msc_dbscan._evidence.spectrum import Remainder, Spectrum

NO_SCORE = -128
"""The code of a cell that is missing or masked."""
CLIP = 3.0
"""In deviations. It costs normal noise a two-hundredth of its information."""
STEP = CLIP / 127

Codes = NDArray[np.int8]


class Scores:
    """`tensor` has mean 0 and variance 1 where nothing stands out, and 0 in absent cells."""

    def __init__(
        self, codes: Tensor, lengths: Sequence[int], noise: "Scores | None" = None
    ) -> None:
        """`noise` has the background's centre, if it was measured on some of these cells only."""
        self.codes = codes
        self.moments = slice_sums(codes, _slice_moments)
        """For each axis (m, 4): a slice's cells, and their sum, magnitudes and squares."""
        self.live: list[Indices] = [np.flatnonzero(each[:, 0]) for each in self.moments]
        self.lengths = list(lengths)
        self.count, total, _, squares = self.moments[0].sum(axis=0).tolist()
        self.share = self.count / max(prod(map(len, self.live)), 1)
        """Of the live slices' cells, those that have a score."""
        self.mean = total / max(self.count, 1)
        variance = max(squares / max(self.count, 1) - self.mean**2, 0.0)
        # Blocks pull the mean away from the level that most slices of an axis share.
        shift = max((_shift(each, self.mean, variance) for each in self.moments), key=abs)
        self.centre: float = noise.centre if noise else self.mean + shift
        self.deviation = sqrt(variance + (self.mean - self.centre) ** 2)
        self.hint: Sequence[Floats] | None = None
        """The leading bases of scores much like these, which save most of the work."""

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.tensor, [each[:, 0] for each in self.moments], self.hint)

    @cached_property
    def tensor(self) -> Tensor:
        gain = 1 / self.deviation if self.deviation > STEP else 0.0
        scores = self.codes.decoded(partial(_decoded, centre=self.centre, gain=gain))
        # A search makes dozens of passes, so a tensor that fits the cache is decoded once.
        return scores.encoded(_same, np.float32) if scores.size <= 1 << 22 else scores

    def starts(self, count: int) -> Factors:
        """Leading vectors show wide blocks, and the loudest fibres narrow ones."""
        leading = [with_constant(basis[:, : count // 12]) for basis in self.spectrum.bases]
        terms = [factor[:, : count // 4] for factor in self.spectrum.terms.factors]
        groups = [paired_starts(leading), terms]
        for axis in AXES if (seeds := count // 6) > 1 else ():
            energies = self.fibres[axis][2]
            loudest = np.argpartition(-energies, min(seeds, energies.size) - 1, axis=None)[:seeds]
            points = np.unravel_index(np.sort(loudest), energies.shape)
            group = [np.zeros((length, len(loudest))) for length in self.tensor.shape]
            for other in other_axes(axis):
                group[other][points[other], np.arange(len(loudest))] = 1.0
            groups.append(group)
        return [np.hstack(columns, dtype=np.float32) for columns in zip(*groups, strict=True)]

    @cached_property
    def fibres(self) -> list[NDArray[np.float32]]:
        """For each axis, the cells, sum and squares of each fibre along it, before centring."""
        return fibre_sums(self.codes.decoded(_raw))

    def excess(self, axis: int, factors: Sequence[NDArray[Any]]) -> Floats:
        """(m, patterns) How far each slice follows each pattern, in deviations of the noise."""
        return contract(self.tensor, axis, factors) / sqrt(self.share or 1.0)

    def judge(
        self,
        blocks: Sequence[Block],
        noise: Remainder | None = None,
    ) -> list[Finding]:
        """Each block's evidence, less the cost of having chosen it.

        A sum's variance is that of `noise`, or else that of the scores, if it is larger.
        """
        if not blocks:
            return []
        factors = factors_of(blocks, self.tensor.shape)
        sizes = np.array([block.cells for block in blocks])
        sums = np.einsum("ir,ir->r", contract(self.tensor, 0, factors), factors[0])
        ratios = (
            noise.inflation(factors)
            if noise
            else np.maximum(self.spectrum.remainder.inflation(factors), 1.0)
        )
        counts, balances = sizes, np.array([prod(block.sign_sums) for block in blocks])
        if self.share < 1:
            both = [np.sign(np.hstack([np.abs(factor), factor])) for factor in factors]
            present = contract(self.codes.decoded(_present), 0, both)
            counts, balances = np.einsum("ir,ir->r", present, both[0]).reshape(2, -1)
        findings = []
        for block, total, ratio, count, balance in zip(
            blocks, sums * np.sqrt(sizes), ratios, counts, balances * np.sign(sums), strict=True
        ):
            evidence = self._evidence(
                abs(total) / sqrt(max(ratio, 1)), (count + balance) / 2, (count - balance) / 2
            )
            margin = evidence / min(ratio, 1) - block.selection_cost(self.lengths)
            findings.append(Finding(block, abs(float(total)), float(margin)))
        return findings

    def _evidence(self, total: float, plus: float, minus: float) -> float:
        """-ln of a bound on the chance that `plus` random scores less `minus` reach `total`."""
        return tail_evidence(*self._law, total, plus, minus) if total > 0 and plus + minus else 0.0

    @cached_property
    def _law(self) -> tuple[Floats, Floats]:
        counts = np.sum([counts for _, counts in self.codes.map(_histogram)], axis=0)[1:]
        values = (np.arange(-127, 128) * STEP - self.mean) / self.deviation
        return values[counts > 0], counts[counts > 0] / self.count


def _shift(moments: Floats, mean: float, variance: float) -> float:
    counts, sums = moments[moments[:, 0] > 0, :2].T
    level, is_tight = bulk(sums / counts, np.sqrt(variance / counts))
    return level - mean if is_tight else 0.0


def bulk(values: Floats, errors: Floats) -> tuple[float, bool]:
    """The level where the values crowd, and whether most are at it, but for their errors."""
    if not len(values):
        return 0.0, False
    ascending = np.sort(values)
    half = min(max(len(values) // 2 + 1, 3), len(values))
    widths = ascending[half - 1 :] - ascending[: len(values) - half + 1]
    near = np.abs(values - ascending[int(widths.argmin()) + half // 2]) <= 4 * errors
    weights = near / np.square(errors + 1e-30)
    level = float(weights @ values / weights.sum())
    count = np.count_nonzero(near)
    return level, bool(count >= half and weights @ np.square(values - level) < 2 * count)


def _slice_moments(codes: Codes, _spans: Spans) -> list[Floats]:
    parts = [np.zeros((4, length), np.int64) for length in codes.shape]
    _add_moments(np.ascontiguousarray(codes), *parts)
    return [each.T * (1.0, STEP, STEP, STEP**2) for each in parts]


def _decoded(codes: Codes, _spans: Spans, centre: float, gain: float) -> NDArray[np.float32]:
    scores = np.empty(codes.shape, np.float32)
    _decode(np.ascontiguousarray(codes).reshape(-1), centre, gain, scores.reshape(-1))
    return scores


def _raw(codes: Codes, _spans: Spans) -> NDArray[np.float32]:
    return np.where(codes == NO_SCORE, np.float32(np.nan), codes * np.float32(STEP))


def _same(tile: NDArray[Any], _spans: Spans) -> NDArray[Any]:
    return tile


def _present(codes: Codes, _spans: Spans) -> NDArray[np.float32]:
    return (codes != NO_SCORE).astype(np.float32)


def _histogram(codes: Codes, _spans: Spans) -> NDArray[np.int64]:
    counts = np.zeros(256, np.int64)
    _count(np.ascontiguousarray(codes).reshape(-1), counts)
    return counts


@kernel((reads("int8", 3), *(writes("int64", 2),) * 3))
def _add_moments(codes: Codes, first: Any, second: Any, third: Any) -> None:
    counts, sums, magnitudes, squares = third[0], third[1], third[2], third[3]
    for i in range(codes.shape[0]):
        for j in range(codes.shape[1]):
            fibre = codes[i, j]
            count = total = magnitude = square = 0
            for k in range(len(fibre)):
                present = np.int64(fibre[k] != NO_SCORE)
                code = fibre[k] * present
                count, total = count + present, total + code
                magnitude, square = magnitude + abs(code), square + code * code
                counts[k] += present
                sums[k] += code
                magnitudes[k] += abs(code)
                squares[k] += code * code
            for row, value in enumerate((count, total, magnitude, square)):
                first[row, i] += value
                second[row, j] += value


@kernel((reads("int8", 1), FLOAT, FLOAT, writes("float32", 1)))
def _decode(codes: Codes, centre: float, gain: float, scores: Any) -> None:
    slope, offset = np.float32(STEP * gain), np.float32(centre * gain)
    for i in range(len(codes)):
        scores[i] = np.float32(0) if codes[i] == NO_SCORE else np.float32(codes[i]) * slope - offset


@kernel((reads("int8", 1), writes("int64", 1)))
def _count(codes: Codes, counts: Any) -> None:
    for code in codes:
        counts[np.uint64(code + 128)] += 1


@kernel()
def _log_moment(values: Floats, weights: Floats, tilt: float) -> tuple[float, float]:
    """ln E[exp(tilt * value)], and its derivative in the tilt. The values ascend."""
    top = max(tilt * values[0], tilt * values[-1])
    mass = moment = 0.0
    for i in range(len(values)):
        term = weights[i] * np.exp(tilt * values[i] - top)
        mass += term
        moment += term * values[i]
    return top + np.log(mass), moment / mass


@kernel((reads("float64", 1), reads("float64", 1), FLOAT, FLOAT, FLOAT))
def tail_evidence(
    values: Floats, weights: Floats, total: float, plus: float, minus: float
) -> float:
    """Chernoff's bound, which also holds for draws without replacement. Every tilt is valid."""
    total = min(total, plus * values[-1] - minus * values[0])
    best, tilt, factor = 0.0, total / (plus + minus), 8.0
    for _ in range(8):
        up, up_slope = _log_moment(values, weights, tilt)
        down, down_slope = _log_moment(values, weights, -tilt) if minus else (0.0, 0.0)
        best = max(best, tilt * total - plus * up - minus * down)
        tilt = tilt * factor if total > plus * up_slope - minus * down_slope else tilt / factor
        factor = np.sqrt(factor)
    return best
