"""Linear algebra on a whole tensor, as sums over its tiles."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from msc_dbscan._engine.tensor import Floats, Spans, Tensor, other_axes
from msc_dbscan._engine.tiles import AXES, Tile, contract_tile, project_tile, unfold

_POWER_STEPS = 3


def slice_sums(tensor: Tensor, function: Callable[..., Any], *arguments: Any) -> list[Floats]:
    """Add up what `function` gives for each tile: for each axis, an array with a row a slice."""
    return _summed(tensor, AXES, tensor.map(function, *arguments))


def contract(tensor: Tensor, axis: int, factors: Sequence[NDArray[Any]]) -> Floats:
    """(m, r) Each slice's inner product with r rank-1 patterns on the other two axes."""
    return _summed(tensor, [axis], tensor.map(contract_tile, factors, [axis]))[0]


def contract_all(tensor: Tensor, factors: Sequence[NDArray[Any]]) -> list[Floats]:
    """`contract` for the three axes, in one pass."""
    return slice_sums(tensor, contract_tile, factors)


def project(tensor: Tensor, axis: int, bases: Sequence[NDArray[Any]]) -> Floats:
    """(m, r, s) Each slice's coordinates in the bases of the other two axes."""
    # Sparse tiles that are cut along another axis would each give an answer of the full size.
    whole = other_axes(axis) if tensor.is_sparse else ()
    return _summed(tensor, [axis], tensor.map(project_tile, bases, [axis], whole=whole))[0]


def _summed(
    tensor: Tensor, axes: Sequence[int], answers: Iterable[tuple[Spans, Any]]
) -> list[Floats]:
    totals: dict[int, Floats] = {}
    for spans, parts in answers:
        for axis, part in zip(axes, parts, strict=True):
            if axis not in totals:
                totals[axis] = np.zeros((tensor.shape[axis], *part.shape[1:]))
            totals[axis][spans[axis]] += part
    return list(totals.values())


def expand(core: Floats, bases: Sequence[Floats], spans: Spans) -> Floats:
    """One tile of the tensor that has the coordinates `core` in the three bases."""
    first, second, third = (basis[span] for basis, span in zip(bases, spans, strict=True))
    partial = second @ np.tensordot(first, core, axes=1)
    return (partial.reshape(-1, third.shape[1]) @ third.T).reshape(len(first), len(second), -1)


def unfolding_spectrum(
    tensor: Tensor, axis: int, count: int, *, exact_up_to: int = 512
) -> tuple[Floats, Floats]:
    """The top `count` eigenvalues, descending, and (m, count) vectors of an unfolding's Gram.

    An axis longer than `exact_up_to` takes a few steps of subspace iteration, in memory linear in
    its length.
    """
    length = tensor.shape[axis]
    count = min(count, length)
    basis = None
    if length > exact_up_to:
        image = np.random.default_rng(0).standard_normal((length, min(count + 8, length)))
        for _ in range(_POWER_STEPS + 1):
            basis = np.linalg.qr(image)[0]
            image = _apply_gram(tensor, axis, basis)
    gram = _apply_gram(tensor, axis, None) if basis is None else basis.T @ image
    top = [len(gram) - count, len(gram) - 1]
    if len(gram) > 32 and 4 * count < len(gram):
        values, vectors = eigh(gram, subset_by_index=top, check_finite=False, driver="evx")
    else:
        values, vectors = np.linalg.eigh(gram)
    vectors = vectors[:, ::-1][:, :count]
    return np.maximum(values[::-1][:count], 0.0), vectors if basis is None else basis @ vectors


def _apply_gram(tensor: Tensor, axis: int, basis: Floats | None) -> Floats:
    length = tensor.shape[axis]
    total = np.zeros((length, length) if basis is None else basis.shape)
    for _, part in tensor.map(_apply_tile_gram, axis, basis, whole=(axis,)):
        total += part
    return total


def _apply_tile_gram(tile: Tile, _spans: Spans, axis: int, basis: Floats | None) -> Any:
    rows = unfold(tile, axis)
    if basis is not None:
        return rows @ (rows.T @ basis.astype(rows.dtype, copy=False))
    gram = rows @ rows.T
    return gram if isinstance(gram, np.ndarray) else gram.toarray()


def with_constant(vectors: Floats) -> Floats:
    """Prepend the constant vector: a block of one sign shows in plain sums."""
    return np.column_stack([np.full(len(vectors), len(vectors) ** -0.5), vectors])


def squared_distances(points: Floats, centres: Floats) -> Floats:
    squares = points @ (-2.0 * centres.T)
    squares += np.einsum("ij,ij->i", points, points)[:, None]
    squares += np.einsum("ij,ij->i", centres, centres)
    return squares
