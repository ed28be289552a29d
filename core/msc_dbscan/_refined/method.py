"""The `refined` method: which few slices stand out together?

Blocks are searched for in rank-based scores. An accepted block is masked, not subtracted, so that
no error of its fit can come back as a ghost, and the rest is ranked again without it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from msc_dbscan._engine.algebra import unfolding_spectrum, with_constant
from msc_dbscan._engine.eigenpairs import Eigenpairs, mode_eigenpairs
from msc_dbscan._engine.similarity import marginals
from msc_dbscan._engine.tensor import Floats, Indices, Tensor, other_axes
from msc_dbscan._evidence.block_search import Factors, paired_starts, search
from msc_dbscan._evidence.blocks import Block
from msc_dbscan._evidence.leftover_signal import DENSE_STRUCTURE, NO_SIGNAL, Probe
from msc_dbscan._evidence.outcome import Outcome, build_mode
from msc_dbscan._evidence.scores import MOST_BLOCKS, Mask, Sample, encode, score_outside
from msc_dbscan._evidence.significance import Finding, significant
from msc_dbscan._evidence.triclusters import describe, fit_blocks
from msc_dbscan._refined.membership import grow, mask_of, merge_extensions, pattern_sums
from msc_dbscan._result import Diagnostics, ResultWarning

_MOST_ROUNDS = 12


@dataclass(frozen=True)
class _Effort:
    vectors: int
    """Starts from each unfolding."""
    slices: int
    """Starts from each mode's strongest slices."""
    shrinkage: tuple[float, ...]
    sweeps: int

    @classmethod
    def affordable(cls, cells: int) -> "_Effort":
        """Starts and sweeps are nearly free on a small tensor, and the main cost on a large one."""
        if cells <= 1 << 21:
            return cls(7, 16, (0.1, 0.2, 0.3, 0.4, 0.4), 4)
        return (
            cls(4, 5, (0.1, 0.25, 0.4, 0.4), 3)
            if cells <= 1 << 24
            else cls(3, 4, (0.15, 0.3, 0.4), 2)
        )


def run_refined(tensor: Tensor, sample: Sample) -> Outcome:
    progress = tensor.progress
    progress.begin("scores", 0.1)
    codes = tensor.encoded(partial(encode, edges=sample.edges))
    found, finished = _find_blocks(codes)

    progress.begin("significance", 1.0, passes=8)
    found = grow(codes, merge_extensions(codes, found))
    mask = mask_of(found, tensor.shape)
    noise = sample.noise(mask)
    fits = fit_blocks(tensor, [entry.block.indices for entry in found], noise)
    order = sorted(range(len(found)), key=lambda position: -fits[position].size)
    triclusters = describe(tensor, [(fits[at], found[at].margin) for at in order], noise)
    blocks = [found[at].block for at in order]

    embeddings = _embeddings(codes, found)
    modes = [
        build_mode(
            tensor,
            axis,
            _strongest_first([block.indices[axis] for block in blocks]),
            embedding,
            Diagnostics(marginals=marginals(embedding, tensor)),
        )
        for axis, embedding in enumerate(embeddings)
    ]
    warnings = [] if found else [NO_SIGNAL]
    crowded = len(found) > 16 or sum(block.cells for block in blocks) > 0.2 * tensor.size
    if crowded and Probe.evenly_spread(tensor, sample, Mask(tensor.shape)).is_dense():
        warnings.append(DENSE_STRUCTURE)
    if not finished:
        warnings.append(
            ResultWarning(
                code="unexplained_signal",
                message=f"The search stopped at its limit, after {len(found)} triclusters, and "
                'more may remain. With this many, try method="partition".',
            )
        )
    return Outcome(modes, embeddings, triclusters, warnings)


def _find_blocks(codes: Tensor) -> tuple[list[Finding], bool]:
    """Search and mask until nothing significant is left. False if a limit came first."""
    found: list[Finding] = []
    pairs: list[Eigenpairs] = []
    effort = _Effort.affordable(codes.size)
    passes = 5 + 3 * (len(effort.shrinkage) + effort.sweeps)
    for _ in range(_MOST_ROUNDS):
        mask = mask_of(found, codes.shape)
        codes.progress.begin("search", 0.55, passes=passes if pairs else passes + 3)
        scores, scored = score_outside(codes, mask)
        pairs = pairs or [mode_eigenpairs(scored, axis) for axis in range(3)]
        starts = _starts(scored, pairs, mask, effort)
        proposals = search(scored, starts, codes.shape, effort.shrinkage, effort.sweeps)
        passed = significant(proposals, scored, scores, codes.shape)
        if not passed:
            return found, True
        _accept(found, passed, codes.size)
        if len(found) == MOST_BLOCKS:
            break
    return found, False


