"""Top eigenpairs of a small tensor's slices in plain NumPy, so that nothing must be compiled."""

import numpy as np

from msc_dbscan._engine.indexing import Floats

# Enough for a top eigenvalue that is 2 parts in 100,000 above the next.
_MOST_SQUARINGS = 20
# One more squaring takes this share of the other eigenvectors down to rounding.
_NEARLY_RANK_ONE = 1e-7
_TIE = 1e-9
# Setting finished slices aside takes a copy, which pays only for so many at once.
_SET_ASIDE_ONE_IN = 3


def eigenpairs_by_squaring(slices: Floats) -> tuple[Floats, Floats] | None:
    """(m,) top singular values and (m, columns) right vectors of (m, rows, columns) slices.

    The power method by repeated squaring: G^(2^k), over its trace, tends to v v'. It gives None
    where a top eigenvalue is repeated, within a slice or between two, since labels may then hang
    on how Lanczos iteration rounds; and where a slice is zero, not finite or extreme.
    """
    is_wide, transposed = slices.shape[1] < slices.shape[2], slices.transpose(0, 2, 1)
    power = slices @ transposed if is_wide else transposed @ slices
    traces = np.einsum("sii->s", power)
    if not np.all((traces > 1e-200) & (traces < 1e200)):
        return None
    limits, left = np.empty_like(power), np.arange(len(power))
    for _ in range(_MOST_SQUARINGS):
        power *= (1 / traces)[:, None, None]
        power = power @ power
        traces = np.einsum("sii->s", power)
        if _SET_ASIDE_ONE_IN * np.count_nonzero(done := traces > 1 - _NEARLY_RANK_ONE) >= len(left):
            limits[left] = power
            if not len(left := left[~done]):
                break
            power, traces = power[~done], traces[~done]
    else:
        return None
    vectors = limits[np.arange(len(limits)), np.einsum("sii->si", limits).argmax(axis=1)]
    if is_wide:
        vectors = (vectors[:, None] @ slices)[:, 0]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    values = np.linalg.norm(slices @ vectors[:, :, None], axis=(1, 2))
    ranked = np.sort(values)
    return None if np.any(np.diff(ranked) <= _TIE * ranked[1:]) else (values, vectors)
