"""Quick looks, at a bounded part of the tensor, for signal that the clusters do not explain."""

from collections.abc import Sequence

import numpy as np

from msc_dbscan._algebra import unfold
from msc_dbscan._audit import significant
from msc_dbscan._blocks import thin
from msc_dbscan._lanczos import lanczos
from msc_dbscan._result import ResultWarning
from msc_dbscan._scores import Mask, Sample, Scores, decode, encode
from msc_dbscan._search import paired_starts, search, with_constant
from msc_dbscan._tensor import Floats, Indices, LocalTensor, Tensor

_PROBE_CELLS = 1 << 17

DENSE_STRUCTURE = ResultWarning(
    code="dense_structure",
    message="Nearly every slice carries structure: this is not a few blocks in noise, which is "
    'what this method looks for. Try method="partition", which groups all the slices.',
)
NO_SIGNAL = ResultWarning(
    code="no_signal",
    message="No block stands out from the noise.",
)


def has_signal(tensor: Tensor, sample: Sample, mask: Mask, ranked: Sequence[Indices]) -> bool:
    """Whether a significant block lies outside `mask`, among the first of the `ranked` slices."""
    sides = map(len, thin(list(ranked), _PROBE_CELLS))
    selection = [np.sort(slices[:side]) for slices, side in zip(ranked, sides, strict=True)]
    scores = sample.scores(mask)
    values = _score_block(tensor, sample, scores, mask, selection)
    vectors = [with_constant(_top_vector(unfold(values, axis))) for axis in range(3)]
    part = LocalTensor(values)
    proposals = search(part, paired_starts(vectors), tensor.shape, (0.2, 0.4), most_sweeps=2)
    return bool(significant(proposals, part, scores, tensor.shape))


def is_dense(tensor: Tensor, sample: Sample, mask: Mask) -> bool:
    """Whether, outside `mask`, most slices of at least two modes correlate with other slices."""
    selection = thin([np.arange(length) for length in tensor.shape], _PROBE_CELLS)
    values = _score_block(tensor, sample, sample.scores(mask), mask, selection)
    dense_modes = 0
    for axis in range(3):
        rows = unfold(values, axis)
        gram = (rows @ rows.T).astype(np.float64)
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-30))
        # Under noise these are chi-squared with one degree of freedom.
        squares = np.square(gram / norms / norms[:, None]) * rows.shape[1]
        np.fill_diagonal(squares, 0.0)
        others = len(rows) - 1
        related = (squares.max(axis=1) > 25) | (
            squares.sum(axis=1) > others + 6 * (2 * others) ** 0.5
        )
        dense_modes += related.mean() >= 0.75
    return dense_modes >= 2


def _score_block(
    tensor: Tensor, sample: Sample, scores: Scores, mask: Mask, selection: list[Indices]
) -> Floats:
    return decode(encode(tensor.blocks([selection])[0], (), sample.edges), selection, scores, mask)


def _top_vector(rows: Floats) -> Floats:
    """(m, 1) A start needs no proof, so the last Lanczos iterate serves."""
    wide = rows.shape[0] <= rows.shape[1]
    matrix = np.ascontiguousarray(rows @ rows.T if wide else rows.T, dtype=np.float64)
    value, vector = np.empty(1), np.empty((1, len(rows)))
    lanczos(matrix[None], wide, value, vector)
    if not vector.any():
        vector[0] = matrix[np.square(matrix).sum(axis=1).argmax()]
        vector /= np.linalg.norm(vector) or 1.0
    return vector.T
