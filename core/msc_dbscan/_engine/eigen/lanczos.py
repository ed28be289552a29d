"""Lanczos iteration for the top eigenpair of many dense matrices, with a check of each answer.

A step costs what it takes to move the matrix through the cache, so most steps on a large one are
taken in float32. They reach about six digits. The iteration then starts again from that answer,
with a first step in float64: the later steps only make a small correction, for which six digits
are plenty. The last step, in float64, is the check.
"""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from msc_dbscan._engine.eigen.krylov import (
    MAX_STEPS,
    TOLERANCE,
    combine,
    dot,
    draw,
    extend,
    top_root,
    top_vector,
)
from msc_dbscan._engine.eigen.simd import (
    DOUBLE_LANES,
    HAS_WIDE_REGISTERS,
    LINE_BYTES,
    SINGLE_LANES,
    add_products,
    add_rows,
    load,
    store,
    totals,
    zeros,
)
from msc_dbscan._engine.indexing import Floats
from msc_dbscan._engine.jit import kernel, writes

Matrix = NDArray[Any]

# Below this many cells, a matrix is near enough to the processor that float32 saves nothing.
_LEAST_ROUGH_CELLS = 80 * 80
_ROUGH_TOLERANCE = 1e-6
# Of the nearest cache, which two threads of one core may share.
_NEAREST_CACHE_BYTES = 20 << 10
# The runs on one matrix, in order. The last, all in float64, is for where the others fail.
_ROUGH, _POLISH, _EXACT = range(3)


