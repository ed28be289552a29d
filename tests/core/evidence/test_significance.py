"""Noise is called noise, and signal that a method misses is reported."""

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.cases import NOISE
from msc_dbscan import cluster
from msc_dbscan._evidence.measurements.statistics import tail_evidence
from msc_dbscan.datasets import make_groups, make_planted
from tests.support.scoring import warning_codes


@pytest.mark.parametrize("law", NOISE)
@pytest.mark.parametrize("method", ["msc", "msc-dbscan", "refined", "partition"])
def test_noise_has_no_triclusters(method, law):
    for seed in range(3):
        result = cluster(NOISE[law](np.random.default_rng(seed)), method=method)

        assert not result.triclusters
        assert warning_codes(result) & {"no_signal", "no_groups"}


def test_the_published_method_keeps_its_clusters_in_noise_but_says_so():
    result = cluster(make_planted(sizes=()).tensor, method="msc")

    assert all(mode.clusters for mode in result.modes)
    assert result.warnings[0].code == "no_signal"


@pytest.mark.parametrize("strength", [30, (150, 80)])
def test_missed_signal_names_the_method_to_try(strength):
    result = cluster(make_planted(strength=strength).tensor)

    assert result.warnings[0].code == "unexplained_signal"
    assert "refined" in result.warnings[0].message
    assert not warning_codes(result) & {"no_signal", "dense_structure"}


@pytest.mark.parametrize("method", ["msc-dbscan", "refined"])
def test_dense_structure_names_partition(method):
    result = cluster(make_groups().tensor, method=method)

    (warning,) = (warning for warning in result.warnings if warning.code == "dense_structure")
    assert "partition" in warning.message


def test_the_tail_bound_holds_for_sparse_binary_cells_and_is_not_far_off():
    values, weights = np.array([-0.01, 0.99]), np.array([0.99, 0.01])

    for ones in (5, 20, 100):
        evidence = tail_evidence(values, weights, ones - 2.0, 200.0, 0.0)
        exact = -binom.logsf(ones - 1, 200, 0.01)
        assert exact - 4 < evidence <= exact
