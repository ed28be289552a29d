"""Quick looks, at a bounded part of the tensor, for signal that the clusters do not explain."""

from collections.abc import Sequence
from math import sqrt
from typing import Self

import numpy as np

from msc_dbscan._engine.algebra import unfold, with_constant
from msc_dbscan._engine.lanczos import lanczos, padded
from msc_dbscan._engine.tensor import Floats, Indices, LocalTensor, Tensor
from msc_dbscan._evidence.block_search import paired_starts, search
from msc_dbscan._evidence.blocks import Block, evenly, thinned_sides
from msc_dbscan._evidence.scores import Mask, Sample, decode, encode
from msc_dbscan._evidence.significance import significant
from msc_dbscan._result import ResultWarning

_PROBE_CELLS = 1 << 17
_LONGEST_SIDE = 320

DENSE_STRUCTURE = ResultWarning(
    code="dense_structure",
    message="Nearly every slice carries structure: this is not a few blocks in noise, which is "
    'what this method looks for. Try method="partition", which groups all the slices.',
)
NO_SIGNAL = ResultWarning(
    code="no_signal",
    message="No block stands out from the noise.",
)


class Probe:
    """The scores, outside a mask, of a part of the tensor small enough to search at once."""

    def __init__(
        self, tensor: Tensor, sample: Sample, mask: Mask, selection: list[Indices]
    ) -> None:
        self._shape = tensor.shape
        self._scores = sample.scores(mask)
        codes = encode(tensor.blocks([selection])[0], (), sample.edges)
        self._values = decode(codes, selection, self._scores, mask)
        self.is_whole = codes.shape == tensor.shape
        unfoldings = [unfold(self._values, axis) for axis in range(3)]
        self._grams = [(rows @ rows.T).astype(np.float64) for rows in unfoldings]

    @classmethod
    def of_first(
        cls, tensor: Tensor, sample: Sample, mask: Mask, ranked: Sequence[Indices]
    ) -> Self:
        """As many as fit of the first `ranked` slices of each axis."""
        sides = zip(ranked, _sides(ranked), strict=True)
        return cls(tensor, sample, mask, [np.sort(slices[:side]) for slices, side in sides])

    @classmethod
    def evenly_spread(cls, tensor: Tensor, sample: Sample, mask: Mask) -> Self:
        everything = [np.arange(length) for length in tensor.shape]
        return cls(tensor, sample, mask, list(map(evenly, everything, _sides(everything))))

    def has_signal(self) -> bool:
        """Whether a short search finds a significant block."""
        vectors = [with_constant(_top_vector(gram)) for gram in self._grams]
        part = LocalTensor(self._values)
        proposals = search(part, paired_starts(vectors), self._shape, (0.3,), most_sweeps=2)
        best = sorted(proposals, key=self._promise)[-1:]
        return bool(significant(best, part, self._scores, self._shape))

    def _promise(self, proposal: tuple[Block, float]) -> float:
        block, total = proposal
        return total**2 / (2 * block.cells) - block.selection_cost(self._shape)

    def is_dense(self) -> bool:
        """Whether most slices of at least two modes correlate with other slices."""
        dense_modes = 0
        for gram in self._grams:
            length, energies = len(gram), np.maximum(gram.diagonal(), 1e-30)
            # Under noise these are chi-squared with one degree of freedom.
            squares = np.square(gram) / energies / energies[:, None] * (self._values.size / length)
            squares.flat[:: length + 1] = 0.0
            with_one = squares.max(axis=1) > 25
            with_many = squares.sum(axis=1) > length + 6 * sqrt(2 * length)
            dense_modes += int(np.sum(with_one | with_many)) >= 0.75 * length
        return dense_modes >= 2


def _sides(indices: Sequence[Indices]) -> list[int]:
    return thinned_sides([min(len(slices), _LONGEST_SIDE) for slices in indices], _PROBE_CELLS)


def _top_vector(gram: Floats) -> Floats:
    """(m, 1) Where Lanczos cannot confirm its answer, the longest row is start enough."""
    value, vector = np.empty(1), np.empty((1, len(gram)))
    lanczos(padded(gram[None]), value, vector)
    if np.isnan(value[0]):
        vector[0] = gram[gram.diagonal().argmax()]
        vector /= np.linalg.norm(vector) or 1.0
    return vector.T