def padded_empty(count: int, rows: int, columns: int, dtype: DTypeLike = np.float64) -> Matrix:
    """Room for `count` matrices as `lanczos` takes them, with zeros in the padding alone.

    Rows come in fours or eights. Each starts a cache line: a load across two costs double.
    """
    band = 4 if rows < 64 else 8
    room = _aligned((count, -(-rows // band) * band, columns), dtype)
    room[:, rows:] = 0.0
    room[:, :, columns:] = 0.0
    return room


def padded(matrices: Floats) -> Floats:
    """A copy of a stack of matrices that `lanczos` can take."""
    count, rows, columns = matrices.shape
    copy = padded_empty(count, rows, columns)
    copy[:, :rows, :columns] = matrices
    return copy


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Matrix:
    """An empty array whose rows are lengthened to whole cache lines."""
    lanes = LINE_BYTES // np.dtype(dtype).itemsize
    shape = (*shape[:-1], -(-shape[-1] // lanes) * lanes)
    memory = np.empty(prod(shape) + lanes, dtype)
    start = -memory.ctypes.data % LINE_BYTES // memory.itemsize
    return memory[start : start + prod(shape)].reshape(shape)


def lanczos(matrices: Matrix, values: Floats, vectors: Floats) -> None:
    """Top eigenpair of `matrix.T @ matrix`, for each of the padded float32 or float64 matrices.

    Fills (m,) `values` and (m, columns) `vectors` from (m, rows, columns) `matrices`.
    A value is NaN where the answer could not be confirmed, and where the matrix is zero, not
    finite or too near the limits of float64.
    """
    _, rows, width = matrices.shape
    basis = _aligned((min(2 * vectors.shape[1] + 2, MAX_STEPS) + 1, width), np.float64)
    pair, roughs = padded_empty(1, 2, width, np.float32)[0], matrices
    pair[0] = 0.0
    if matrices.itemsize == 8:
        roughs = padded_empty(1, rows, width, np.float32)
    _SOLVERS[matrices.itemsize](matrices, roughs, pair, basis, values, vectors)


@kernel()
def _multiply(matrix: Matrix, x: Matrix, out: Matrix, step: int, none: tuple[Any, ...]) -> None:
    """Set out to matrix.T @ (matrix @ x), in the precision of x, in one pass over the matrix.

    It takes as many rows at a time as `none` has zeros. While they are multiplied by x, those
    before, still in the nearest cache, are added to out. Going backwards at every other `step`
    starts with the rows that the larger cache still holds.
    """
    width, lanes = matrix.shape[1], SINGLE_LANES if x.itemsize == 4 else DOUBLE_LANES
    for j in range(0, width, lanes):
        store(out, j, none[0])
    band, last, backwards = len(none) * width, len(matrix) // len(none) - 1, step % 2 == 0
    weights, behind = none, band * (last if backwards else 0)
    for turn in range(last + 2):
        sums, ahead = none, band * (max(last - turn, 0) if backwards else min(turn, last))
        for j in range(0, width, lanes):
            sums = add_products(matrix, ahead + j, width, load(x, j), sums)
            store(out, j, add_rows(matrix, behind + j, width, weights, load(out, j)))
        weights, behind = totals(sums), ahead


@kernel()
def _exact_image(matrix: Matrix, basis: Floats, step: Any) -> None:
    zero = zeros(basis)
    _multiply(matrix, basis[step], basis[step + 1], step, (zero, zero, zero, zero))


@kernel()
def _rough_image(matrix: Matrix, basis: Floats, step: int, pair: Matrix) -> None:
    x, out, zero = pair[0], pair[1], zeros(pair)
    four = (zero, zero, zero, zero)
    _convert(basis[step], x)
    are_near = 16 * matrix.strides[0] <= _NEAREST_CACHE_BYTES
    # Eight rows need more than the 16 registers that a processor without wide ones has.
    if HAS_WIDE_REGISTERS and len(matrix) % 8 == 0 and are_near:
        _multiply(matrix, x, out, step, four + four)
    else:
        _multiply(matrix, x, out, step, four)
    _convert(out, basis[step + 1])


@kernel()
def _convert(source: Matrix, target: Matrix) -> None:
    for j in range(min(len(source), len(target))):
        target[j] = source[j]


@kernel()
def _iterate(
    matrix: Matrix, rough: Matrix, pair: Matrix, trace: float, basis: Floats, run: int
) -> bool:
    """Run Lanczos on matrix.T @ matrix from basis[0], and leave the answer there if there is one.

    The basis is not reorthogonalised: it stays orthogonal enough until the top pair converges,
    and the caller checks the true residual.
    """
    work = np.empty((4, len(basis)))
    alpha, beta, ritz, scratch = work[0], work[1], work[2], work[3]
    tolerance = _ROUGH_TOLERANCE if run == _ROUGH else TOLERANCE
    explained = above = 0.0
    next_check = 1
    for step in range(len(basis) - 1):
        if run == _EXACT or (run == _POLISH and step == 0):
            _exact_image(matrix, basis, step)
        else:
            _rough_image(rough, basis, step, pair)
        extend(basis, step, trace, alpha, beta)
        explained += alpha[step]
        above = max(above, alpha[step] + beta[step] + (beta[step - 1] if step else 0.0))
        if run == _ROUGH and not beta[step] > 1e-4 * above:
            return False
        steps = step + 1
        exhausted = run == _EXACT and beta[step] <= 1e-8 * above
        if steps >= next_check or exhausted:
            root = top_root(alpha, beta, steps, above * (1.0 + 1e-12))
            top_vector(alpha, beta, steps, root, scratch, ritz)
            if exhausted and 1.0 - explained >= root * (1.0 - 1e-6):
                # The start spans an invariant subspace, and what lies outside could hold an
                # eigenvalue as large.
                return False
            residual = beta[step] * ritz[step] / root
            if residual <= tolerance:
                combine(basis, ritz[:steps])
                return True
            # Check again a little before the present rate would reach the tolerance.
            gained = np.log((beta[0] / alpha[0] if run == _POLISH else 1.0) / residual)
            rate = max(gained, 1.0) / steps
            next_check = steps + max(1, min(steps, int(0.4 * np.log(residual / tolerance) / rate)))
    return False


@kernel()
def _survey(matrix: Matrix, rough: Matrix) -> tuple[float, float, bool]:
    """The matrix's energy, a seed for the start, and whether float32 steps suit it.

    Any fixed start is orthogonal to some slice's top vector, and would then converge to the
    second one unnoticed. The seed does not depend on the matrix's scale. A large float64 matrix
    is copied to `rough` on the way.
    """
    trace = weighted = before = 0.0
    repeats, large = 0, matrix.size >= _LEAST_ROUGH_CELLS
    for i in range(len(matrix)):
        energy = dot(matrix[i], matrix[i])
        trace += energy
        weighted += energy / (i + 1.5)
        repeats += abs(energy - before) <= 1e-12 * energy
        before = energy
        if large and matrix.itemsize == 8:
            _convert(matrix[i], rough[i])
    # Rows of equal energy mark a pattern, as of 0s and 1s, whose top eigenvalue may be repeated.
    # Its vector then depends on every rounding, and must not change between releases.
    suits = large and 8 * repeats < len(matrix) and 1e-20 < trace < 1e30
    return trace, weighted / trace, suits


@kernel()
def _confirmed_value(matrix: Matrix, basis: Floats) -> float:
    """The eigenvalue of basis[0], or NaN if its residual is too large."""
    vector, image = basis[0], basis[1]
    _exact_image(matrix, basis, np.intp(0))
    value = dot(image, vector)
    for j in range(len(vector)):
        image[j] = image[j] / value - vector[j]
    return value if dot(image, image) <= (2.0 * TOLERANCE) ** 2 else np.nan


def _solve(
    matrices: Matrix, roughs: Matrix, pair: Matrix, basis: Floats, values: Floats, vectors: Floats
) -> None:
    for index in range(len(matrices)):
        matrix, rough = matrices[index], roughs[index if matrices.itemsize == 4 else 0]
        values[index] = np.nan
        trace, seed, suits = _survey(matrix, rough)
        if not 1e-250 < trace < 1e250:
            continue
        converged = False
        for run in range(_ROUGH if suits else _EXACT, _EXACT + 1):
            if run != _POLISH:
                draw(seed, basis[0], vectors.shape[1])
            elif not converged:
                continue
            converged = _iterate(matrix, rough, pair, trace, basis, run)
            if converged and run != _ROUGH:
                values[index] = _confirmed_value(matrix, basis)
                if not np.isnan(values[index]):
                    _convert(basis[0], vectors[index])
                    break


def _give_up(*arguments: Matrix) -> None:
    """No answer is confirmed, so the caller takes them all from LAPACK."""
    values, _vectors = arguments[-2:]
    values[:] = np.nan


_ROOM = (writes("float32", 3), writes("float32", 2), writes("float64", 2))
_ANSWER = (writes("float64", 1), writes("float64", 2))
# Apart, so that a first run compiles only the one that it needs.
_SOLVERS = {
    size: kernel((writes(f"float{8 * size}", 3), *_ROOM, *_ANSWER), fallback=_give_up)(_solve)
    for size in (4, 8)
}
