"""A truncated HOSVD: the rank-1 terms in its core, and the correlation of the noise beyond it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.algebra import tucker_core, unfolding_spectrum
from msc_dbscan._engine.indexing import Flags, Floats, Spans
from msc_dbscan._engine.tensor import LocalTensor, Tensor
from msc_dbscan._engine.tiles import AXES, unfold
from msc_dbscan._evidence.measurements.rank_one import rank_one_terms

SMALL_CELLS = 1 << 22
"""Up to here a tensor fits the processor's cache, and a pass over it costs next to nothing."""
_RANK = 12
# White noise holds a term as large as the sum of the lengths' roots. A dense term must beat that.
_ABOVE_NOISE = 1.15
# A CP component is background if the 33rd percentile of |loading| / its error exceeds this on every
# axis. For standard normal noise that percentile is 0.43.
_CARRIED = 1.4
# The median loading over the root mean square one: 0.67 if they are normal, and 0 for a block's.
_SPREAD = 0.4
# Fewer cells than this are too few to show that the noise is weaker than the data.
_FEWEST_CELLS = 500


@dataclass(frozen=True)
class Terms:
    """Rank-1 terms, roughly the strongest first."""

    sizes: Floats
    factors: list[Floats]
    """For each axis, (m, terms) with unit columns."""
    is_background: Flags
    """Whether most slices carry the term."""
    is_dense: bool
    """Whether one of those is more than noise that is correlated on every axis would give."""


