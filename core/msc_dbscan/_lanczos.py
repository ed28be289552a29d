"""Lanczos iteration for the top eigenpair of many matrices, with a check of each answer."""

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._jit import BOOL, kernel, reads, writes

Floats = NDArray[np.float64]

# Relative residual. It bounds the eigenvalue's error, which in practice is about its square.
TOLERANCE = 1e-10
_MAX_STEPS = 300


@kernel()
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel()
def _multiply(matrix: Floats, is_gram: bool, x: Floats, out: Floats) -> None:
    """Set out to matrix @ x for a Gram matrix, and to matrix.T @ (matrix @ x) for a slice.

    Four rows at a time share each load of x, and are used again while still in the nearest cache.
    """
    rows, size = matrix.shape
    for j in range(size):
        out[j] = 0.0
    grouped = rows - rows % 4
    for i in range(0, grouped, 4):
        a, b, c, d = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        if is_gram:
            xa, xb, xc, xd = x[i], x[i + 1], x[i + 2], x[i + 3]
        else:
            xa = xb = xc = xd = 0.0
            for j in range(size):
                xa += a[j] * x[j]
                xb += b[j] * x[j]
                xc += c[j] * x[j]
                xd += d[j] * x[j]
        for j in range(size):
            out[j] += xa * a[j] + xb * b[j] + xc * c[j] + xd * d[j]
    for i in range(grouped, rows):
        a = matrix[i]
        xa = x[i] if is_gram else _dot(a, x)
        for j in range(size):
            out[j] += xa * a[j]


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
def _iterate(matrix: Floats, is_gram: bool, trace: float, basis: Floats, work: Floats) -> int:
    """Run Lanczos from basis[0] on the matrix divided by its trace.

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
        _multiply(matrix, is_gram, current, following)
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
def _draw_start(matrix: Floats, is_gram: bool, start: Floats) -> float:
    """Fill `start` with a unit vector drawn from a seed that the matrix gives; return its trace.

    Any fixed start is orthogonal to some slice's top vector, and would then converge to the
    second one unnoticed. The seed does not depend on the matrix's scale.
    """
    trace = weighted = 0.0
    for i in range(len(matrix)):
        energy = matrix[i, i] if is_gram else _dot(matrix[i], matrix[i])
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


@kernel((reads("float64", 3), BOOL, writes("float64", 1), writes("float64", 2)))
def lanczos(matrices: Floats, is_gram: bool, values: Floats, vectors: Floats) -> None:
    """Top eigenpair of each matrix (`is_gram`), or of each `matrix.T @ matrix`.

    A value is NaN where the answer could not be confirmed, and where the matrix is zero, not
    finite or too near the limits of float64.
    """
    size = matrices.shape[2]
    most = min(2 * size + 2, _MAX_STEPS)
    basis = np.empty((most + 1, size))
    work = np.empty((4, most))
    for index in range(len(matrices)):
        matrix, vector = matrices[index], vectors[index]
        values[index] = np.nan
        for j in range(size):
            vector[j] = 0.0
        trace = _draw_start(matrix, is_gram, basis[0])
        steps = 0 if np.isnan(trace) else _iterate(matrix, is_gram, trace, basis, work)
        if steps == 0:
            continue
        for step in range(steps):
            weight, direction = work[2, step], basis[step]
            for j in range(size):
                vector[j] += weight * direction[j]
        scale = 1.0 / np.sqrt(_dot(vector, vector))
        for j in range(size):
            vector[j] *= scale
        image = basis[0]
        _multiply(matrix, is_gram, vector, image)
        value = _dot(image, vector)
        for j in range(size):
            image[j] = image[j] / value - vector[j]
        if _dot(image, image) <= (2.0 * TOLERANCE) ** 2:
            values[index] = value
