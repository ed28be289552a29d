"""The published methods, `msc` and `msc-dbscan`, on a whole tensor."""

from collections.abc import Iterator, Sequence
from math import sqrt

import numpy as np

from msc_dbscan._engine.eigenpairs import Eigenpairs, mode_eigenpairs
from msc_dbscan._engine.tensor import Floats, Indices, Tensor
from msc_dbscan._evidence.leftover_signal import DENSE_STRUCTURE, NO_SIGNAL, Probe
from msc_dbscan._evidence.outcome import Outcome, build_mode
from msc_dbscan._evidence.scores import Mask, Sample
from msc_dbscan._evidence.triclusters import match_clusters
from msc_dbscan._parameters import Parameters
from msc_dbscan._published.selection import Round, run_round
from msc_dbscan._result import Diagnostics, ResultWarning, Tricluster


def run_paper_method(observed: Tensor, complete: Tensor, parameters: Parameters) -> Outcome:
    """Cluster `complete`, and test the clusters on `observed`, which may lack some of its cells."""
    progress = observed.progress
    progress.begin("eigenpairs", 0.9, passes=3)
    pairs = [mode_eigenpairs(complete, axis, parameters.normalize) for axis in range(3)]

    progress.begin("clusters", 0.5)
    firsts = [run_round(mode, np.arange(len(mode.vectors)), parameters, observed) for mode in pairs]
    sample = Sample(observed)
    ranked = [_by_promise(mode, first.marginals) for mode, first in zip(pairs, firsts, strict=True)]
    clusters = []
    modes, warnings = [], []
    for axis, first in enumerate(firsts):
        later = _later_rounds(observed, sample, parameters, axis, pairs[axis], first, ranked)
        clusters.append([group for step in (first, *later) for group in step.clusters])
        eigenvalues, rescaled = _eigenvalues(pairs[axis], axis)
        diagnostics = _diagnostics(first, eigenvalues, parameters)
        modes.append(build_mode(observed, axis, clusters[axis], first.embedding, diagnostics))
        warnings += [*rescaled, *_mode_warnings(axis, pairs[axis], first)]

    progress.begin("significance", 1.0, passes=3)
    triclusters, mask = match_clusters(observed, sample, clusters, has_background=True)
    warnings = [*_fit_warnings(observed, sample, mask, ranked, triclusters), *warnings]
    return Outcome(modes, [first.embedding for first in firsts], triclusters, warnings)