class Spectrum:
    """The truncated HOSVD, at rank 12 or less, of an (m, n, p) tensor of unit variance.

    Its slices have `counts` cells that are not absent. Its leading vectors count as signal,
    unless it `is_all_noise`: where the background has no room for more terms, they are only the
    next of many.

    References
    ----------
    De Lathauwer and others (2000), as the R package rTensor describes it under `hosvd`.
    """

    def __init__(self, tensor: Tensor, counts: Sequence[Floats], is_all_noise: bool) -> None:
        self._tensor, self._counts, self._is_all_noise = tensor, counts, is_all_noise

    @cached_property
    def _leading(self) -> tuple[list[Floats], Tensor, list[Floats]]:
        """The bases, and a tensor and bases that give the same core."""
        tensor = self._tensor
        if tensor.size <= SMALL_CELLS:
            bases = [unfolding_spectrum(tensor, axis, _RANK)[1] for axis in AXES]
            return bases, tensor, bases
        # One Gram matrix is enough: its leading vectors leave a few planes that hold the rest.
        # Of equals the last, which tiles in C order span without an exchange.
        first = max(
            AXES[::-1],
            key=lambda axis: (4 * _RANK <= tensor.shape[axis] <= 512, tensor.shape[axis]),
        )
        leading = unfolding_spectrum(tensor, first, _RANK)[1]
        shape = [leading.shape[1] if axis == first else tensor.shape[axis] for axis in AXES]
        planes = np.empty(shape, np.float32)
        for spans, part in tensor.map(_combined, first, leading, whole=(first,)):
            planes[*spans[:first], :, *spans[first + 1 :]] = part
        small = LocalTensor(planes, tensor.threads)
        bases = [
            np.eye(shape[axis]) if axis == first else unfolding_spectrum(small, axis, _RANK)[1]
            for axis in AXES
        ]
        return [*bases[:first], leading, *bases[first + 1 :]], small, bases

    @property
    def bases(self) -> list[Floats]:
        """For each axis, the leading singular vectors of its unfolding."""
        return self._leading[0]

    @cached_property
    def _core(self) -> Floats:
        return tucker_core(*self._leading[1:])

    @cached_property
    def _signal(self) -> list[Floats]:
        """Under half of an axis's directions. More would take in the correlated noise too."""
        axes = zip(self.bases, self._counts, strict=True)
        return [basis[:, : max((np.count_nonzero(counts) - 3) // 2, 1)] for basis, counts in axes]

    @cached_property
    def noise(self) -> "Noise":
        """What the leading vectors leave."""
        core = self._core[tuple(slice(basis.shape[1]) for basis in self._signal)]
        return Noise(self._tensor, self._counts, self._signal, core * (not self._is_all_noise))

    def noise_beyond(self, patterns: Sequence[Floats]) -> "Noise":
        """What the leading vectors leave, together with some (m, r) patterns on each axis."""
        bases = []
        for pair in zip(patterns, self._signal, strict=True):
            vectors, sizes, _ = np.linalg.svd(np.hstack(pair), full_matrices=False)
            bases.append(vectors[:, sizes > 1e-3])
        return Noise(self._tensor, self._counts, bases, tucker_core(self._tensor, bases))

    @cached_property
    def terms(self) -> Terms:
        """The rank-1 terms within the leading vectors."""
        noise = self.noise
        deviation = sqrt(noise.variance * noise.share)
        roots = sum(sqrt(np.count_nonzero(counts)) for counts in self._counts)
        by_chance = _ABOVE_NOISE * deviation * roots
        sizes, small = rank_one_terms(self._core, 2 * _RANK, by_chance)
        factors = [basis @ each for basis, each in zip(self.bases, small, strict=True)]
        axes = zip(factors, self._counts, strict=True)
        live = [each[counts > 0] for each, counts in axes]
        loadings = [np.sort(np.abs(each), axis=0) for each in live]
        heights = np.square(sizes / by_chance) * is_spread(live)
        carried = np.array([sizes * each[len(each) // 3] for each in loadings]) / deviation
        # Correlation raises both bars. Measuring it takes passes, which most tensors never need.
        ratios = np.ones((3, len(sizes)))
        if len(hopeful := np.flatnonzero((heights > 1) & np.all(carried > _CARRIED, axis=0))):
            ratios[:, hopeful] = noise.design_effects([factor[:, hopeful] for factor in factors])
        others = np.maximum(np.roll(ratios, 1, axis=0), np.roll(ratios, 2, axis=0))
        heights *= np.all(carried > _CARRIED * np.sqrt(others), axis=0)
        is_dense = bool(np.any(heights > ratios.prod(axis=0)))
        return Terms(sizes, factors, heights > ratios.max(axis=0), is_dense)


class Noise:
    """What is left of a tensor outside the span of three orthonormal bases."""

    def __init__(
        self, tensor: Tensor, counts: Sequence[Floats], bases: Sequence[Floats], core: Floats
    ) -> None:
        self._tensor, self._counts, self._bases, self._core = tensor, counts, bases, core
        self._lengths = [max(int(np.count_nonzero(each)), 1) for each in counts]
        count, cells = max(float(counts[0].sum()), 1.0), prod(self._lengths)
        self.share = count / cells
        """Of the live slices' cells, those that are not absent."""
        free = 1 - core.size / cells
        is_measurable = free > 0.5 and free * count > _FEWEST_CELLS
        left = (1 - float(np.vdot(core, core)) / count) / free if is_measurable else 1.0
        self.variance = min(max(left, 1e-4), 1.0)

    def design_effects(self, factors: Sequence[NDArray[Any]]) -> Floats:
        """(3, patterns) Each axis's design effect: how its correlation inflates a sum's variance.

        It is the energy of the plane that a pattern's slices add up to, over the energy that
        independent cells would give. Slices that are louder than the rest raise it too.
        """
        ratios = np.ones((3, factors[0].shape[1]))
        for axis in AXES[::-1]:
            basis, factor = self._bases[axis], factors[axis]
            free = 1 - self._core.size / basis.shape[1] / (
                prod(self._lengths) / self._lengths[axis]
            )
            if free > 0.25:
                parts = self._tensor.map(_energies, axis, factor, whole=(axis,))
                energies = np.sum([part for _, part in parts], axis=0)
                energies -= np.square(factor.T @ basis @ unfold(self._core, axis)).sum(axis=1)
                expected = np.maximum(self._counts[axis] @ np.square(factor), 1.0)
                ratios[axis] = energies / (free * self.variance * expected)
        return np.maximum(ratios, 1.0)

    def inflation(self, factors: Sequence[NDArray[Any]]) -> Floats:
        """The variance of each pattern's sum, where that of independent scores is 1."""
        return np.asarray(self.variance * self.design_effects(factors).prod(axis=0))


def is_spread(factors: Sequence[Floats]) -> Flags:
    """For each term, whether it lies on most slices of at least two axes.

    Taking out baselines gives all the slices outside a block one small loading. So loadings count
    from their median, unless they are all near it.
    """
    axes = np.zeros(factors[0].shape[1], int)
    for loadings in factors:
        median = np.sort(loadings, axis=0)[len(loadings) // 2]
        distances = np.sort(np.abs(loadings - median), axis=0)
        scatter = np.sqrt(np.square(distances).mean(axis=0))
        axes += (scatter < np.abs(median)) | (distances[len(distances) // 2] > _SPREAD * scatter)
    return axes >= 2


def _combined(tile: NDArray[Any], _spans: Spans, axis: int, vectors: NDArray[Any]) -> Any:
    """The tile with its slices along `axis` replaced by r weighted sums of them."""
    vectors = vectors.astype(tile.dtype)
    if axis == 1:
        return vectors.T @ tile
    if axis == 2:
        return (tile.reshape(-1, len(vectors)) @ vectors).reshape(*tile.shape[:2], -1)
    return (vectors.T @ unfold(tile, 0)).reshape(-1, *tile.shape[1:])


def _energies(tile: NDArray[Any], spans: Spans, axis: int, vectors: NDArray[Any]) -> Floats:
    planes = _combined(tile, spans, axis, vectors)
    return np.asarray(np.einsum(f"ijk,ijk->{'ijk'[axis]}", planes, planes), np.float64)
