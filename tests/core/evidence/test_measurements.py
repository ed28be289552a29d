"""The small fits that the tests of blocks rest on, beside their definitions."""

import numpy as np
import pytest
from scipy.special import ndtri

from msc_dbscan._engine.tensor import LocalTensor
from msc_dbscan._evidence.measurements.rank_one import rank_one_terms
from msc_dbscan._evidence.measurements.units import find_units


def units_of(rows):
    tensor = LocalTensor(np.array(rows, float)[:, :, None])
    return find_units(tensor, list(map(np.arange, tensor.shape)), [0], by_slice=True)


def test_a_unit_is_the_median_and_a_quartile_of_the_observed_distances_from_it():
    nan = np.nan
    units = units_of([[3, 1, 2, 9, 4, nan], [nan, 50, 10, 30, 20, -1000], [7] * 6, [nan] * 6])

    assert units.centres[0].tolist() == [3, 20, 7, 0]
    # A slice that does not vary takes the typical spread.
    assert units.spreads[0] * ndtri(0.875) == pytest.approx([2, 30, 30, 30])
    assert units.finest == 0


def test_counts_resolve_no_spread_far_below_their_step():
    units = units_of([[0, 0, 0, 0, 0, 2, 2, 4]])

    assert units.finest * units.spreads[0][0] == pytest.approx(0.7 * 2)


@pytest.mark.parametrize("unit", [1e-50, 1.0, 1e50])
def test_orthogonal_terms_are_found_until_one_is_too_small(unit):
    random, sizes = np.random.default_rng(0), unit * np.array([900.0, 90, 9, 0.9, 0.09, 0.009])
    factors = [np.linalg.qr(random.standard_normal((side, 6)))[0] for side in (7, 9, 8)]
    block = np.einsum("r,ir,jr,kr->ijk", sizes, *factors)

    found, vectors = rank_one_terms(block, 6, least=2 * unit)

    assert found == pytest.approx(sizes[:4], rel=1e-4, abs=0)
    for ours, known in zip(vectors, factors, strict=True):
        assert np.abs(ours.T @ known[:, :4]) == pytest.approx(np.eye(4), abs=1e-3)
    assert len(rank_one_terms(block, 6, least=np.inf)[0]) == 3


def test_a_block_of_zeros_has_terms_of_no_size():
    sizes, factors = rank_one_terms(np.zeros((3, 4, 5)), 2)

    assert not np.any(sizes)
    assert not np.vstack(factors).any()
