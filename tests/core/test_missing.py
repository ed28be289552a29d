"""Imputation recovers what is there, and invents nothing."""

import json

import numpy as np
import pytest
from tensorly import datasets

from msc_dbscan import InvalidTensorError, cluster
from msc_dbscan.datasets import make_example, make_planted
from tests.support.scoring import triclusters_of, warning_codes

METHODS = ["msc-dbscan", "refined", "partition"]


@pytest.mark.parametrize("method", METHODS)
def test_blocks_survive_the_loss_of_a_fifth_of_the_cells(method):
    example = make_example()
    absent = np.random.default_rng(0).random(example.tensor.shape) < 0.2
    tensor = np.where(absent, np.nan, example.tensor)

    result = cluster(tensor, method=method, missing="impute")

    assert triclusters_of(result) == example.triclusters
    assert result.missing_cells == absent.sum()
    assert "imputed" in warning_codes(result)
    block = tensor[np.ix_(*result.triclusters[0].indices)]
    assert result.triclusters[0].mean == pytest.approx(np.nanmean(block))


@pytest.mark.parametrize("share", [0.7, 1.0])
@pytest.mark.parametrize("method", METHODS)
def test_a_block_of_missing_cells_is_no_cluster(method, share):
    rng = np.random.default_rng(1)
    tensor = 50 + rng.exponential(size=(40, 40, 40))
    tensor[:15, :20, :20][rng.random((15, 20, 20)) < share] = np.nan

    result = cluster(tensor, method=method, missing="impute")

    assert not result.triclusters
    assert "no_signal" in warning_codes(result)


def test_slices_that_lack_the_same_cells_of_a_strong_pattern_are_no_group():
    rng = np.random.default_rng(2)
    pattern = 10 * rng.standard_normal((30, 2)) @ rng.standard_normal((2, 20))
    tensor = pattern + rng.standard_normal((40, 30, 20))
    tensor[:20, :15, :10] = np.nan

    assert not cluster(tensor, method="partition", missing="impute").modes[0].clusters


@pytest.mark.parametrize("method", METHODS)
def test_a_slice_that_is_all_missing_leaves_the_others_alone(method):
    example = make_example()
    example.tensor[20] = np.nan

    result = cluster(example.tensor, method=method, missing="impute")

    assert triclusters_of(result) == example.triclusters


def test_a_tensor_that_is_all_missing_is_refused():
    with pytest.raises(InvalidTensorError, match="All 8 cells"):
        cluster(np.full((2, 2, 2), np.nan), missing="impute")


def test_a_complete_tensor_is_not_imputed():
    tensor = make_planted().tensor

    assert cluster(tensor, missing="impute").modes == cluster(tensor).modes


def il2():
    return datasets.load_IL2data().tensor.reshape(13, 48, 8)


def kinetic():
    data = datasets.load_kinetic()
    return np.where(data.missing_values_position, np.nan, data.tensor)[:, :, :, 30]


@pytest.mark.parametrize("load", [il2, kinetic])
@pytest.mark.parametrize("method", METHODS)
def test_real_tensors_with_missing_cells_run(method, load):
    tensor = load()

    result = cluster(tensor, method=method, missing="impute")

    assert result.missing_cells == np.isnan(tensor).sum() > 0
    assert "no_signal" not in warning_codes(result)
    json.dumps(result.model_dump(), allow_nan=False)
