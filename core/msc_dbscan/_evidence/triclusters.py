"""From clusters of each mode to the sub-cubes that hold signal, and their measures."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.jit import INT, kernel, reads, writes
from msc_dbscan._engine.tensor import (
    Floats,
    Indices,
    Spans,
    Tensor,
    as_floats,
    part_within,
    sub_cube,
)
from msc_dbscan._evidence.blocks import (
    LEAST_MARGIN,
    Block,
    evenly,
    p_value,
    placement_cost,
    thinned_sides,
)
from msc_dbscan._evidence.scores import ABSENT, MOST_BLOCKS, Mask, Noise, Sample, encode
from msc_dbscan._result import Tricluster

# A larger block is tested on an even part of itself, which can only raise its p-value.
_TESTED_CELLS = 1 << 17
_SCREENED_SLICES = 128


@dataclass(frozen=True)
class Fit:
    """The best rank-1 pattern of a block, found on `values`, which may be a part of it."""

    indices: list[Indices]
    part: Block
    values: Floats
    size: float
    """The norm of the pattern over the whole block, in the units of `noise`."""
    noise: Noise


def fit_blocks(tensor: Tensor, blocks: Sequence[list[Indices]], noise: Noise) -> list[Fit]:
    parts = [
        indices
        if prod(sides := list(map(len, indices))) <= _TESTED_CELLS
        else list(map(evenly, indices, thinned_sides(sides, _TESTED_CELLS)))
        for indices in blocks
    ]
    fits = []
    for indices, part, values in zip(blocks, parts, tensor.blocks(parts), strict=True):
        first, second, third = (np.empty(side) for side in values.shape)
        size = _rank_one(noise.standardise(values), 6, first, second, third)
        observed = max(values.size - int(np.isnan(values).sum()), 1)
        size *= sqrt(prod(map(len, indices)) * values.size) / observed
        signs = [np.copysign(1.0, factor) for factor in (first, second, third)]
        fits.append(Fit(indices, Block(part, signs), values, size, noise))
    return fits


def match_clusters(
    tensor: Tensor, sample: Sample, clusters: Sequence[Sequence[Indices]], *, has_background: bool
) -> tuple[list[Tricluster], Mask]:
    """The significant combinations of one cluster from each mode, and the mask of their cells.

    With a background, each accepted block leaves the ranking: otherwise the rest would seem low.
    """
    mask = Mask(tensor.shape)
    noise = sample.noise(mask)
    fits = fit_blocks(tensor, _combinations(tensor, clusters, noise), noise)
    accepted, scores = [], None
    for fit in sorted(fits, key=lambda fit: -fit.size):
        if fit.size**2 / 2 < placement_cost(fit.part.indices, tensor.shape):
            continue
        scores = scores or sample.scores(mask)
        codes = encode(fit.values, (), sample.edges)
        layers = np.stack([scores.table[codes], codes != ABSENT, noise.standardise(fit.values)])
        cells = max(float(layers[1].sum()), 1.0)
        margin = -np.inf
        # Fitted signs gain a little from noise, and cost a bit each: try without them too.
        patterns = [fit.part]
        if abs(prod(fit.part.sign_sums)) < fit.part.cells:
            patterns.append(Block(fit.part.indices, list(map(np.abs, fit.part.signs))))
        for block in patterns:
            first, second, third = block.signs
            total, balance, raw_total = layers @ third @ second @ first
            balance *= np.sign(total)
            evidence = scores.evidence(abs(total), (cells + balance) / 2, (cells - balance) / 2)
            # Ranks guard against outliers; the values, against ranks that other blocks displace.
            evidence = min(evidence, raw_total**2 / (2 * cells))
            margin = max(margin, evidence - block.selection_cost(tensor.shape))
        if margin >= LEAST_MARGIN:
            accepted.append((fit, margin))
            if has_background:
                mask.add(fit.indices)
                scores = None
    return describe(tensor, accepted, sample.noise(mask) if accepted else noise), mask


def _combinations(
    tensor: Tensor, clusters: Sequence[Sequence[Indices]], noise: Noise
) -> list[list[Indices]]:
    """All combinations or, of too many, those with the most energy in a few slices of each."""
    if prod(map(len, clusters)) <= MOST_BLOCKS:
        return [list(combination) for combination in product(*clusters)]
    clusters = [groups[:_SCREENED_SLICES] for groups in clusters]
    picks = [[group[: _SCREENED_SLICES // len(groups)] for group in groups] for groups in clusters]
    selection = [np.sort(np.concatenate(groups)) for groups in picks]
    excess = np.square(noise.standardise(tensor.blocks([selection])[0])) - 1.0
    for groups, chosen, members in zip(clusters, picks, selection, strict=True):
        weights = [
            np.isin(members, pick) * len(group) / len(pick)
            for group, pick in zip(groups, chosen, strict=True)
        ]
        excess = np.tensordot(excess, np.array(weights), axes=(0, 1))
    best = np.argsort(-excess, axis=None, kind="stable")[:MOST_BLOCKS]
    return [
        [groups[position] for groups, position in zip(clusters, positions, strict=True)]
        for positions in zip(*np.unravel_index(best, excess.shape), strict=True)
    ]


def describe(
    tensor: Tensor, accepted: Sequence[tuple[Fit, float]], noise: Noise
) -> list[Tricluster]:
    """Triclusters, strongest first, from fits and their margins."""
    large = [fit.indices for fit, _ in accepted if fit.values.size < prod(map(len, fit.indices))]
    by_tile = [moments for _, moments in tensor.map(_tile_moments, large)] if large else []
    streamed = iter(zip(*by_tile, strict=True))
    triclusters = []
    for fit, margin in accepted:
        whole = fit.values.size == prod(map(len, fit.indices))
        _, mean, rmse = _moments(fit.values) if whole else _pool(np.array(next(streamed)))
        first, second, third = (members.tolist() for members in fit.indices)
        strength = min(fit.size * (fit.noise.scale / noise.scale), 1e300)
        triclusters.append(
            Tricluster(
                indices=(first, second, third),
                mean=mean,
                rmse=rmse,
                strength=strength,
                p_value=p_value(margin),
            )
        )
    return sorted(triclusters, key=lambda tricluster: -tricluster.strength)


def _tile_moments(
    tile: NDArray[Any], spans: Spans, blocks: Sequence[list[Indices]]
) -> list[tuple[int, float, float]]:
    return [_moments(as_floats(sub_cube(tile, part_within(block, spans)))) for block in blocks]


def _moments(values: Floats) -> tuple[int, float, float]:
    """Count, mean and RMSE of the observed cells, safe from overflow."""
    values = values[~np.isnan(values)]
    if not values.size:
        return 0, 0.0, 0.0
    unit = float(np.abs(values).max()) or 1.0
    values /= unit
    mean = float(values.sum()) / values.size
    values -= mean
    return values.size, mean * unit, sqrt(values @ values / values.size) * unit


def _pool(moments: Floats) -> tuple[int, float, float]:
    counts = moments[:, 0]
    unit = float(np.abs(moments[:, 1:]).max()) or 1.0
    weights, means, deviations = counts / counts.sum(), moments[:, 1] / unit, moments[:, 2] / unit
    mean = float(weights @ means)
    variance = weights @ (np.square(deviations) + np.square(means - mean))
    return int(counts.sum()), mean * unit, sqrt(variance) * unit


@kernel()
def _normalise(vector: Floats) -> float:
    squares = 0.0
    for i in range(len(vector)):
        squares += vector[i] ** 2
    norm: float = np.sqrt(squares)
    for i in range(len(vector)):
        vector[i] /= max(norm, 1e-300)
    return norm


@kernel()
def _set_to_product(out: Floats, matrix: Floats, vector: Floats) -> None:
    _normalise(vector)
    for i in range(len(out)):
        out[i] = 0.0
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]
    _normalise(out)


@kernel((reads("float64", 3), INT, *(writes("float64", 1),) * 3))
def _rank_one(block: Floats, sweeps: int, first: Floats, second: Floats, third: Floats) -> float:
    """Alternating least squares, from the strongest fibre. Returns the fit's norm."""
    rows, columns, depth = block.shape
    plane = np.empty((rows, columns))
    strongest = -1.0
    for i in range(rows):
        for j in range(columns):
            energy = 0.0
            for k in range(depth):
                energy += block[i, j, k] ** 2
            if energy > strongest:
                strongest, top_row, top_column = energy, i, j
    for k in range(depth):
        third[k] = block[top_row, top_column, k] / max(np.sqrt(strongest), 1e-300)
    size = 0.0
    for sweep in range(sweeps):
        for i in range(rows):
            for j in range(columns):
                along = 0.0
                for k in range(depth):
                    along += block[i, j, k] * third[k]
                plane[i, j] = along
        for j in range(columns if sweep == 0 else 0):
            second[j] = plane[top_row, j]
        _set_to_product(first, plane, second)
        _set_to_product(second, plane.T, first)
        third[:] = 0.0
        for i in range(rows):
            for j in range(columns):
                weight = first[i] * second[j]
                for k in range(depth):
                    third[k] += weight * block[i, j, k]
        size = _normalise(third)
    return size
