"""What a method may ask about the clusters that it found."""

from collections.abc import Sequence

from msc_dbscan._engine.tensor import Indices, Tensor
from msc_dbscan._evidence.leftover_signal import Probe
from msc_dbscan._evidence.scores import Mask, Sample
from msc_dbscan._evidence.triclusters import match_clusters
from msc_dbscan._result import Tricluster


class Evidence:
    """Tests on `values`, which may lack cells, with means in the units of `observed`.

    `ranked` lists each axis's slices, the most promising first.
    """

    def __init__(
        self, observed: Tensor, values: Tensor, ranked: Sequence[Indices] | None = None
    ) -> None:
        self._observed, self._ranked, self._sample = observed, ranked, Sample(observed)

    def match(self, clusters: Sequence[Sequence[Indices]]) -> list[Tricluster]:
        """The significant combinations of one cluster from each mode, strongest first."""
        axes = zip(clusters, self._observed.shape, strict=True)
        rest = any(sum(map(len, groups)) < length for groups, length in axes)
        return match_clusters(self._observed, self._sample, clusters, has_background=rest)[0]

    def has_signal(self, outside: Sequence[Sequence[Sequence[int] | Indices]] = ()) -> bool:
        """Whether a short search finds a significant block outside some sub-cubes."""
        mask = Mask(self._observed.shape)
        for indices in outside:
            mask.add(list(indices))  # type: ignore[arg-type]
        if self._ranked is None:
            return Probe.evenly_spread(self._observed, self._sample, mask).has_signal()
        return Probe.of_first(self._observed, self._sample, mask, self._ranked).has_signal()

    def is_dense(self) -> bool:
        """Whether nearly every slice carries structure."""
        mask = Mask(self._observed.shape)
        return Probe.evenly_spread(self._observed, self._sample, mask).is_dense()
