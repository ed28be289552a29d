"""`msc` and `msc-dbscan` against a plain transcription of their steps, and known answers."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from msc_dbscan import cluster
from msc_dbscan.datasets import make_example, make_groups, make_planted
from tests.support import reference
from tests.support.public_data import public_file
from tests.support.scoring import clusters_of, triclusters_of, warning_codes


def assert_follows_the_steps(tensor, **parameters):
    result = cluster(tensor, **parameters)
    for mode, expected in zip(result.modes, reference.textbook(tensor, **parameters), strict=True):
        found = mode.diagnostics
        np.testing.assert_allclose(found.eigenvalues, expected.eigenvalues, rtol=1e-10)
        np.testing.assert_allclose(found.marginals, expected.marginals, rtol=1e-6, atol=1e-12)
        assert found.msc_indices == expected.selected
        assert sorted(group.indices for group in mode.clusters) == sorted(expected.clusters)
        if expected.selected:
            assert found.bound == pytest.approx(expected.bound)
            assert found.gap == pytest.approx(expected.gap, abs=1e-6)
        for label, group in enumerate(mode.clusters):
            assert np.flatnonzero(mode.labels == label).tolist() == group.indices


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    shape=st.tuples(*[st.integers(6, 36)] * 3),
    strength=st.sampled_from([0.0, 15.0, 60.0, 300.0]),
    offset=st.sampled_from([0.0, 3.0]),
    seed=st.integers(0, 1000),
    method=st.sampled_from(["msc", "msc-dbscan"]),
    epsilon=st.sampled_from([None, 1e-6, 1e-3, 0.5]),
    normalize=st.sampled_from(["none", "columns", "center"]),
)
def test_follows_the_steps(shape, strength, offset, seed, method, epsilon, normalize):
    sizes = [tuple(length // 3 for length in shape), 2]
    tensor = make_planted(shape, sizes=sizes, strength=strength, shuffle=True, seed=seed).tensor

    assert_follows_the_steps(tensor + offset, method=method, epsilon=epsilon, normalize=normalize)


@pytest.mark.parametrize("shape", [(700, 9, 8), (5, 300, 12), (7, 6, 400), (90, 85, 81)])
def test_follows_the_steps_on_long_axes_and_across_tiles(shape):
    sizes = [tuple(length // 3 for length in shape)] * 2
    assert_follows_the_steps(make_planted(shape, sizes=sizes, strength=200, seed=1).tensor)


@pytest.mark.parametrize("epsilon", [0.012, 0.02, 0.05, 1.0])
def test_dbscan_by_tiles_agrees_when_most_of_a_long_axis_is_selected(epsilon):
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.standard_normal((8, 3)))[0].T.repeat(450, axis=0)
    directions += 0.005 * rng.standard_normal(directions.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    tensor = np.concatenate([directions, 1e-3 * rng.random((50, 8))])[:, None] * [[1.0], [2.0]]
    expected = reference.one_round(*reference.eigenpairs(tensor, 0), epsilon=epsilon)

    result = cluster(tensor, epsilon=epsilon)

    assert len(expected.selected) > 512, "the rows must not fit one tile"
    assert clusters_of(result)[0] == sorted(expected.clusters)


@pytest.mark.parametrize("method", ["msc", "msc-dbscan"])
def test_flow_injection_data_gives_the_known_answer(method):
    tensor = scipy.io.loadmat(public_file("fia.mat"))["X"].reshape((12, 100, 89), order="F")

    result = cluster(tensor, method=method, epsilon=0.00013)

    assert clusters_of(result) == [[[6, 10, 11]], [list(range(7))], [list(range(28, 48))]]
    diagnostics = [mode.diagnostics for mode in result.modes]
    largest = [(found.eigenvalues.max(), found.marginals.max()) for found in diagnostics]
    known = [(244.276571, 6.047637), (68.044028, 21.465830), (32.476365, 43.675689)]
    np.testing.assert_allclose(largest, known, atol=1e-6)


def test_two_blocks_give_two_triclusters_not_eight():
    example = make_example()

    result = cluster(example.tensor)

    assert triclusters_of(result) == sorted(example.triclusters)
    assert not result.warnings
    for tricluster in result.triclusters:
        block = example.tensor[np.ix_(*tricluster.indices)]
        assert (tricluster.mean, tricluster.rmse) == pytest.approx((block.mean(), block.std()))
        assert tricluster.strength == pytest.approx(120, rel=0.05)
        assert tricluster.p_value < 1e-50


def test_msc_leaves_the_two_blocks_as_one_cluster():
    assert clusters_of(cluster(make_example().tensor, method="msc")) == [[list(range(12))]] * 3


def test_a_signed_block_of_zero_mean_is_a_tricluster():
    tensor = make_planted((30, 30, 30), sizes=()).tensor
    signs = np.resize([1.0, -1.0], 6)
    tensor[:6, :6, :6] += 8 * np.einsum("i,j,k->ijk", signs, signs, signs)

    (tricluster,) = cluster(tensor).triclusters

    assert tricluster.indices == (list(range(6)),) * 3
    assert abs(tricluster.mean) < 0.3


def test_a_block_too_large_to_test_whole_still_has_its_exact_mean_and_rmse():
    planted = make_planted((90, 90, 90), sizes=(55,), strength=20000, shuffle=True)

    (tricluster,) = cluster(planted.tensor).triclusters

    block = planted.tensor[np.ix_(*planted.triclusters[0])]
    assert (tricluster.mean, tricluster.rmse) == pytest.approx((block.mean(), block.std()))


def test_many_clusters_give_their_own_triclusters_and_no_others():
    planted = make_planted((70, 70, 70), sizes=(5,) * 12, strength=3000, shuffle=True)

    assert triclusters_of(cluster(planted.tensor)) == sorted(planted.triclusters)


@pytest.mark.parametrize("method", ["msc-dbscan", "refined", "partition"])
def test_permuting_slices_permutes_the_labels(method):
    tensor = make_planted((30, 34, 38), sizes=(6, 6), strength=(130, 125), seed=3).tensor
    orders = [np.random.default_rng(axis).permutation(n) for axis, n in enumerate(tensor.shape)]

    plain, permuted = (
        cluster(tensor, method=method),
        cluster(tensor[np.ix_(*orders)], method=method),
    )

    for before, after, order in zip(plain.modes, permuted.modes, orders, strict=True):
        assert before.clusters
        np.testing.assert_array_equal(before.labels[order], after.labels)


def test_a_given_epsilon_is_used_even_where_it_breaks_the_hypothesis():
    automatic, given_ = cluster(make_example().tensor), cluster(make_example().tensor, epsilon=0.5)

    assert automatic.modes[0].diagnostics.epsilon == pytest.approx(1 / 18**2)
    assert automatic.modes[0].diagnostics.hypothesis_holds is True
    assert given_.modes[0].diagnostics.epsilon == 0.5
    assert given_.modes[0].diagnostics.hypothesis_holds is False
    assert "epsilon_hypothesis" in warning_codes(given_)


def test_later_rounds_find_weaker_blocks_and_stop_at_noise():
    planted = make_planted(sizes=(8, 8, 8), strength=(1200, 500, 200), shuffle=True)

    once, twice, often = (cluster(planted.tensor, rounds=rounds) for rounds in (1, 2, 10))

    assert [len(result.modes[0].clusters) for result in (once, twice, often)] == [1, 2, 3]
    assert [tricluster.indices for tricluster in often.triclusters] == planted.triclusters
    assert "unexplained_signal" in warning_codes(twice)
    assert not often.warnings


def test_similarity_is_the_matrix_of_the_steps():
    tensor = make_example().tensor
    values, vectors = reference.eigenpairs(tensor, 2)
    weighted = vectors * (values / values.max())[:, None]
    expected = np.abs(weighted @ weighted.T)

    result = cluster(tensor)

    np.testing.assert_allclose(result.similarity(2), expected, atol=1e-7)
    group = result.modes[2].clusters[0]
    inside = expected[np.ix_(group.indices, group.indices)]
    assert group.mean_similarity == pytest.approx(inside[~np.eye(6, dtype=bool)].mean())


@pytest.mark.parametrize(
    ("tensor", "code"),
    [
        (make_groups().tensor, "dense_structure"),
        (make_planted(strength=(150, 80)).tensor, "unexplained_signal"),
        (make_planted(sizes=()).tensor, "no_signal"),
    ],
    ids=["groups", "unequal blocks", "noise"],
)
def test_data_that_does_not_suit_gets_one_remedy(tensor, code):
    warnings = cluster(tensor).warnings

    assert warnings[0].code == code
    assert 'method="auto"' in warnings[0].message
    assert sum(warning.message.count("method=") for warning in warnings) == 1
    assert {warning.code for warning in warnings[1:]} <= {"single_slice"}
