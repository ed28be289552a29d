"""From the blocks that `refined` found to its modes, triclusters, warnings and notes."""

from collections.abc import Iterator, Sequence

import numpy as np

from msc_dbscan._engine.similarity import marginals
from msc_dbscan._engine.tensor import Floats, Indices
from msc_dbscan._evidence.blocks import Finding
from msc_dbscan._evidence.outcome import Outcome, build_mode
from msc_dbscan._evidence.survey import Survey
from msc_dbscan._evidence.triclusters import describe
from msc_dbscan._prepare.prepared import Prepared
from msc_dbscan._refined.membership import loadings
from msc_dbscan._refined.models import Model
from msc_dbscan._result import Diagnostics, ResultWarning

# With more triclusters than this on a dense background, "a few blocks" is not the story.
_FEW = 16
# Of a slice's largest loading. One slice in a few thousand joins a block by chance, this faintly.
_FAINT = 1 / 3


def report(
    prepared: Prepared,
    seen: Survey,
    model: Model | None,
    found: Sequence[Finding],
    *,
    finished: bool,
) -> Outcome:
    observed, triclusters = prepared.observed, []
    embeddings = [np.zeros((length, len(found) or 1)) for length in observed.shape]
    if model and found:
        fits = model.fits([finding.block for finding in found])
        order = sorted(range(len(found)), key=lambda at: -fits[at].strength)
        found, fits = [found[at] for at in order], [fits[at] for at in order]
        cubes = [
            [places[at] for places, at in zip(model.places, finding.block.indices, strict=True)]
            for finding in found
        ]
        triclusters = describe(observed, cubes, [finding.margin for finding in found], fits)
        for axis, sums in enumerate(loadings(model.everywhere(), found, model.places)):
            members = [finding.block.indices[axis] for finding in found]
            embeddings[axis][model.places[axis]] = _embedding(sums, members)
    modes = [
        build_mode(
            observed,
            axis,
            _strongest_first([np.array(each.indices[axis]) for each in triclusters], embedding),
            embedding,
            Diagnostics(marginals=marginals(embedding, observed)),
        )
        for axis, embedding in enumerate(embeddings)
    ]
    warnings = _warnings(len(found), is_dense=bool(model and model.is_dense), finished=finished)
    notes = [*prepared.notes, *_notes(prepared, seen, model)]
    return Outcome(modes, embeddings, triclusters, list(warnings), notes)


def _embedding(sums: Floats, members: Sequence[Indices]) -> Floats:
    """Each slice's loading on each block, where a typical member has 1, capped at unit length."""
    sums = sums / [np.median(np.abs(sums[at, column])) or 1.0 for column, at in enumerate(members)]
    return np.asarray(sums / np.maximum(np.linalg.norm(sums, axis=1), 1.0)[:, None])


def _strongest_first(groups: Sequence[Indices], embedding: Floats) -> list[Indices]:
    """Give a slice that several blocks share to the first in which it is not merely faint."""
    weights = np.zeros(embedding.shape)
    for column, group in enumerate(groups):
        weights[group, column] = np.abs(embedding[group, column]) + 1e-300
    best = weights.max(axis=1, keepdims=True)
    owners = np.where(best[:, 0] > 0, np.argmax(weights > _FAINT * best, axis=1), -1)
    return [np.flatnonzero(owners == owner) for owner in np.unique(owners[owners >= 0])]


def _warnings(count: int, *, is_dense: bool, finished: bool) -> Iterator[ResultWarning]:
    if is_dense and not 0 < count <= _FEW:
        yield ResultWarning(
            code="dense_structure",
            message="Nearly every slice carries structure: this is not a few blocks in noise, "
            'which is what this method looks for. Try method="partition", which groups all the '
            "slices.",
        )
    elif not count:
        yield ResultWarning(code="no_signal", message="No block stands out from the noise.")
    if not finished:
        yield ResultWarning(
            code="unexplained_signal",
            message=f"The search stopped at its limit, after {count} triclusters, and more "
            'remain. With this many, try method="partition".',
        )


def _notes(prepared: Prepared, seen: Survey, model: Model | None) -> Iterator[str]:
    titles = list(map(prepared.axis_title, range(3)))
    for title, live, length in zip(titles, seen.live, prepared.observed.shape, strict=True):
        if 0 < len(live) < length:
            yield (
                f"Slices of {title} that are constant or empty were left out: "
                f"{length - len(live):,} of {length:,}."
            )
    for background in model.backgrounds(titles) if model else ():
        yield f"Taken out as background: {background}. Set standardize=none to keep it."
