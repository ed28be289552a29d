"""Imputation recovers what is there, and invents nothing."""

import json

import numpy as np
import pytest
from tensorly import datasets

from msc_dbscan import InvalidTensorError, cluster
from msc_dbscan.datasets import make_example, make_groups, make_planted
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


def test_empty_slices_form_no_group_of_their_own():
    tensor = make_groups((40, 20, 20), groups=(2, 2, 2)).tensor
    tensor[:6] = np.nan

    result = cluster(tensor, method="partition", missing="impute")

    assert len(result.modes[0].clusters) == 2
    assert np.flatnonzero(result.modes[0].labels < 0).tolist() == list(range(6))
    assert "empty_slices" in warning_codes(result)


def test_refined_finds_a_strong_block_among_few_observed_cells_and_nothing_in_noise():
    absent = np.random.default_rng(1).random((50, 50, 50)) < 0.85
    planted, noise = make_planted(sizes=(10,), strength=300), make_planted(sizes=())

    found, nothing = (
        cluster(np.where(absent, np.nan, each.tensor), method="refined", missing="impute")
        for each in (planted, noise)
    )

    assert triclusters_of(found) == planted.triclusters
    assert not nothing.triclusters


def test_a_small_strong_block_is_filled_at_its_own_height():
    tensor = make_planted((60, 60, 60), sizes=(6,), strength=3000).tensor
    holed = np.where(np.random.default_rng(1).random(tensor.shape) < 0.2, np.nan, tensor)

    complete, imputed = (cluster(each, missing="impute").modes[0] for each in (tensor, holed))

    np.testing.assert_allclose(
        imputed.diagnostics.eigenvalues[:6], complete.diagnostics.eigenvalues[:6], rtol=0.02
    )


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
