"""`explain`: one pass for the profiles, then one read of the cells that need a closer look."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from msc_dbscan._describe.description import Description
from msc_dbscan._engine.indexing import Floats, Indices
from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._explain import loadings, profiles, variation
from msc_dbscan._explain.groups import Group, block_of, filled_in, groups_of
from msc_dbscan._explain.moments import tabulate
from msc_dbscan._explain.scores import Scores, without_blanks
from msc_dbscan._explain.stability import AnyResult, with_stability
from msc_dbscan._explain.traits.choice import add_traits
from msc_dbscan._explain.traits.findings import Finding, findings
from msc_dbscan._explain.traits.planes import Planes, Search, searches
from msc_dbscan._explain.triclusters import Comparison
from msc_dbscan._records import Findings, Mode, Tricluster

# A tensor of up to this many cells is read once, and every figure of it is exact.
_SMALL = 1 << 21
# What all the triclusters may read, for their contrasts and again for their loadings; and what
# one may, of a larger tensor.
_BLOCK_CELLS = (1 << 22, 1 << 18)


def explain(result: AnyResult, observed: Tensor, description: Description) -> AnyResult:
    """The result with its traits, profiles, shares of the variation and stability.

    `observed` is the tensor as it was given. What the method has filled in is kept.
    """
    result = with_stability(result)
    groups = [list(groups_of(mode, observed.shape)) for mode in result.modes]
    if any(groups) or result.triclusters:
        result = result.model_copy(update=_Explainer(result, observed, description, groups).found())
    return result


class _Explainer:
    """Each step asks for the sub-cubes that it needs, so that one read serves them all."""

    def __init__(
        self,
        result: Findings,
        observed: Tensor,
        description: Description,
        groups: Sequence[Sequence[Group]],
    ) -> None:
        observed, description = without_blanks(observed, description, result.modes)
        self.result, self.description, self.groups = result, description, groups
        self.scores = Scores.of(observed, description)
        self.tensor = self.scores.tensor
        self.whole = list(map(np.arange, observed.shape))
        if observed.size <= _SMALL:
            self.tensor = self.tensor.held()
        members = [[group.members for group in each] for each in groups]
        self.tables = tabulate(self.tensor, members, description)
        self.requests: list[tuple[list[list[Indices]], Callable[..., None]]] = []
        self.findings: dict[Group, list[Finding]] = defaultdict(list)
        self.shares: list[list[float | None]] = [[None] * (len(m.levels) + 1) for m in result.modes]
        self.of_blocks: list[dict[str, Any]] = [{} for _ in result.triclusters]

    def found(self) -> dict[str, Any]:
        profiles.add_profiles(self.tables, self.groups, self.description, self.scores)
        for mode, groups in zip(self.result.modes, self.groups, strict=True):
            if groups:
                self._ask_for_clusters(mode.axis, groups)
                self._ask_for_variation(mode)
        for block, found in zip(self.result.triclusters, self.of_blocks, strict=True):
            self._ask_for_block(block, found)
        cubes = self.tensor.blocks([each for wanted, _ in self.requests for each in wanted])[::-1]
        for wanted, use in self.requests:
            use(*(cubes.pop() for _ in wanted))
        for groups in self.groups:
            add_traits(groups, self.findings, self.description)
        blocks = zip(self.result.triclusters, self.of_blocks, strict=True)
        return {
            "modes": tuple(map(filled_in, self.result.modes, self.groups, self.shares)),
            "triclusters": [block.model_copy(update=found) for block, found in blocks],
        }

    def _ask_for_clusters(self, axis: int, groups: Sequence[Group]) -> None:
        result, description = self.result, self.description
        # Groups are there for themselves, whatever blocks they form or lie beside.
        blocks = {} if result.method_used == "partition" else dict(enumerate(result.triclusters))
        for group in groups:
            group.found["tricluster"] = block_of(group, axis, blocks)
        for foci in profiles.Foci.wanted(axis, groups, description):
            add = partial(foci.add, description=description, scores=self.scores)
            self.requests.append(([foci.selection], add))
        for search in searches(
            axis, groups, result.triclusters, self.tables, description, self.scores
        ):
            self.requests.append(([search.selection], partial(self._search, search)))

    def _search(self, search: Search, cells: Floats) -> None:
        planes = Planes(search, cells, self.scores, has_missing=self.description.missing > 0)
        for group, finding in findings(planes, self.description):
            self.findings[group].append(finding)

    def _ask_for_variation(self, mode: Mode) -> None:
        if self.tensor.is_sparse:
            self.shares[mode.axis] = variation.explained_in_sparse(self.tensor, mode)
            return
        selection, weights = self.whole, None
        if self.tensor.size > _SMALL:
            selection, weights = variation.sample_for(mode.axis, self.result.modes)
        rows = selection[mode.axis]
        if mode.outliers:
            rows = np.setdiff1d(rows, mode.outliers)
            selection = [*selection[: mode.axis], rows, *selection[mode.axis + 1 :]]

        def use(cells: Floats) -> None:
            self.shares[mode.axis] = variation.explained_in(
                cells, mode, rows, weights, has_missing=self.description.missing > 0
            )

        self.requests.append(([selection], use))

    def _ask_for_block(self, block: Tricluster, found: dict[str, Any]) -> None:
        room = _BLOCK_CELLS[0] // len(self.of_blocks)
        room = room if self.tensor.size <= _SMALL else min(room, _BLOCK_CELLS[1])
        first = Comparison.of(block, self.description, room)
        counts, sums, squares = self.tables[0, 1][:, -1]
        total = squares.sum() - sums.sum() ** 2 / counts.sum()

        def compare(cells: Floats) -> None:
            found.update(first.found(cells, total, self.scores))
            # Groups that meet may be high for their times, though not for their places.
            is_of_groups = (block.method or self.result.method_used) == "partition"
            if is_of_groups and not found["contrast"] and self.tensor.size <= _SMALL:
                second = Comparison.of(block, self.description, room, choice=1)
                again = second.found(self.tensor.blocks([second.selection])[0], total, self.scores)
                found.update(again if again["contrast"] else {})

        def weigh(*cells: Floats) -> None:
            level = np.median(sums[counts > 0] / counts[counts > 0])
            factors = loadings.loadings(parts, cells, float(level))
            found["loadings"] = tuple(factor.round(6).tolist() for factor in factors)

        self.requests.append(([first.selection], compare))
        if block.loadings is None:
            parts = loadings.selections(
                list(map(np.array, block.indices)), self.description, room // 2
            )
            self.requests.append((parts, weigh))
