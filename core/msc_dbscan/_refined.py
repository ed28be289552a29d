"""The `refined` method: which few slices stand out together?

Blocks are searched for in rank-based scores. An accepted block is masked, not subtracted, so that
no error of its fit can come back as a ghost, and the rest is ranked again without it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import log, prod

import numpy as np

from msc_dbscan._algebra import contract, unfolding_spectrum
from msc_dbscan._audit import significant
from msc_dbscan._blocks import Block
from msc_dbscan._eigenpairs import Eigenpairs, mode_eigenpairs
from msc_dbscan._outcome import Outcome, build_mode
from msc_dbscan._probe import DENSE_STRUCTURE, NO_SIGNAL, is_dense
from msc_dbscan._result import Diagnostics, ResultWarning
from msc_dbscan._scores import MOST_BLOCKS, Mask, Sample, Scores, count_codes, decode, encode
from msc_dbscan._search import Factors, paired_starts, search, with_constant
from msc_dbscan._similarity import marginals
from msc_dbscan._tensor import Floats, Indices, Tensor, other_axes
from msc_dbscan._triclusters import describe, fit_blocks

_MOST_ROUNDS = 12
_SHRINKAGE = (0.1, 0.2, 0.3, 0.4, 0.4)
# The chance that one axis of one block gains a slice of noise is bounded by this.
_GROWTH_RISK = 0.02


@dataclass
class _Found:
    block: Block
    margin: float
    level: float
    """The mean score of its cells."""


def run_refined(tensor: Tensor, sample: Sample) -> Outcome:
    progress = tensor.progress
    progress.begin("scores", 0.1)
    codes = tensor.encoded(partial(encode, edges=sample.edges))
    found, finished = _find_blocks(codes)

    progress.begin("significance", 1.0, passes=8)
    if found:
        _grow(codes, found)
    mask = _mask_of(found, tensor.shape)
    noise = sample.noise(mask)
    fits = fit_blocks(tensor, [entry.block.indices for entry in found], noise)
    order = sorted(range(len(found)), key=lambda position: -fits[position].size)
    triclusters = describe(tensor, [(fits[at], found[at].margin) for at in order], noise)
    blocks = [found[at].block for at in order]

    embeddings = _embeddings(codes, blocks, mask)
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
    if crowded and is_dense(tensor, sample, Mask(tensor.shape)):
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


def _find_blocks(codes: Tensor) -> tuple[list[_Found], bool]:
    """Search and mask until nothing significant is left. False if a limit came first."""
    found: list[_Found] = []
    pairs: list[Eigenpairs] = []
    for _ in range(_MOST_ROUNDS):
        mask = _mask_of(found, codes.shape)
        codes.progress.begin("search", 0.55, passes=36 if pairs else 50)
        scores = _rank(codes, mask)
        scored = codes.decoded(partial(decode, scores=scores, mask=mask))
        pairs = pairs or [mode_eigenpairs(scored, axis) for axis in range(3)]
        proposals = search(scored, _starts(scored, pairs, mask), codes.shape, _SHRINKAGE, 4)
        passed = significant(proposals, scored, scores, codes.shape)
        if not passed:
            return found, True
        _accept(found, passed, codes.size)
        if len(found) == MOST_BLOCKS:
            break
    return found, False


def _mask_of(found: Sequence[_Found], shape: tuple[int, int, int]) -> Mask:
    mask = Mask(shape)
    for entry in found:
        mask.add(entry.block.indices)
    return mask


def _rank(codes: Tensor, mask: Mask) -> Scores:
    return Scores(np.sum([counts for _, counts in codes.map(count_codes, mask)], axis=0))


def _starts(scored: Tensor, pairs: Sequence[Eigenpairs], mask: Mask) -> Factors:
    """The unfoldings' leading vectors show wide blocks; the strongest slices, narrow ones."""
    # Starts are nearly free on a small tensor, and the main cost on a large one.
    vector_count, slice_count = (7, 16) if scored.size <= 1 << 21 else (4, 6)
    leading = [unfolding_spectrum(scored, axis, vector_count)[1] for axis in range(3)]
    groups = [paired_starts([with_constant(vectors) for vectors in leading])]
    for axis, mode in enumerate(pairs):
        # A slice's vector points at its strongest block, which may be masked by now.
        slices = np.lexsort((-mode.singular_values, mask.bits[axis] != 0))[:slice_count]
        starts = [np.zeros((length, len(slices)), np.float32) for length in scored.shape]
        starts[axis][slices, np.arange(len(slices))] = 1.0
        starts[other_axes(axis)[1]][:] = mode.vectors[slices].T
        groups.append(starts)
    return [np.hstack(columns) for columns in zip(*groups, strict=True)]


