"""Linear algebra on a whole tensor, as sums over its tiles."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from msc_dbscan._engine.tensor import Floats, Spans, Tensor, other_axes

_POWER_STEPS = 3


def unfold(tile: NDArray[Any], axis: int) -> NDArray[Any]:
    """The matrix with one row for each slice along `axis`."""
    if axis == 2:
        return tile.reshape(-1, tile.shape[2]).T
    return tile.swapaxes(0, axis).reshape(tile.shape[axis], -1)


def slice_sums(tensor: Tensor, function: Callable[..., Any], *arguments: Any) -> list[Floats]:
    """Add up what `function` gives for each tile: for each axis, one number a slice."""
    totals = [np.zeros(length) for length in tensor.shape]
    for spans, parts in tensor.map(function, *arguments):
        for total, span, part in zip(totals, spans, parts, strict=True):
            total[span] += part
    return totals


def contract(tensor: Tensor, axis: int, factors: Sequence[NDArray[Any]]) -> Floats:
    """(m, r) Each slice's inner product with r rank-1 patterns on the other two axes."""
    total = np.zeros((tensor.shape[axis], factors[axis].shape[1]))
    for spans, part in tensor.map(_contract_tile, axis, factors):
        total[spans[axis]] += part
    return total


def _contract_tile(
    tile: NDArray[Any], spans: Spans, axis: int, factors: Sequence[NDArray[Any]]
) -> Any:
    first, second, third = (factor[span] for factor, span in zip(factors, spans, strict=True))
    fibres = tile.reshape(-1, tile.shape[2])
    if axis == 2:
        return fibres.T @ (first[:, None] * second).reshape(len(fibres), -1)
    partial = (fibres @ third).reshape(*tile.shape[:2], -1)
    if axis == 0:
        return np.einsum("ijr,jr->ir", partial, second)
    return np.einsum("ijr,ir->jr", partial, first)


def project(tensor: Tensor, axis: int, bases: Sequence[Floats]) -> Floats:
    """(m, r, s) Each slice's coordinates in the bases of the other two axes."""
    rows, columns = (bases[other].shape[1] for other in other_axes(axis))
    total = np.zeros((tensor.shape[axis], rows, columns))
    for spans, part in tensor.map(_project_tile, axis, bases):
        total[spans[axis]] += part
    return total


def _project_tile(tile: Floats, spans: Spans, axis: int, bases: Sequence[Floats]) -> Any:
    first, second, third = (basis[span] for basis, span in zip(bases, spans, strict=True))
    if axis == 2:
        return np.tensordot(second.T @ tile, first, axes=(0, 0)).transpose(1, 2, 0)
    partial = (tile.reshape(-1, tile.shape[2]) @ third).reshape(*tile.shape[:2], -1)
    return second.T @ partial if axis == 0 else first.T @ partial.swapaxes(0, 1)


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


def _apply_tile_gram(tile: NDArray[Any], _spans: Spans, axis: int, basis: Floats | None) -> Any:
    rows = unfold(tile, axis)
    return rows @ (rows.T if basis is None else rows.T @ basis.astype(tile.dtype, copy=False))


def with_constant(vectors: Floats) -> Floats:
    """Prepend the constant vector: a block of one sign shows in plain sums."""
    return np.column_stack([np.full(len(vectors), len(vectors) ** -0.5), vectors])


def squared_distances(points: Floats, centres: Floats) -> Floats:
    squares = points @ (-2.0 * centres.T)
    squares += np.einsum("ij,ij->i", points, points)[:, None]
    squares += np.einsum("ij,ij->i", centres, centres)
    return squares
