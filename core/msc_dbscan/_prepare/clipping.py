"""The cells around zero and without far outliers, for the steps that work on their values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.tensor import Floats, Spans, Tensor
from msc_dbscan._prepare.transforms import stored_sample


@dataclass(frozen=True)
class Clipper:
    """Clips far outliers, which would pass for structure, and takes the median away."""

    low: float
    high: float
    centre: float
    unit: float

    @classmethod
    def of(cls, tensor: Tensor, largest: float) -> "Clipper":
        """From a sample of the cells, and the largest magnitude of any."""
        values = np.sort(stored_sample(tensor))
        tail = len(values) // 500
        low, centre, high = (float(values[at]) for at in (tail, len(values) // 2, -1 - tail))
        if low == high:
            return cls(-largest, largest, centre, largest or 1.0)
        margin = high / 2 - low / 2
        # In normal noise the margin is two interquartile ranges. There a far cell is more likely
        # part of a small, strong group than of a tail, and gets more room.
        quartiles = values[3 * len(values) // 4] - values[len(values) // 4] if margin < 1e300 else 0
        room = 5 * margin if margin < 2.6 * quartiles else margin
        return cls(low - room, high + room, centre, margin or largest)

    def unclipped(self) -> "Clipper":
        """The same, clipping only what could not be squared."""
        return replace(
            self, low=self.centre - 1e100 * self.unit, high=self.centre + 1e100 * self.unit
        )

    def __call__(self, tile: NDArray[Any], _spans: Spans) -> Floats:
        values = tile.astype(np.float64, order="C")
        np.clip(values, self.low, self.high, out=values)
        values /= self.unit
        values -= self.centre / self.unit
        return values
