"""Which slices of a mode a picture shows, and in what order."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from msc_dbscan import Mode, Result
from msc_service.plots._style import axis_title, slice_label

MAX_SHOWN = 300
MAX_LABELLED = 30
_SPARSE_LABELS = 12


@dataclass(frozen=True, eq=False)
class Order:
    mode: Mode
    indices: NDArray[np.intp]
    """The slices shown: cluster by cluster, and then those in no cluster."""

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def groups(self) -> list[tuple[int, slice]]:
        """Each label that is shown, with the positions that its slices take."""
        labels = self.mode.labels[self.indices]
        edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
        return [(int(labels[start]), slice(start, stop)) for start, stop in pairwise(edges)]

    @property
    def ticks(self) -> dict[int, str]:
        """Position to label, for every slice or, where they would collide, for a few."""
        count = len(self) if len(self) <= MAX_LABELLED else _SPARSE_LABELS
        positions = _evenly(np.arange(len(self)), count).tolist()
        return {place: slice_label(self.mode, self.indices[place]) for place in positions}

    @property
    def caption(self) -> str:
        total = len(self.mode.labels)
        if len(self) == total:
            return axis_title(self.mode)
        return f"{axis_title(self.mode, 14)}, {len(self)} of {total:,} slices"

    def positions_of(self, indices: list[int]) -> NDArray[np.intp]:
        return np.flatnonzero(np.isin(self.indices, indices))


def order_slices(result: Result, axis: int, limit: int = MAX_SHOWN) -> Order:
    """Order a mode by cluster, sampling each cluster evenly where there are over `limit` slices."""
    mode = result.modes[axis]
    rank = np.where(mode.labels < 0, len(mode.clusters), mode.labels)
    # Slices shared with a weaker tricluster go last in their cluster, next to that tricluster.
    weakest_block = np.zeros(len(rank), dtype=int)
    for number, block in enumerate(result.triclusters):
        weakest_block[block.indices[axis]] = number
    ordered = np.lexsort((weakest_block, rank))
    if len(ordered) > limit:
        groups = np.split(ordered, np.flatnonzero(np.diff(rank[ordered])) + 1)
        quotas = _quotas(np.array([len(group) for group in groups]), limit)
        ordered = _evenly(np.concatenate(list(map(_evenly, groups, quotas))), limit)
    return Order(mode, ordered)


def _quotas(sizes: NDArray[np.intp], limit: int) -> NDArray[np.intp]:
    """Share `limit` by size, after a floor that keeps 10 slices among 20,000 in sight."""
    floors = np.minimum(sizes, max(1, limit // (2 * len(sizes))))
    spare = max(0, limit - floors.sum())
    shares = np.cumsum(sizes - floors) * spare // max(1, (sizes - floors).sum())
    return np.asarray(floors + np.diff(shares, prepend=0))


def _evenly(items: NDArray[np.intp], count: int) -> NDArray[np.intp]:
    if len(items) <= count:
        return items
    return items[np.linspace(0, len(items) - 1, count).round().astype(np.intp)]
