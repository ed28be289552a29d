"""MSC and MSC-DBSCAN on one mode, from its slices' eigenpairs."""

from dataclasses import dataclass
from math import log, sqrt

import numpy as np

from msc_dbscan._engine.eigenpairs import Eigenpairs
from msc_dbscan._engine.similarity import marginals
from msc_dbscan._engine.tensor import Floats, Indices, Tensor
from msc_dbscan._parameters import Parameters
from msc_dbscan._published.dbscan import dbscan_groups

# Marginals or gaps closer than this share of the largest marginal are equal up to rounding.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Selection:
    """The slices above the widest gap, trimmed until their spread is within the bound."""

    indices: Indices
    gap: float
    spread: float
    epsilon: float
    bound: float
    hypothesis_holds: bool


@dataclass(frozen=True)
class Round:
    """One application of the method to the slices that are left."""

    embedding: Floats
    marginals: Floats
    selection: Selection | None
    """In positions among those slices. None where their marginals are all equal."""
    clusters: list[Indices]
    """In positions along the axis, strongest first."""


def run_round(pairs: Eigenpairs, slices: Indices, parameters: Parameters, tensor: Tensor) -> Round:
    roots = pairs.singular_values[slices]
    weights = np.square(roots / roots.max()) if roots.any() else roots
    embedding = weights[:, None] * pairs.vectors[slices]
    sums = marginals(embedding, tensor)
    selection = select(sums, parameters.epsilon)
    if selection is None:
        groups = []
    elif parameters.method == "msc":
        groups = [selection.indices]
    else:
        groups = dbscan_groups(embedding, selection.indices, sqrt(selection.bound), tensor)
        groups.sort(key=lambda group: -round(sums[group].sum() / len(group), 9))
    return Round(embedding, sums, selection, [slices[group] for group in groups])


def select(sums: Floats, epsilon: float | None) -> Selection | None:
    """Cut the sorted marginals at their widest gap, then drop the lowest until they are close."""
    length = len(sums)
    order = np.argsort(sums, kind="stable")
    ascending = sums[order]
    rounding = _ROUNDING * ascending[-1]
    if ascending[-1] - ascending[0] <= rounding:
        return None
    gaps = ascending[1:] - ascending[:-1]
    widest = int(np.flatnonzero(gaps >= gaps.max() - min(rounding, gaps.max() / 2))[-1])
    outside = widest + 1
    while True:
        used = 1 / outside**2 if epsilon is None else epsilon
        bound = (length - outside) * used / 2 + sqrt(log(outside))
        spread = float(ascending[-1] - ascending[outside])
        if spread <= bound:
            holds = used * outside**2 <= 1 + 1e-12
            indices = np.sort(order[outside:])
            return Selection(indices, float(gaps[widest]), spread, used, bound, holds)
        outside += 1
