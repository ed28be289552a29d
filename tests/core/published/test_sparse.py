"""The published methods give on entries what they give on the dense form."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array, issparse

from msc_dbscan import InvalidTensorError, cluster
from msc_dbscan._engine.sparse import tensor as sparse_tensor
from msc_dbscan._published import step6_dbscan
from tests.support.scoring import clusters_of


def sparse_like(shape, density, seed, signed=True):
    """Two blocks among scattered values, with a slice of each axis empty."""
    rng = np.random.default_rng(seed)
    tensor = rng.standard_normal(shape) * (rng.random(shape) < density)
    for block in range(2):
        cube = tensor[
            tuple(slice(block * (side // 5), (block + 1) * (side // 5)) for side in shape)
        ]
        cube += rng.normal(3, 0.3, cube.shape) * (rng.random(cube.shape) < 0.8)
    tensor[-1] = tensor[:, -2] = tensor[:, :, -3] = 0
    return tensor if signed else np.abs(tensor)


def assert_same_as_dense(tensor, **parameters):
    result, expected = cluster(coo_array(tensor), **parameters), cluster(tensor, **parameters)
    for mode, dense in zip(result.modes, expected.modes, strict=True):
        found, known = mode.diagnostics, dense.diagnostics
        np.testing.assert_allclose(found.eigenvalues, known.eigenvalues, rtol=1e-9)
        np.testing.assert_allclose(found.marginals, known.marginals, rtol=1e-6, atol=1e-7)
        np.testing.assert_array_equal(mode.labels, dense.labels)
        for group, same in zip(mode.clusters, dense.clusters, strict=True):
            assert group.mean_similarity == pytest.approx(same.mean_similarity, abs=1e-6)
    return result


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    shape=st.tuples(*[st.integers(25, 50)] * 3),
    density=st.sampled_from([0.003, 0.03, 0.1, 1.0]),
    seed=st.integers(0, 1000),
    signed=st.booleans(),
    method=st.sampled_from(["msc", "msc-dbscan"]),
    normalize=st.sampled_from(["none", "columns", "center"]),
)
def test_same_labels(shape, density, seed, signed, method, normalize):
    if normalize == "columns":
        # Columns that share no row all have the eigenvalue 1.
        density = max(density, 0.1)
    tensor = sparse_like(shape, density, seed, signed)

    assert_same_as_dense(tensor, method=method, normalize=normalize)


@pytest.mark.parametrize(("normalize", "density"), [("none", 0.005), ("center", 0.0005)])
def test_same_labels_by_tiles_with_a_sparse_embedding(monkeypatch, normalize, density):
    monkeypatch.setattr(sparse_tensor, "_TILE_ENTRIES", 2000)
    monkeypatch.setattr(step6_dbscan, "_TILE_ROWS", 8)
    tensor = np.pad(sparse_like((40, 25, 30), 0, 0), ((0, 100), (0, 5), (0, 400)))
    rng = np.random.default_rng(1)
    tensor += rng.standard_normal(tensor.shape) * (rng.random(tensor.shape) < density)

    result = assert_same_as_dense(tensor, normalize=normalize)

    assert issparse(result.embeddings[0])
    assert len(result.modes[0].clusters) == 2


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("normalize", ["none", "columns", "center"])
def test_values_that_cannot_be_squared(scale, normalize):
    assert_same_as_dense(sparse_like((15, 16, 17), 0.5, 0) * scale, normalize=normalize)


def test_centring_leaves_nothing_of_full_constant_columns():
    tensor = np.zeros((12, 10, 8))
    tensor[:, :, :3] = 1e8 + 0.1
    tensor[:6] += np.random.default_rng(0).random((6, 10, 8))

    result = cluster(coo_array(tensor), normalize="center")

    expected = cluster(tensor, normalize="center").modes[0].diagnostics.eigenvalues
    np.testing.assert_allclose(result.modes[0].diagnostics.eigenvalues, expected, rtol=1e-9)
    assert not expected[6:].any()


def test_equal_eigenvalues_of_events_do_not_depend_on_the_order_of_the_slices():
    rng = np.random.default_rng(0)
    events = rng.random((60, 50, 40)) < 0.004
    orders = [rng.permutation(length) for length in events.shape]

    plain, permuted = cluster(coo_array(events)), cluster(coo_array(events[np.ix_(*orders)]))

    for before, after, order in zip(plain.modes, permuted.modes, orders, strict=True):
        marginals = before.diagnostics.marginals[order]
        np.testing.assert_allclose(after.diagnostics.marginals, marginals, atol=1e-7)


@pytest.mark.parametrize("normalize", ["none", "columns", "center"])
def test_a_tensor_of_a_trillion_cells_costs_its_entries(normalize):
    rng, shape = np.random.default_rng(0), (2_500, 11_000, 40_000)
    block = np.indices((12, 12, 12)).reshape(3, -1) + 100
    at = np.hstack([rng.integers(shape, size=(10_000, 3)).T, block])
    values = rng.uniform(1, 1.1, at.shape[1])
    values[-block.shape[1] :] *= rng.choice([1, 0], block.shape[1], p=[0.9, 0.1])
    cluster(coo_array(sparse_like((9, 9, 9), 0.5, 0)))

    tracemalloc.start()
    result = cluster(coo_array((values, tuple(at)), shape), normalize=normalize)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert clusters_of(result) == [[list(range(100, 112))]] * 3
    assert peak < 300 << 20


@pytest.mark.parametrize(
    ("value", "code"), [(np.nan, "missing_values"), (np.inf, "infinite_values")]
)
def test_entries_that_are_not_finite_are_located(value, code):
    tensor = sparse_like((15, 16, 17), 0.1, 0)
    tensor[7, 8, 9] = value

    with pytest.raises(InvalidTensorError, match=r"\(7, 8, 9\)") as raised:
        cluster(coo_array(tensor))

    assert raised.value.code == code


@pytest.mark.parametrize("normalize", ["none", "columns", "center"])
def test_no_entries_give_no_clusters(normalize):
    assert clusters_of(cluster(coo_array((5, 6, 7)), normalize=normalize)) == [[], [], []]
