"""How the slices of each axis correlate, and the rank-1 terms that this reveals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.algebra import project
from msc_dbscan._engine.jit import INT, kernel, writes
from msc_dbscan._engine.tensor import Floats, Spans, Tensor, other_axes
from msc_dbscan._engine.tiles import unfold

_LONGEST_GRAM = 512
# Above this many cells a Gram matrix costs more than a search, so it is formed only once.
_CHEAP_CELLS = 1 << 22
_RANK = 12
_SWEEPS = 12
# Two thirds of an axis must follow a term by this many deviations. For noise it would be 0.43.
_CARRIED = 1.4
# The median magnitude of a unit vector's entries, in units of its root mean square. It is 0.67
# for normal loadings, 0.37 for lognormal ones, and 0 for a block's.
_SPREAD = 0.4
_MARGIN = 1.15
_FEWEST_CELLS = 500


@dataclass(frozen=True)
class Terms:
    """Rank-1 terms, strongest first."""

    sizes: Floats
    factors: list[Floats]
    """For each axis, (m, terms) with unit columns."""
    is_spread: NDArray[np.bool_]
    """Whether most slices carry the term, which makes it background."""
    is_dense: bool
    """Whether one of those is more than noise that is correlated along every axis would give."""


class Spectrum:
    """Of a tensor of unit variance, whose slices have `counts` cells that are not absent."""

    def __init__(
        self, tensor: Tensor, counts: Sequence[Floats], hint: Sequence[Floats] | None
    ) -> None:
        self._tensor, self._counts = tensor, counts
        self._grams: dict[int, Floats] = {}
        self.hint = hint

    def gram_times(self, axis: int, vectors: NDArray[Any]) -> Floats:
        """The Gram matrix of an axis's slices, times (m, r) vectors."""
        tensor = self._tensor
        cheap = self.hint is None or tensor.size <= _CHEAP_CELLS
        if tensor.shape[axis] > _LONGEST_GRAM or not cheap:
            return _summed_gram(tensor, axis, vectors.astype(np.float32))
        if axis not in self._grams:
            self._grams[axis] = _summed_gram(tensor, axis, None)
        return self._grams[axis] @ vectors

    @cached_property
    def bases(self) -> list[Floats]:
        """For each axis, the leading eigenvectors of the Gram matrix, by subspace iteration."""
        bases = []
        for axis, length in enumerate(self._tensor.shape):
            rank = min(_RANK, length)
            image = np.random.default_rng(0).standard_normal((length, min(rank + 4, length)))
            if self.hint is not None:
                image[:, :rank] = self.hint[axis]
            image = self.gram_times(axis, image)
            if (gram := self._grams.get(axis)) is not None:
                # Each squaring doubles the steps: four make sixteen.
                power = gram.astype(np.float32)
                for _ in range(4):
                    power /= max(power.trace(), 1e-30)
                    power = power @ power + 1e-5 * power
                image = power @ image
            for _ in range(0 if gram is not None else 3 if self.hint is None else 1):
                basis = np.linalg.qr(image)[0]
                image = self.gram_times(axis, basis)
            if gram is not None:
                basis = np.linalg.qr(image)[0]
                image = gram @ basis
            bases.append(basis @ np.linalg.eigh(basis.T @ image)[1][:, ::-1][:, :rank])
        return bases

    @cached_property
    def remainder(self) -> "Remainder":
        """What the leading subspaces leave, which is taken for noise."""
        return self.beyond(self.bases)

    def beyond(self, bases: Sequence[Floats]) -> "Remainder":
        core = np.tensordot(bases[0], project(self._tensor, 0, bases), axes=(0, 0))
        return Remainder(self, bases, core)

    @cached_property
    def terms(self) -> Terms:
        """The rank-1 terms of the leading subspaces, each found in what the earlier ones left."""
        remainder, sizes = self.remainder, np.zeros(2 * _RANK)
        small = [np.zeros((len(sizes), basis.shape[1])) for basis in self.bases]
        deflate(remainder.core.copy(), _SWEEPS, sizes, *small)
        factors = [basis @ each.T for basis, each in zip(self.bases, small, strict=True)]
        axes = zip(factors, self._counts, strict=True)
        loadings = [np.sort(np.abs(each[counts > 0]), axis=0) for each, counts in axes]
        noise = sqrt(remainder.variance * remainder.share)
        # White noise alone holds a term as large as the sum of the lengths' roots.
        heights = np.square(sizes / (_MARGIN * noise * sum(sqrt(len(each)) for each in loadings)))
        heights *= is_spread(loadings)
        ratios = remainder.ratios(factors) if np.any(heights > 1) else np.ones((3, 1))
        for axis, each in enumerate(loadings):
            errors = noise * np.sqrt(np.delete(ratios, axis, axis=0).max(axis=0))
            heights *= sizes * each[len(each) // 3] > _CARRIED * errors
        is_dense = bool(np.any(heights > ratios.prod(axis=0)))
        return Terms(sizes, factors, heights > ratios.max(axis=0), is_dense)

    def _energy(self, axis: int, vectors: NDArray[Any]) -> Floats:
        return np.asarray(np.einsum("ir,ir->r", vectors, self.gram_times(axis, vectors)))

    def _expected(self, axis: int, vectors: NDArray[Any]) -> Floats:
        return np.asarray(np.maximum(self._counts[axis] @ np.square(vectors), 1.0))


class Remainder:
    """The noise that is left of a tensor outside the span of three orthonormal bases."""

    def __init__(self, spectrum: Spectrum, bases: Sequence[Floats], core: Floats) -> None:
        self._spectrum, self._bases, self.core = spectrum, bases, core
        self._lengths = [max(np.count_nonzero(counts), 1) for counts in spectrum._counts]
        count, cells = max(spectrum._counts[0].sum(), 1.0), prod(self._lengths)
        self.share = count / cells
        """Of the live slices' cells, those that are not absent."""
        free = 1 - core.size / cells
        # Where the bases span most of the tensor, too little is left to tell.
        left = (
            (1 - np.vdot(core, core) / count) / free
            if free > 0.5 and free * count > _FEWEST_CELLS
            else 1.0
        )
        self.variance = float(min(max(left, 1e-4), 1.0))

    def ratios(self, factors: Sequence[NDArray[Any]]) -> Floats:
        """(3, patterns) By how much correlation along each axis raises the variance of a sum."""
        ratios = np.ones((3, factors[0].shape[1]))
        for axis, (basis, factor) in enumerate(zip(self._bases, factors, strict=True)):
            plane = prod(self._lengths[other] for other in other_axes(axis))
            free = 1 - self.core.size / basis.shape[1] / plane
            if free > 0.25:
                inside = np.square(factor.T @ basis @ unfold(self.core, axis)).sum(axis=1)
                energy = self._spectrum._energy(axis, factor) - inside
                ratios[axis] = (
                    energy / free / self.variance / self._spectrum._expected(axis, factor)
                )
        return np.maximum(ratios, 1.0)

    def inflation(self, factors: Sequence[NDArray[Any]]) -> Floats:
        return np.asarray(self.variance * np.prod(self.ratios(factors), axis=0))


def is_spread(factors: Sequence[Floats]) -> NDArray[np.bool_]:
    """For each term, whether it lies on most slices of at least two axes."""
    shares = [
        np.sort(np.abs(each), axis=0)[len(each) // 2]
        > _SPREAD * np.sqrt(np.square(each).mean(axis=0))
        for each in factors
    ]
    return np.asarray(np.sum(shares, axis=0) >= 2)


def _summed_gram(tensor: Tensor, axis: int, vectors: NDArray[Any] | None) -> Floats:
    length = tensor.shape[axis]
    total = np.zeros((length, length) if vectors is None else vectors.shape)
    for _, part in tensor.map(_tile_gram, axis, vectors, whole=(axis,)):
        total += part
    return total


def _tile_gram(tile: NDArray[Any], _spans: Spans, axis: int, vectors: NDArray[Any] | None) -> Any:
    rows = unfold(tile, axis)
    return rows @ rows.T if vectors is None else rows @ (vectors.T @ rows).T


@kernel()
def _normalise(vector: Floats) -> float:
    squares = 0.0
    for i in range(len(vector)):
        squares += vector[i] ** 2
    norm: float = np.sqrt(squares)
    for i in range(len(vector)):
        vector[i] /= max(norm, 1e-300)
    return norm


@kernel()
def _set_to_product(out: Floats, matrix: Floats, vector: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0.0
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]
    _normalise(out)


@kernel()
def _rank_one(block: Floats, sweeps: int, first: Floats, second: Floats, third: Floats) -> float:
    """Alternating least squares, from the strongest fibre. Returns the fit's norm."""
    rows, columns, depth = block.shape
    plane = np.empty((rows, columns))
    strongest, top_row, top_column = -1.0, 0, 0
    for i in range(rows):
        for j in range(columns):
            energy = 0.0
            for k in range(depth):
                energy += block[i, j, k] ** 2
            if energy > strongest:
                strongest, top_row, top_column = energy, i, j
    for k in range(depth):
        third[k] = block[top_row, top_column, k]
    size = _normalise(third)
    for sweep in range(sweeps):
        for i in range(rows):
            for j in range(columns):
                along = 0.0
                for k in range(depth):
                    along += block[i, j, k] * third[k]
                plane[i, j] = along
        for j in range(columns if sweep == 0 else 0):
            second[j] = plane[top_row, j]
        _set_to_product(first, plane, second)
        _set_to_product(second, plane.T, first)
        third[:] = 0.0
        for i in range(rows):
            for j in range(columns):
                weight = first[i] * second[j]
                for k in range(depth):
                    third[k] += weight * block[i, j, k]
        before, size = size, _normalise(third)
        if sweep and size < 1.0001 * before:
            break
    return size


@kernel((writes("float64", 3), INT, writes("float64", 1), *(writes("float64", 2),) * 3))
def deflate(
    block: Floats, sweeps: int, sizes: Floats, first: Floats, second: Floats, third: Floats
) -> None:
    """Take the best rank-1 term out of `block` for each of `sizes`. Factors come as rows."""
    for term in range(len(sizes)):
        sizes[term] = _rank_one(block, sweeps, first[term], second[term], third[term])
        for i in range(block.shape[0]):
            for j in range(block.shape[1]):
                weight = sizes[term] * first[term, i] * second[term, j]
                for k in range(block.shape[2]):
                    block[i, j, k] -= weight * third[term, k]