def _accept(found: list[_Found], passed: Sequence[tuple[Block, float, float]], size: int) -> None:
    """Take the best block, and those others that its masking will not change."""
    taken: list[Block] = []
    displacement = 0.0
    for block, total, margin in passed:
        level = total / block.cells
        if len(found) == MOST_BLOCKS:
            return
        # Blocks push the ranks of all other cells the other way. That can pass for a faint one.
        if taken and (level < 8 * displacement or margin < 0.05 * passed[0][2]):
            continue
        if any(all(_overlaps(block, other)) for other in taken):
            continue
        taken.append(block)
        displacement += total / size
        if not any(_extend(entry, block, level) for entry in found):
            found.append(_Found(block, margin, level))


def _overlaps(one: Block, other: Block) -> list[int]:
    return [
        len(np.intersect1d(mine, theirs, assume_unique=True))
        for mine, theirs in zip(one.indices, other.indices, strict=True)
    ]


def _extend(entry: _Found, block: Block, level: float) -> bool:
    """Add `block` to `entry` if it is that block's pattern on further, fainter slices."""
    shared = _overlaps(block, entry.block)
    for axis in range(3):
        others = other_axes(axis)
        if any(shared[other] < 0.75 * len(block.indices[other]) for other in others):
            continue
        coverage = prod(shared[other] / len(entry.block.indices[other]) for other in others)
        if coverage < 0.5 and level > 0.5 * entry.level:
            continue
        orientation, agreement = 1.0, 1.0
        for other in others:
            length = 1 + max(block.indices[other][-1], entry.block.indices[other][-1])
            product = block.factor(other, length) @ entry.block.factor(other, length)
            orientation *= np.sign(product)
            agreement *= abs(product) / shared[other]
        if agreement >= 0.5:
            entry.block = _with_slices(
                entry.block, axis, block.indices[axis], orientation * block.signs[axis]
            )
            return True
    return False


def _with_slices(block: Block, axis: int, slices: Indices, signs: Floats) -> Block:
    indices, all_signs = list(block.indices), list(block.signs)
    indices[axis], first = np.unique(np.concatenate([indices[axis], slices]), return_index=True)
    all_signs[axis] = np.concatenate([all_signs[axis], signs])[first]
    return Block(indices, all_signs)


def _sums_along(scored: Tensor, blocks: Sequence[Block], axis: int) -> Floats:
    """(m, blocks) Each slice's signed sum over each block's pattern on the other two axes."""
    factors = [
        np.column_stack([block.factor(mode, length) for block in blocks]).astype(np.float32)
        for mode, length in enumerate(scored.shape)
    ]
    return contract(scored, axis, factors)


def _grow(codes: Tensor, found: list[_Found]) -> None:
    """Add the slices that clearly carry a block's pattern, however faint beside its others."""
    mask = _mask_of(found, codes.shape)
    scores = _rank(codes, mask)
    scored = codes.decoded(partial(decode, scores=scores, mask=mask))
    blocks = [entry.block for entry in found]
    for axis, length in enumerate(codes.shape):
        needed = log(2 * length / _GROWTH_RISK)
        for entry, block, sums in zip(
            found, blocks, _sums_along(scored, blocks, axis).T, strict=True
        ):
            cells = block.cells / len(block.indices[axis])
            balance = prod(block.signs[other].sum() for other in other_axes(axis))
            gained = [
                index
                for index in np.flatnonzero(np.square(sums) > cells * needed)
                for lean in [balance * np.sign(sums[index])]
                if scores.evidence(abs(sums[index]), (cells + lean) / 2, (cells - lean) / 2)
                > needed
            ]
            slices = np.array(gained, dtype=np.intp)
            entry.block = _with_slices(entry.block, axis, slices, np.sign(sums[slices]))


def _embeddings(codes: Tensor, blocks: Sequence[Block], mask: Mask) -> list[Floats]:
    """Each slice's loading on each block, where a typical member has 1, capped at unit length."""
    if not blocks:
        return [np.zeros((length, 1)) for length in codes.shape]
    scores = _rank(codes, mask)
    if not scores.table.any():
        scores = _rank(codes, Mask(codes.shape))
    scored = codes.decoded(partial(decode, scores=scores, mask=Mask(codes.shape)))
    embeddings = []
    for axis in range(3):
        loadings = _sums_along(scored, blocks, axis)
        for column, block in zip(loadings.T, blocks, strict=True):
            column /= np.median(np.abs(column[block.indices[axis]])) or 1.0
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
