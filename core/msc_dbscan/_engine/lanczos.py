"""Lanczos iteration for the top eigenpair of many matrices, with a check of each answer."""

from math import prod

import numpy as np

from msc_dbscan._engine.jit import kernel, reads, writes
from msc_dbscan._engine.simd import LANES, load, multiply_add, splat, store, total
from msc_dbscan._engine.tensor import Floats

# Relative residual. It bounds the eigenvalue's error, which in practice is about its square.
TOLERANCE = 1e-10
_MAX_STEPS = 300


def padded_empty(count: int, rows: int, columns: int) -> Floats:
    """Room for `count` matrices as `lanczos` takes them, with zeros in the padding alone.

    Rows come in fours, and each starts a cache line: a load across two lines costs double.
    """
    shape = (count, -(-rows // 4) * 4, -(-columns // LANES) * LANES)
    memory = np.empty(prod(shape) + LANES)
    start = -memory.ctypes.data % 64 // 8
    room = memory[start : start + prod(shape)].reshape(shape)
    room[:, rows:] = 0.0
    room[:, :, columns:] = 0.0
    return room


def padded(matrices: Floats) -> Floats:
    """A copy of a stack of matrices that `lanczos` can take."""
    count, rows, columns = matrices.shape
    copy = padded_empty(count, rows, columns)
    copy[:, :rows, :columns] = matrices
    return copy


@kernel()
def _dot(left: Floats, right: Floats) -> float:
    result = 0.0
    for i in range(len(left)):
        result += left[i] * right[i]
    return result


@kernel()
def _multiply(matrix: Floats, x: Floats, out: Floats, backwards: bool) -> None:
    """Set out to matrix.T @ (matrix @ x), in one pass over the matrix.

    While four rows are multiplied by x, the four before, still in the nearest cache, are added to
    out. Going `backwards` every other time starts with the rows that the larger cache still holds.
    """
    rows, width = matrix.shape
    zero = splat(0.0)
    for j in range(0, width, LANES):
        store(out, j, zero)
    w0 = w1 = w2 = w3 = zero
    last = rows // 4 - 1
    behind = 4 * width * (last if backwards else 0)
    for turn in range(last + 2):
        ahead = 4 * width * (max(last - turn, 0) if backwards else min(turn, last))
        s0 = s1 = s2 = s3 = zero
        for j in range(0, width, LANES):
            part = load(x, j)
            s0 = multiply_add(load(matrix, ahead + j), part, s0)
            s1 = multiply_add(load(matrix, ahead + width + j), part, s1)
            s2 = multiply_add(load(matrix, ahead + 2 * width + j), part, s2)
            s3 = multiply_add(load(matrix, ahead + 3 * width + j), part, s3)
            image = multiply_add(load(matrix, behind + j), w0, load(out, j))
            image = multiply_add(load(matrix, behind + width + j), w1, image)
            image = multiply_add(load(matrix, behind + 2 * width + j), w2, image)
            store(out, j, multiply_add(load(matrix, behind + 3 * width + j), w3, image))
        w0, w1, w2, w3 = total(s0), total(s1), total(s2), total(s3)
        behind = ahead


@kernel()
def _top_root(alpha: Floats, beta: Floats, steps: int, above: float) -> float:
    """Largest eigenvalue of a tridiagonal matrix: Laguerre's method falls to it from `above`."""
    x = above
    for _ in range(50):
        first = second = inverse = slope = curve = 0.0
        for i in range(steps):
            # The pivots of x - T multiply to its determinant; slope and curve are their
            # derivatives in x.
            coupling = beta[i - 1] ** 2 * inverse if i else 0.0
            pivot = x - alpha[i] - coupling
            if pivot <= 0.0:
                return x
            curve = coupling * inverse * (curve - 2.0 * slope * slope * inverse)
            slope = 1.0 + coupling * inverse * slope
            inverse = 1.0 / pivot
            first += slope * inverse
            second += (slope * inverse) ** 2 - curve * inverse
        step = steps / (first + np.sqrt(max((steps - 1) * (steps * second - first * first), 0.0)))
        x -= step
        if not step > 1e-14 * x:
            break
    return x


@kernel()
def _top_vector(
    alpha: Floats, beta: Floats, steps: int, root: float, inverses: Floats, out: Floats
) -> None:
    """Inverse iteration, shifted just above the root so that every pivot is positive."""
    shift = root * (1.0 + 1e-13)
    for i in range(steps):
        pivot = shift - alpha[i] - (beta[i - 1] ** 2 * inverses[i - 1] if i else 0.0)
        inverses[i] = 1.0 / max(pivot, 1e-16 * shift)
        out[i] = 1.0
    for _ in range(2):
        for i in range(1, steps):
            out[i] += beta[i - 1] * inverses[i - 1] * out[i - 1]
        out[steps - 1] *= inverses[steps - 1]
        for i in range(steps - 2, -1, -1):
            out[i] = (out[i] + beta[i] * out[i + 1]) * inverses[i]
        scale = 1.0 / np.sqrt(_dot(out[:steps], out))
        for i in range(steps):
            out[i] *= scale


@kernel()
def _iterate(matrix: Floats, trace: float, basis: Floats, work: Floats) -> int:
    """Run Lanczos from basis[0] on matrix.T @ matrix, divided by its trace.

    Returns the number of steps, with the Ritz coefficients in work[2], or 0 for "ask LAPACK".
    The basis is not reorthogonalised: it stays orthogonal enough until the top pair converges,
    and the caller checks the true residual.
    """
    alpha, beta, ritz, scratch = work[0], work[1], work[2], work[3]
    size = matrix.shape[1]
    explained = above = 0.0
    next_check = 1
    for step in range(len(basis) - 1):
        current, following = basis[step], basis[step + 1]
        previous, back = (basis[step - 1], beta[step - 1]) if step else (current, 0.0)
        _multiply(matrix, current, following, step % 2 == 0)
        scale = 1.0 / trace
        for j in range(size):
            following[j] = scale * following[j] - back * previous[j]
        along = _dot(following, current)
        for j in range(size):
            following[j] -= along * current[j]
        norm = np.sqrt(_dot(following, following))
        alpha[step], beta[step] = along, norm
        explained += along
        above = max(above, along + back + norm)  # Gershgorin
        steps = step + 1
        exhausted = norm <= 1e-8 * above
        if steps >= next_check or exhausted:
            root = _top_root(alpha, beta, steps, above * (1.0 + 1e-12))
            _top_vector(alpha, beta, steps, root, scratch, ritz)
            if exhausted and 1.0 - explained >= root * (1.0 - 1e-6):
                # The start spans an invariant subspace, and what lies outside could hold an
                # eigenvalue as large.
                return 0
            residual = norm * ritz[step] / root
            if residual <= TOLERANCE:
                return steps
            # Check again a little before the present rate would reach the tolerance.
            rate = max(-np.log(residual), 1.0) / steps
            next_check = steps + max(1, min(steps, int(0.4 * np.log(residual / TOLERANCE) / rate)))
        scale = 1.0 / norm
        for j in range(size):
            following[j] *= scale
    return 0


@kernel()
def _draw_start(matrix: Floats, start: Floats) -> float:
    """Fill `start` with a unit vector drawn from a seed that the matrix gives; return its energy.

    Any fixed start is orthogonal to some slice's top vector, and would then converge to the
    second one unnoticed. The seed does not depend on the matrix's scale.
    """
    trace = weighted = 0.0
    for i in range(len(matrix)):
        energy = _dot(matrix[i], matrix[i])
        trace += energy
        weighted += energy / (i + 1.5)
    if not 1e-250 < trace < 1e250:
        return np.nan
    state = np.uint64(weighted / trace * 2.0**30)
    for j in range(len(start)):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        start[j] = float(state >> np.uint64(11)) * 2.0**-53 - 0.5
    scale = 1.0 / np.sqrt(_dot(start, start))
    for j in range(len(start)):
        start[j] *= scale
    return trace


@kernel((reads("float64", 3), writes("float64", 1), writes("float64", 2)))
def lanczos(matrices: Floats, values: Floats, vectors: Floats) -> None:
    """Top eigenpair of `matrix.T @ matrix`, for each of the `padded` matrices.

    A value is NaN where the answer could not be confirmed, and where the matrix is zero, not
    finite or too near the limits of float64.
    """
    size, width = vectors.shape[1], matrices.shape[2]
    most = min(2 * size + 2, _MAX_STEPS)
    memory = np.zeros((most + 1) * width + LANES)
    start = (LANES - np.int64(memory.ctypes.data) // 8 % LANES) % LANES
    basis = memory[start : start + (most + 1) * width].reshape((most + 1, width))
    work = np.empty((4, most))
    vector = np.empty(width)
    for index in range(len(matrices)):
        matrix = matrices[index]
        values[index] = np.nan
        trace = _draw_start(matrix, basis[0, :size])
        steps = 0 if np.isnan(trace) else _iterate(matrix, trace, basis, work)
        if steps == 0:
            continue
        for j in range(width):
            vector[j] = 0.0
        for step in range(steps):
            weight, direction = work[2, step], basis[step]
            for j in range(width):
                vector[j] += weight * direction[j]
        scale = 1.0 / np.sqrt(_dot(vector, vector))
        for j in range(size):
            vector[j] *= scale
            vectors[index, j] = vector[j]
        image = basis[1]
        _multiply(matrix, vector, image, steps % 2 == 0)
        value = _dot(image, vector)
        for j in range(size):
            image[j] = image[j] / value - vector[j]
        if _dot(image, image) <= (2.0 * TOLERANCE) ** 2:
            values[index] = value