def _by_promise(pairs: Eigenpairs, marginals: Floats) -> Indices:
    """The slices, those first whose eigenvalue or marginal is the most unusual."""
    unusual = np.zeros(len(marginals))
    for values in (pairs.singular_values, marginals):
        distances = np.abs(values - np.sort(values)[len(values) // 2])
        typical = np.sort(distances)[len(values) // 2]
        unusual += distances / max(typical, 1e-9 * distances.max(), 1e-300)
    return np.argsort(-unusual, kind="stable")


def _later_rounds(
    tensor: Tensor,
    sample: Sample,
    parameters: Parameters,
    axis: int,
    pairs: Eigenpairs,
    last: Round,
    ranked: Sequence[Indices],
) -> Iterator[Round]:
    """Take the selected slices out and start again, while the rest can be told from noise."""
    left = np.arange(tensor.shape[axis])
    for _ in range(parameters.rounds - 1):
        if last.selection is None:
            return
        left = np.delete(left, last.selection.indices)
        taken = [np.arange(length) for length in tensor.shape]
        taken[axis] = np.delete(taken[axis], left)
        mask = Mask(tensor.shape)
        mask.add(taken)
        candidates = list(ranked)
        candidates[axis] = ranked[axis][np.isin(ranked[axis], left)]
        if not Probe.of_first(tensor, sample, mask, candidates).has_signal():
            return
        last = run_round(pairs, left, parameters, tensor)
        yield last


def _eigenvalues(pairs: Eigenpairs, axis: int) -> tuple[Floats, list[ResultWarning]]:
    largest = pairs.singular_values.max()
    if largest == 0 or 1e-150 < largest < 1e150:
        return np.square(pairs.singular_values), []
    warning = ResultWarning(
        code="eigenvalues_rescaled",
        message=f"Axis {axis}: the eigenvalues are beyond what float64 can hold, so they are "
        f"given as shares of the largest, which is ({largest:.6g})². The clusters are unaffected.",
    )
    return np.square(pairs.singular_values / largest), [warning]


def _diagnostics(first: Round, eigenvalues: Floats, parameters: Parameters) -> Diagnostics:
    selection = first.selection
    if selection is None:
        return Diagnostics(
            eigenvalues=eigenvalues,
            marginals=first.marginals,
            msc_indices=[],
            epsilon=parameters.epsilon,
            gap=0.0,
        )
    return Diagnostics(
        eigenvalues=eigenvalues,
        marginals=first.marginals,
        msc_indices=selection.indices.tolist(),
        epsilon=selection.epsilon,
        gap=selection.gap,
        spread=selection.spread,
        bound=selection.bound,
        radius=sqrt(selection.bound) if parameters.method == "msc-dbscan" else None,
        hypothesis_holds=selection.hypothesis_holds,
    )


def _mode_warnings(axis: int, pairs: Eigenpairs, first: Round) -> Iterator[ResultWarning]:
    length, selection = len(first.marginals), first.selection
    zero = np.flatnonzero(pairs.singular_values == 0)
    if len(zero):
        yield ResultWarning(
            code="zero_slices",
            message=f"Axis {axis}: {len(zero)} of {length} slices are zero (the first is slice "
            f"{zero[0]}). They resemble nothing, and can make the widest gap. Consider "
            "removing them.",
        )
    if selection is None:
        yield ResultWarning(
            code="no_gap",
            message=f"Axis {axis}: all slices have the same marginal, so none stands out and "
            "there is no cluster.",
        )
        return
    if len(selection.indices) == 1:
        yield ResultWarning(
            code="single_slice",
            message=f"Axis {axis}: only slice {selection.indices[0]} was selected, which is not a "
            "group. It may be an outlier: try rounds=2, or another method.",
        )
    if not selection.hypothesis_holds:
        yield ResultWarning(
            code="epsilon_hypothesis",
            message=f"Axis {axis}: epsilon = {selection.epsilon:g} breaks the theorem's "
            f"hypothesis, which needs at most {1 / (length - len(selection.indices)) ** 2:.3g} "
            "here. It was used as given; leave it out to have it chosen.",
        )


def _fit_warnings(
    tensor: Tensor,
    sample: Sample,
    mask: Mask,
    ranked: Sequence[Indices],
    triclusters: Sequence[Tricluster],
) -> Iterator[ResultWarning]:
    """Say when the triclusters are not the whole story, or there is none to tell."""
    # A large cluster must not crowd the other slices out of the probe: alternate the two kinds.
    mixed = []
    for slices, bits in zip(ranked, mask.bits, strict=True):
        inside = bits[slices] != 0
        turns = np.where(inside, 2 * np.cumsum(inside), np.cumsum(~inside))
        mixed.append(slices[np.argsort(turns, kind="stable")])
    probe = Probe.of_first(tensor, sample, mask, mixed)
    if probe.has_signal():
        yield ResultWarning(
            code="unexplained_signal",
            message="Significant signal lies outside the triclusters found. Try "
            'method="refined", which finds weaker and unequal blocks, or method="partition" if '
            "every slice belongs to some group.",
        )
        if (probe if probe.is_whole else Probe.evenly_spread(tensor, sample, mask)).is_dense():
            yield DENSE_STRUCTURE
    elif not triclusters:
        yield ResultWarning(
            code=NO_SIGNAL.code,
            message="No block stands out from the noise. The method selects slices even in pure "
            'noise, so do not rely on any clusters listed. method="refined" searches harder.',
        )