def _starts(scored: Tensor, pairs: Sequence[Eigenpairs], mask: Mask, effort: _Effort) -> Factors:
    """The unfoldings' leading vectors show wide blocks; the strongest slices, narrow ones."""
    leading = [unfolding_spectrum(scored, axis, effort.vectors)[1] for axis in range(3)]
    groups = [paired_starts([with_constant(vectors) for vectors in leading])]
    for axis, mode in enumerate(pairs):
        # A slice's vector points at its strongest block, which may be masked by now.
        slices = np.lexsort((-mode.singular_values, mask.bits[axis] != 0))[: effort.slices]
        starts = [np.zeros((length, len(slices)), np.float32) for length in scored.shape]
        starts[axis][slices, np.arange(len(slices))] = 1.0
        starts[other_axes(axis)[1]][:] = mode.vectors[slices].T
        groups.append(starts)
    return [np.hstack(columns) for columns in zip(*groups, strict=True)]


def _accept(found: list[Finding], passed: Sequence[Finding], size: int) -> None:
    """Take the best block, and those others that its masking will not change."""
    passed = [_without_complement(entry, size) for entry in passed]
    candidates = [
        entry for entry in passed if not any(_is_core_of(other, entry) for other in passed)
    ]
    taken: list[Finding] = []
    displacement = 0.0
    for entry in candidates:
        # Blocks push the ranks of all other cells the other way. That can pass for a faint one.
        faint = entry.total / entry.block.cells < 8 * displacement
        if taken and (faint or entry.margin < 0.05 * taken[0].margin):
            continue
        if not any(all(entry.block.overlaps(other.block)) for other in taken):
            taken.append(entry)
            displacement += entry.total / size
    found += taken[: MOST_BLOCKS - len(found)]


def _without_complement(entry: Finding, size: int) -> Finding:
    """Scores have mean 0, so a wide, high slab also shows as "the slab less all the rest"."""
    block = entry.block
    mixed = [axis for axis in range(3) if abs(block.sign_sums[axis]) < len(block.signs[axis])]
    if len(mixed) != 1 or block.cells < 0.9 * size:
        return entry
    (axis,) = mixed
    fewer = block.signs[axis] == (-1 if block.sign_sums[axis] > 0 else 1)
    indices, signs = list(block.indices), list(block.signs)
    indices[axis], signs[axis] = indices[axis][fewer], signs[axis][fewer]
    return Finding(Block(indices, signs), entry.total / 2, entry.margin)


def _is_core_of(part: Finding, whole: Finding) -> bool:
    """Two blocks on the same slices of one mode also score well as one, which is half empty."""
    return (
        part.block.cells <= 0.35 * whole.block.cells
        and part.z_score >= 0.75 * whole.z_score
        and prod(part.block.overlaps(whole.block)) >= 0.7 * part.block.cells
    )


def _embeddings(codes: Tensor, found: Sequence[Finding]) -> list[Floats]:
    """Each slice's loading on each block, where a typical member has 1, capped at unit length."""
    if not found:
        return [np.zeros((length, 1)) for length in codes.shape]
    embeddings = []
    for axis, loadings in enumerate(pattern_sums(codes, found)):
        for column, entry in zip(loadings.T, found, strict=True):
            column /= np.median(np.abs(column[entry.block.indices[axis]])) or 1.0
        embeddings.append(loadings / np.maximum(np.linalg.norm(loadings, axis=1), 1.0)[:, None])
    return embeddings


def _strongest_first(groups: Sequence[Indices]) -> list[Indices]:
    """Give a slice that several blocks share to the first of them."""
    seen: Indices = np.zeros(0, np.intp)
    disjoint = []
    for group in groups:
        disjoint.append(np.setdiff1d(group, seen))
        seen = np.union1d(seen, group)
    return [group for group in disjoint if len(group)]
