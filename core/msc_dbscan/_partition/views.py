"""Step 5, describe: no one measure of likeness suits all data, so slices get several views."""

from collections.abc import Iterator
from math import ceil, sqrt
from typing import Any

import numpy as np

from msc_dbscan._engine.tensor import Floats
from msc_dbscan._partition.components import energies, principal_components, unit_rows
from msc_dbscan._partition.unfoldings import Unfolding

# Neighbouring cells that correlate this much lie along time, a wavelength or the like.
SMOOTH = 0.3
_SHORTEST_SERIES = 8


def describe(
    unfolding: Unfolding,
    related: list[Any],
    given: list[Floats],
    series: int | None,
    *,
    transform: bool,
) -> list[Floats]:
    """The `given` views and those below, as coordinates of equal total variance.

    `related` are the forms of the slices in which they were seen to share structure.
    """
    if unfolding.sides is None or (related and related[0] is not unfolding.ranks):
        # Cell by cell such slices are mostly noise, and a view of noise drowns the others.
        views = [*given, *map(_make_up, related or [unfolding.ranks])]
    else:
        views = [*given, *_linear_views(unfolding)]
        if transform:
            views += _transformed_views(unfolding)
        if series is not None:
            views += _shiftless_views(unfolding, series)
    # A view in which all slices are alike holds nothing but rounding.
    spreads = [np.sqrt(energies(view).mean()) for view in views]
    return [view / spread for view, spread in zip(views, spreads, strict=True) if spread > 1e-9]


def _linear_views(unfolding: Unfolding) -> Iterator[Floats]:
    """The direction in which a slice differs from the mean, and its place in a Tucker model."""
    yield unit_rows(unfolding.components)
    cube = _series(unfolding, 1)
    for _ in range(2):
        length = cube.shape[1]
        count = max(ceil(sqrt(length)), min(length, 3))
        fibres = cube.swapaxes(0, 1).reshape(length, -1)
        directions = unit_rows(principal_components(fibres, count, centre=False).T)
        cube = (directions @ cube).swapaxes(1, 2)
    yield principal_components(cube.reshape(len(cube), -1))


def _transformed_views(unfolding: Unfolding) -> Iterator[Floats]:
    """Ranks, which no skew or outlier moves, and the make-up of a slice."""
    yield principal_components(unfolding.ranks)
    matrix = unfolding.matrix
    # A 0 far outside a column's range is the accident of a unit, as in degrees Fahrenheit.
    yield _make_up(
        matrix - np.clip(np.asarray(unfolding.zeros), matrix.min(axis=0), matrix.max(axis=0))
    )


def _make_up(matrix: Any) -> Floats:
    """Square roots at unit length: the shares of a slice's total, whatever that is."""
    if isinstance(matrix, np.ndarray):
        return principal_components(unit_rows(np.copysign(np.sqrt(np.abs(matrix)), matrix)))
    return principal_components(unit_rows(abs(matrix).sqrt() * matrix.sign()))


def smooth_side(unfolding: Unfolding) -> int | None:
    """Which of a slice's two sides is a series, if one is."""
    if unfolding.sides is None:
        return None
    correlations = [0.0, 0.0]
    for side in (0, 1):
        if unfolding.sides[side] >= _SHORTEST_SERIES:
            series = _series(unfolding, side)
            series = series - series.mean(axis=2, keepdims=True)
            lagged = np.einsum("ijk,ijk->", series[..., 1:], series[..., :-1])
            correlations[side] = lagged / max(np.einsum("ijk,ijk->", series, series), 1e-300)
    return int(np.argmax(correlations)) if max(correlations) > SMOOTH else None


def _shiftless_views(unfolding: Unfolding, side: int) -> Iterator[Floats]:
    """Spectra and quantiles, in which series match wherever their events fall."""
    series = _series(unfolding, side)
    for view in (np.sqrt(np.abs(np.fft.rfft(series))), np.sort(series)):
        yield principal_components(view.reshape(len(view), -1))


def _series(unfolding: Unfolding, side: int) -> Floats:
    cube: Floats = unfolding.matrix.reshape(-1, *unfolding.sides or ())
    return cube if side else cube.swapaxes(1, 2)
