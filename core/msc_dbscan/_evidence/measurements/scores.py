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

from msc_dbscan._engine.algebra import contract, slice_sums, summed, with_constant
from msc_dbscan._engine.indexing import Floats, Indices, evenly, other_axes, sides_with
from msc_dbscan._engine.tensor import LocalTensor, Tensor, as_it_is
from msc_dbscan._engine.tiles import AXES, contract_tile
from msc_dbscan._evidence.block_search import paired_starts
from msc_dbscan._evidence.blocks import Block, Factors, Finding, factors_of
from msc_dbscan._evidence.measurements.fibres import fibre_sums
from msc_dbscan._evidence.measurements.score_codes import (
    STEP,
    contracted,
    decoded,
    histogram,
    present,
    slice_moments,
)
from msc_dbscan._evidence.measurements.spectrum import SMALL_CELLS, Spectrum
from msc_dbscan._evidence.statistics import Law, shorth

# Along a shorter last axis, a compiled loop over fibres loses to BLAS.
_SHORT_FIBRE = 16
# For each axis. That is a thousand fibres of a large cube, whose median is then known to 8%.
_SAMPLED_CELLS = 1 << 20


class Scores:
    """`tensor` has mean 0 and variance 1 where nothing stands out, and 0 in absent cells."""

    def __init__(
        self,
        codes: Tensor,
        lengths: Sequence[int],
        noise: "Scores | None" = None,
        *,
        is_all_noise: bool = False,
    ) -> None:
        """`noise` has the background's centre, if it was measured on some of these cells only."""
        self.codes, self._is_all_noise = codes, is_all_noise
        self._slabs = codes.in_slabs(np.int8)
        self.moments = slice_sums(self._slabs, slice_moments)
        self.live: list[Indices] = [np.flatnonzero(each[:, 0]) for each in self.moments]
        self.lengths = list(lengths)
        self.count, total, _, squares = self.moments[0].sum(axis=0).tolist()
        self.share = self.count / max(prod(map(len, self.live)), 1)
        """Of the live slices' cells, those that have a score."""
        self.mean = total / max(self.count, 1)
        variance = max(squares / max(self.count, 1) - self.mean**2, 0.0)
        # Blocks pull the mean away from the level that most slices of an axis share.
        shifts = (_shift(each, self.mean, variance) for each in self.moments)
        self.centre: float = noise.centre if noise else self.mean + max(shifts, key=abs)
        self.deviation = sqrt(variance + (self.mean - self.centre) ** 2)
        self._gain = 1 / self.deviation if self.deviation > STEP else 0.0

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.tensor, [each[:, 0] for each in self.moments], self._is_all_noise)

    @cached_property
    def tensor(self) -> Tensor:
        scores = self.codes.decoded(partial(decoded, centre=self.centre, gain=self._gain, absent=0))
        # A search makes dozens of passes, so a small tensor is decoded once.
        return scores.encoded(as_it_is, np.float32) if scores.size <= SMALL_CELLS else scores

    def starts(self, count: int) -> Factors:
        """Leading vectors show wide blocks, and the loudest fibres narrow ones."""
        leading = [with_constant(basis[:, : count // 12]) for basis in self.spectrum.bases]
        terms = self.spectrum.terms.factors
        groups = [paired_starts(leading), [factor[:, : max(count // 4, 4)] for factor in terms]]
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
        return _fibres_of(self.codes)

    def some_fibres(self) -> list[NDArray[np.float32]]:
        """`fibres`, or an even sample of a large tensor's, which takes one small read."""
        if (codes := self.codes).size <= SMALL_CELLS:
            return self.fibres
        sides = [
            sides_with(codes.shape, a, m, max(_SAMPLED_CELLS // m, 1))
            for a, m in enumerate(codes.shape)
        ]
        parts = codes.blocks([list(map(evenly, codes.shape, each)) for each in sides])
        tensors = (LocalTensor(part.astype(np.int8)) for part in parts)
        return [_fibres_of(tensor)[axis] for axis, tensor in enumerate(tensors)]

    def excess(self, axes: Sequence[int], factors: Sequence[NDArray[Any]]) -> list[Floats]:
        return [sums / sqrt(self.share or 1.0) for sums in self._contract(axes, factors)]

    def _contract(self, axes: Sequence[int], factors: Sequence[NDArray[Any]]) -> list[Floats]:
        if self.codes.size <= SMALL_CELLS or self.codes.shape[2] < _SHORT_FIBRE:
            answers = self.tensor.map(contract_tile, factors, axes)
        else:
            rows = [factor.T.astype(np.float32) for factor in factors]
            answers = self._slabs.map(contracted, axes, rows, self.centre, self._gain)
        return summed(self.codes, axes, answers)

    def judge(self, blocks: Sequence[Block], variances: Floats | None = None) -> list[Finding]:
        """Each block's evidence, less the cost of having chosen it.

        The evidence is Chernoff's bound on the block's signed sum. Unless given, that sum's
        variance, over that of independent scores, is the product of the axes' design effects.
        """
        if not blocks or not self._gain:
            return [Finding(block, 0.0, -block.selection_cost(self.lengths)) for block in blocks]
        factors = factors_of(blocks, self.tensor.shape)
        counts = np.array([float(block.cells) for block in blocks])
        sums = np.einsum("ir,ir->r", self._contract([0], factors)[0], factors[0]) * counts**0.5
        balances = np.array([prod(block.sign_sums) for block in blocks])
        if self.share < 1:
            both = [np.sign(np.hstack([np.abs(factor), factor])) for factor in factors]
            seen = contract(self.codes.decoded(present), 0, both)
            counts, balances = np.einsum("ir,ir->r", seen, both[0]).reshape(2, -1)
        totals, pluses = np.abs(sums), (counts + balances * np.sign(sums)) / 2
        costs = np.array([block.selection_cost(self.lengths) for block in blocks])

        def margins(inflation: Floats) -> Floats:
            shrunk = totals / np.sqrt(np.maximum(inflation, 1.0))
            evidence = self._law.evidence(shrunk, pluses, counts - pluses)
            return np.asarray(evidence / np.minimum(inflation, 1.0) - costs)

        if variances is not None:
            found = margins(variances)
        elif (found := margins(np.ones(len(blocks)))).max() > 0:
            found = margins(np.maximum(self.spectrum.noise.inflation(factors), 1.0))
        return list(map(Finding, blocks, totals.tolist(), found.tolist()))

    @cached_property
    def _law(self) -> Law:
        counts = np.sum([counts for _, counts in self._slabs.map(histogram)], axis=0)
        values = (np.arange(-127, 128) * STEP - self.mean) / self.deviation
        return Law(values, counts)


def _fibres_of(codes: Tensor) -> list[NDArray[np.float32]]:
    return fibre_sums(codes.decoded(partial(decoded, centre=0, gain=1, absent=np.nan)))


def _shift(moments: Floats, mean: float, variance: float) -> float:
    counts, sums = moments[moments[:, 0] > 0, :2].T
    level, is_tight = shorth(sums / counts, np.sqrt(variance / counts))
    return level - mean if is_tight else 0.0
