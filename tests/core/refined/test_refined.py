"""Plant blocks, and demand them back."""

import numpy as np
import pytest

from benchmarks.cases import BLOCKS
from msc_dbscan import cluster
from msc_dbscan.datasets import make_planted
from tests.support.scoring import ari_of, triclusters_of, warning_codes


@pytest.mark.parametrize("case", BLOCKS)
def test_planted_blocks_are_found_without_ghosts(case):
    planted = BLOCKS[case](0)

    result = cluster(planted.tensor, method="refined", missing="impute")

    assert len(result.triclusters) == len(planted.triclusters)
    assert ari_of(planted, result) >= 0.9
    assert warning_codes(result) <= {"imputed"}


@pytest.mark.parametrize("shared", [(5, 0, 0), (10, 0, 0), (5, 5, 0), (4, 4, 4)], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_triclusters_show_an_overlap_and_labels_the_stronger(shared, seed):
    planted = make_planted(strength=(90, 80), shared=shared, shuffle=True, seed=seed)

    result = cluster(planted.tensor, method="refined")

    assert [tricluster.indices for tricluster in result.triclusters] == planted.triclusters
    for mode, labels in zip(result.modes, planted.labels, strict=True):
        np.testing.assert_array_equal(mode.labels, labels)


def test_faint_members_of_a_strong_block_join_it():
    tensor = make_planted(sizes=()).tensor
    tensor[:12, :10, :10] += np.repeat([30.0, 0.8], [8, 4])[:, None, None]

    assert triclusters_of(cluster(tensor, method="refined")) == [
        (list(range(12)), list(range(10)), list(range(10)))
    ]


def test_blocks_without_noise_are_exact():
    planted = make_planted(noise=0, uneven=True, signed=True, shuffle=True)

    assert triclusters_of(cluster(planted.tensor, method="refined")) == sorted(planted.triclusters)


def test_strength_is_in_units_of_the_noise():
    planted = make_planted(strength=(600, 200), noise=5, signed=True)

    result = cluster(planted.tensor + 100, method="refined")

    assert [block.strength for block in result.triclusters] == pytest.approx([120, 40], rel=0.07)


def test_parameters_of_other_methods_are_reported_as_unused():
    result = cluster(make_planted().tensor, method="refined", epsilon=0.001)

    assert warning_codes(result) == {"unused_parameter"}
    assert result.modes[0].diagnostics.epsilon is None


@pytest.mark.parametrize("slices", [8, 13])
def test_a_wide_slab_is_not_confused_with_its_complement(slices):
    tensor = make_planted((30, 30, 30), sizes=()).tensor
    tensor[:slices] += 3

    (block,) = cluster(tensor, method="refined").triclusters

    assert block.indices == (list(range(slices)), list(range(30)), list(range(30)))
    assert block.strength == pytest.approx(3 * (slices * 900) ** 0.5, rel=0.2)


def test_an_outlier_in_sparse_counts_does_not_set_the_noise_level():
    tensor = np.random.default_rng(0).poisson(0.1, (20, 20, 20)).astype(float)
    tensor[:5, :5, :5] += 3
    (clean,) = cluster(tensor, method="refined").triclusters
    tensor[15, 15, 15] = 9999

    (block,) = cluster(tensor, method="refined").triclusters

    assert block.strength == pytest.approx(clean.strength, rel=0.05)
