"""Every slice gets its group, and no groups are found where there are none."""

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

from benchmarks.cases import GROUPS
from msc_dbscan import cluster
from msc_dbscan.datasets import make_groups
from tests.support.public_data import public_file
from tests.support.scoring import ari_of, warning_codes


def counts(result):
    return [len(mode.clusters) for mode in result.modes]


@pytest.mark.parametrize("case", GROUPS)
def test_planted_groups_are_found(case):
    planted = GROUPS[case](0)

    assert ari_of(planted, cluster(planted.tensor, method="partition", missing="impute")) >= 0.9


def test_a_long_axis_is_grouped_from_a_draw_of_its_slices():
    planted = make_groups((2600, 8, 6), groups=(4, 2, 2), contrast=3)

    assert ari_of(planted, cluster(planted.tensor, method="partition")) == 1


def test_near_groups_are_told_apart_beside_a_distant_one():
    rng = np.random.default_rng(0)
    labels = np.arange(60) % 3
    levels = np.array([0.0, 2.0, 30.0])[labels] + 0.15 * rng.standard_normal(60)

    result = cluster(levels[:, None, None] + rng.standard_normal((60, 30, 20)), method="partition")

    assert adjusted_rand_score(labels, result.modes[0].labels) == 1


@pytest.mark.parametrize("law", ["normal", "uniform"])
def test_continuous_structure_has_no_groups(law):
    rng = np.random.default_rng(0)
    factors = [getattr(rng, law)(size=(length, 3)) for length in (60, 40, 30)]
    tensor = 3 * np.einsum("ir,jr,kr->ijk", *factors) + rng.standard_normal((60, 40, 30))

    result = cluster(tensor, method="partition")

    assert counts(result) == [0, 0, 0]
    assert warning_codes(result) == {"no_groups"}


@pytest.mark.parametrize(
    ("n_clusters", "expected"),
    [(2, [2, 2, 2]), ((6, None, 1), [6, 3, 1]), (45, [45, 45, 2]), ((60, 2, 2), [60, 2, 2])],
)
def test_a_given_count_is_honoured(n_clusters, expected):
    result = cluster(make_groups().tensor, method="partition", n_clusters=n_clusters)

    assert counts(result) == expected
    assert all((mode.labels >= 0).all() for mode in result.modes)


def test_more_groups_than_different_slices_is_reported():
    tensor = np.arange(8.0)[:, None, None] % 2 * np.ones((8, 4, 4))

    result = cluster(tensor, method="partition", n_clusters=(3, None, None))

    assert counts(result)[0] == 2
    assert "fewer_groups" in warning_codes(result)


def test_the_number_of_triclusters_is_bounded():
    result = cluster(make_groups(groups=(10, 8, 6), contrast=2).tensor, method="partition")

    assert counts(result) == [10, 8, 6]
    assert 0 < len(result.triclusters) <= 64


def test_handwritten_digits_are_grouped_about_as_well_as_by_kmeans_told_the_count():
    digits = load_digits()

    result = cluster(digits.images[:700], method="partition")

    assert adjusted_rand_score(digits.target[:700], result.modes[0].labels) > 0.6


def test_school_contacts_fall_into_classes():
    school = np.load(public_file("school.npz"))

    result = cluster(school["contacts"], method="partition")

    assert adjusted_rand_score(school["classes"], result.modes[0].labels) >= 0.93


@pytest.mark.parametrize("shape", [(200, 5, 5), (200, 1, 1)])
def test_groups_that_differ_in_one_cell_are_found(shape):
    tensor = np.random.default_rng(0).standard_normal(shape)
    tensor[:100, 0, 0] += 100

    labels = cluster(tensor, method="partition").modes[0].labels

    assert adjusted_rand_score(np.arange(200) < 100, labels) == 1
