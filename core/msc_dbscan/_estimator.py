"""The scikit-learn face of `cluster`."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from msc_dbscan._cluster import cluster
from msc_dbscan._parameters import (
    DEFAULTS,
    MISSING_NOT_GIVEN,
    ClusterCounts,
    Method,
    Missing,
    Normalize,
    Standardize,
    Transform,
)
from msc_dbscan._result import Result


class MSCDBSCAN(BaseEstimator):  # type: ignore[misc]
    """Triclustering of a three-way tensor. The parameters are those of `cluster`.

    Attributes
    ----------
    labels_ : three integer arrays, one an axis; -1 is "in no cluster".
    result_ : the `Result` that `cluster` gives.
    """

    labels_: list[NDArray[np.int64]]
    result_: Result

    def __init__(
        self,
        *,
        method: Method = DEFAULTS.method,
        epsilon: float | None = DEFAULTS.epsilon,
        normalize: Normalize = DEFAULTS.normalize,
        rounds: int = DEFAULTS.rounds,
        missing: Missing = MISSING_NOT_GIVEN,
        n_clusters: ClusterCounts = DEFAULTS.n_clusters,
        standardize: Standardize | None = None,
        transform: Transform | None = None,
        threads: int | None = None,
    ) -> None:
        self.method = method
        self.epsilon = epsilon
        self.normalize = normalize
        self.rounds = rounds
        self.missing = missing
        self.n_clusters = n_clusters
        self.standardize = standardize
        self.transform = transform
        self.threads = threads

    def fit(self, X: Any, y: object = None) -> Self:
        """Cluster the tensor `X`, of shape (m0, m1, m2). `y` is ignored."""
        self.result_ = cluster(X, **self.get_params())
        self.labels_ = [mode.labels for mode in self.result_.modes]
        return self

    def fit_predict(self, X: Any, y: object = None) -> list[NDArray[np.int64]]:
        """Cluster `X`, and return `labels_`."""
        return self.fit(X).labels_
