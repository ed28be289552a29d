"""Seeded tensors with known clusters, for examples, tests and benchmarks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._errors import InvalidParameterError

__all__ = ["PlantedTensor", "make_example", "make_groups", "make_planted"]


@dataclass(frozen=True, eq=False)
class PlantedTensor:
    """A tensor and the truth about it."""

    tensor: NDArray[np.float64]
    labels: list[NDArray[np.int64]]
    """For each axis, the first block or the group that each slice is in; -1 for none."""
    triclusters: list[tuple[list[int], ...]]
    """The index sets of each planted block."""


def make_planted(
    shape: tuple[int, int, int] = (50, 50, 50),
    *,
    sizes: Sequence[int | tuple[int, int, int]] = (10, 10),
    strength: float | Sequence[float] = 80.0,
    noise: float = 1.0,
    signed: bool = False,
    uneven: bool = False,
    shared: tuple[int, int, int] = (0, 0, 0),
    shuffle: bool = False,
    seed: int = 0,
) -> PlantedTensor:
    """Plant rank-1 blocks in normal noise. The defaults are the MSC-DBSCAN paper's experiment.

    Parameters
    ----------
    sizes : one entry a block, its side or its three sides.
    strength : Frobenius norm of each block's signal (the paper's gamma), one for all or one each.
    noise : standard deviation of the noise.
    signed : give each loading a random sign.
    uneven : draw the loadings' magnitudes from 0.5 to 1.5, not all equal.
    shared : for each axis, how many slices a block shares with the one before.
    shuffle : scatter the blocks' slices over each axis, not at its start.
    """
    rng = np.random.default_rng(seed)
    tensor = rng.standard_normal(shape)
    tensor *= noise
    positions = [rng.permutation(length) if shuffle else np.arange(length) for length in shape]
    labels = [np.full(length, -1, dtype=np.int64) for length in shape]
    triclusters = []
    starts = np.zeros(3, dtype=int)
    strengths = np.broadcast_to(strength, len(sizes))
    for number, (size, gamma) in enumerate(zip(sizes, strengths, strict=True)):
        stops = starts + size
        if np.any(stops > shape):
            raise InvalidParameterError(f"Blocks of sizes {sizes} do not fit in shape {shape}.")
        members = [np.sort(positions[axis][starts[axis] : stops[axis]]) for axis in range(3)]
        factors = [_loadings(rng, len(indices), signed, uneven) for indices in members]
        tensor[np.ix_(*members)] += gamma * np.einsum("i,j,k->ijk", *factors)
        for axis_labels, indices in zip(labels, members, strict=True):
            axis_labels[indices[axis_labels[indices] < 0]] = number
        triclusters.append(tuple(indices.tolist() for indices in members))
        starts = np.maximum(stops - shared, 0)
    return PlantedTensor(tensor, labels, triclusters)


def _loadings(
    rng: np.random.Generator, size: int, signed: bool, uneven: bool
) -> NDArray[np.float64]:
    loadings = rng.uniform(0.5, 1.5, size) if uneven else np.ones(size)
    if signed:
        loadings *= rng.choice([-1.0, 1.0], size)
    return np.asarray(loadings / np.linalg.norm(loadings))


def make_groups(
    shape: tuple[int, int, int] = (60, 50, 40),
    *,
    groups: tuple[int, int, int] = (4, 3, 2),
    contrast: float = 1.0,
    seed: int = 0,
) -> PlantedTensor:
    """A checkerboard in standard normal noise: every slice is in a group, none is background.

    Each combination of three groups has its own mean, drawn with standard deviation `contrast`.
    """
    rng = np.random.default_rng(seed)
    labels = [
        rng.permutation(np.arange(length, dtype=np.int64) % count)
        for length, count in zip(shape, groups, strict=True)
    ]
    means = contrast * rng.standard_normal(groups)
    return PlantedTensor(means[np.ix_(*labels)] + rng.standard_normal(shape), labels, [])


def make_example() -> PlantedTensor:
    """The project's example: 30 x 30 x 30, with blocks on slices 0-5 and 6-11 of every axis."""
    return make_planted((30, 30, 30), sizes=(6, 6), strength=120.0)
