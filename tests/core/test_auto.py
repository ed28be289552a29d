"""`auto` gives the whole answer: the groups, and the blocks that stand out from them."""

import re

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score, homogeneity_score

from benchmarks.background_cases import events, jaccard, on_background
from benchmarks.cases import BLEMISHES, BLOCKS, GROUPS, NOISE, groups_and_a_block
from msc_dbscan import MSCDBSCAN, InvalidTensorError, Parameters, cluster
from msc_dbscan.datasets import make_example, make_groups, make_planted
from tests.support.scoring import ari_of, clusters_of, triclusters_of, warning_codes

TENSORS = {
    "refined": {
        "faint blocks": lambda: BLOCKS["gamma 20"](0).tensor,
        "many blocks": lambda: BLOCKS["ten blocks, 80³"](0).tensor,
        "a season": lambda: on_background("a season, stronger in some slices", 0).tensor,
        "correlated noise": lambda: on_background("noise that is AR(1) in time, 0.7", 0).tensor,
        "counts": lambda: on_background("counts with unequal totals, about 5", 0).tensor,
    },
    "partition": {
        "a checkerboard": lambda: make_groups().tensor,
        "one large group": lambda: GROUPS["sizes 50, 4 and 2"](0).tensor,
    },
}


def auto(tensor, **options):
    return cluster(tensor, method="auto", **options)


def blocks_of(result):
    return [block.indices for block in result.triclusters if block.method != "partition"]


@pytest.mark.parametrize(
    ("method", "name"), [(method, name) for method, named in TENSORS.items() for name in named]
)
def test_with_only_blocks_or_only_groups_the_answer_is_that_method_s(method, name):
    tensor = TENSORS[method][name]()

    result, expected = auto(tensor), cluster(tensor, method=method)

    assert (result.method_used, result.parameters.method) == (method, "auto")
    assert any(clusters_of(result))
    assert clusters_of(result) == clusters_of(expected)
    assert triclusters_of(result) == triclusters_of(expected)
    assert {block.method for block in result.triclusters} <= {method}
    assert f"The method is {method}" in result.notes[0]


def test_the_first_note_holds_at_every_level():
    result = auto(load_digits().images[:300])

    assert len({level.n_clusters for level in result.modes[0].levels}) > 1
    assert re.match(r"The slices fall into groups along axis 0(, axis 1| and|\.)", result.notes[0])


@pytest.mark.parametrize(("in_order", "rise"), [(False, 2.5), (True, 2.5), (True, 8)])
def test_groups_and_a_block_beside_them_are_both_found(in_order, rise):
    planted = groups_and_a_block(5001, in_order=in_order, rise=rise)

    result = auto(planted.tensor)

    assert result.method_used == "partition"
    assert ari_of(planted, result) == 1
    assert blocks_of(result) == planted.triclusters
    assert "One block stands out" in result.notes[0]


def test_real_classes_and_a_block_beside_them_are_both_found():
    digits = load_digits()
    images, block = digits.images[:300].copy(), (np.arange(20), np.arange(2, 4), np.arange(2, 5))
    images[np.ix_(*block)] += 60

    result = auto(images)

    assert adjusted_rand_score(digits.target[20:300], result.modes[0].labels[20:]) > 0.6
    assert max(jaccard(block, each.indices) for each in result.triclusters) > 0.9


def test_terms_that_overlap_are_kept_as_refined_finds_them():
    rng = np.random.default_rng(0)
    factors = [rng.uniform(0.5, 1.5, (m, 8)) * (rng.random((m, 8)) < 0.3) for m in (90, 30, 24)]
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.1 * rng.standard_normal((90, 30, 24))

    found = triclusters_of(auto(tensor))

    assert len(found) >= 8
    assert found == triclusters_of(cluster(tensor, method="refined"))


def test_a_coherent_block_is_found_where_nothing_else_is():
    rng = np.random.default_rng(0)
    tensor, block = rng.uniform(0, 100, (200, 10, 5)), (np.arange(15), np.arange(4), np.arange(3))
    tensor[np.ix_(*block)] = sum(np.ix_(*(rng.uniform(0, 33, len(each)) for each in block)))

    result = auto(tensor)

    assert result.method_used == "refined"
    assert [each.method for each in result.triclusters] == ["coherent"]
    assert jaccard(block, result.triclusters[0].indices) > 0.9


@pytest.mark.parametrize("noise", ["normal", "Cauchy", "binary, 2%"])
def test_noise_gives_nothing(noise):
    result = auto(NOISE[noise](np.random.default_rng(0)))

    assert clusters_of(result) == [[], [], []]
    assert not result.triclusters
    assert "no_signal" in warning_codes(result)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("blemish", BLEMISHES)
def test_a_blemish_does_not_change_the_answer(blemish, seed):
    tensor, labels = BLEMISHES[blemish](np.random.default_rng(seed))

    result = auto(tensor)

    found = result.modes[0].labels
    assert adjusted_rand_score(labels, found) == 1
    assert np.array_equal(found < 0, labels < 0)
    assert not blocks_of(result)
    assert any(clusters_of(result)) == (labels.max() >= 0)


@pytest.mark.parametrize("change", [lambda x: x + 8, lambda x: x * 30, lambda x: x + 1e6])
def test_one_odd_slice_is_named_and_hides_no_groups(change):
    planted = make_groups()
    planted.tensor[5] = change(planted.tensor[5])
    planted.labels[0][5] = -1

    result = auto(planted.tensor)

    assert ari_of(planted, result) == 1
    assert [mode.outliers for mode in result.modes] == [[5], [], []]
    assert any(each.code == "outliers" and "slice 5" in each.message for each in result.warnings)


def test_one_odd_slice_hides_no_blocks():
    planted = make_planted()
    planted.tensor[40] += 8

    result = auto(planted.tensor)

    assert sorted(blocks_of(result)) == planted.triclusters
    assert result.modes[0].outliers == [40]


@pytest.mark.parametrize("method", ["auto", "partition"])
@pytest.mark.parametrize("kind", ["noise", "digits"])
def test_every_remedy_runs(method, kind):
    rng = np.random.default_rng(0)
    tensor = rng.standard_normal((30, 8, 8)) if kind == "noise" else load_digits().images[:80]
    tensor = np.where(rng.random(tensor.shape) < 0.03, np.nan, tensor)
    options = {"method": method} | ({"missing": "impute"} if method == "partition" else {})
    result = cluster(tensor, **options)

    advice = " ".join([*result.notes, *(warning.message for warning in result.warnings)])
    remedies = re.findall(r"(\w+)=\"?([\w,]+)", advice)

    assert remedies
    for name, value in remedies:
        followed = cluster(tensor, **options | {name: value})
        if name == "n_clusters":
            assert len(followed.modes[value.split(",").index("2")].clusters) == 2


def test_missing_cells_are_accepted_unless_that_is_turned_off():
    example = make_example()
    example.tensor[20, 20, 20] = np.nan

    assert (
        triclusters_of(MSCDBSCAN(method="auto").fit(example.tensor).result_) == example.triclusters
    )
    assert Parameters(method="auto").missing == "impute"
    with pytest.raises(InvalidTensorError, match="1 cell missing"):
        auto(example.tensor, missing="error")


def test_a_given_count_asks_for_groups():
    result = auto(make_example().tensor, n_clusters=2)

    assert result.method_used == "partition"
    assert [len(mode.clusters) for mode in result.modes] == [2, 2, 2]


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_patients_who_drop_out_are_no_group(seed):
    rng = np.random.default_rng(seed)
    is_gone = np.arange(8) >= rng.integers(3, 9, (60, 1, 1))
    markers = rng.normal(size=(60, 10, 8)) + 3 * rng.normal(size=(1, 10, 1))

    result = cluster(np.where(is_gone, np.nan, markers), method="partition", missing="impute")

    assert clusters_of(result) == [[], [], []]


def test_a_block_in_a_small_tensor_is_a_block_and_no_checkerboard():
    tensor = np.random.default_rng(0).normal(size=(20, 6, 7))
    tensor[:5, :3, :3] += 4

    assert blocks_of(auto(tensor)) == [([0, 1, 2, 3, 4], [0, 1, 2], [0, 1, 2])]


def test_copies_of_one_slice_are_no_evidence_for_the_other_axes():
    tensor = np.random.default_rng(0).normal(size=(1, 6, 7)).repeat(20, axis=0)

    assert clusters_of(auto(tensor)) == [[], [], []]


def test_a_large_tensor_that_is_all_groups_says_that_blocks_were_not_sought(monkeypatch):
    monkeypatch.setattr("msc_dbscan._auto._LARGE", 1 << 16)
    planted, blocks = make_groups(), make_planted()

    result = auto(planted.tensor)

    assert ari_of(planted, result) == 1
    assert "not searched for blocks" in result.notes[0]
    assert sorted(blocks_of(auto(blocks.tensor))) == blocks.triclusters


@pytest.mark.parametrize("skew", [0.8, 1.2])
def test_that_some_slices_are_hubs_makes_no_groups_beside_a_block(skew):
    tensor, block = events((1000, 1000, 50), 50_000, (30, 25, 8), 0, skew=skew)

    result = auto(tensor)

    assert result.method_used == "refined"
    for mode, members in zip(result.modes, block, strict=True):
        (found,) = mode.clusters
        assert len(np.setxor1d(found.indices, members)) <= 2


@pytest.mark.parametrize("shown_by", ["places", "sizes", "signs"])
def test_groups_among_events_are_found_beside_a_block(shown_by):
    rng, groups = np.random.default_rng(0), np.arange(150) % 3
    is_within = (groups[:, None] == groups)[:, :, None]
    chances = np.where(is_within & (shown_by == "places"), 0.3, 0.08)
    inside = {"places": 1, "sizes": 9, "signs": -1}[shown_by]
    tensor = (rng.random((150, 150, 12)) < chances) * np.where(is_within, inside, 1)
    tensor[:9, :9, :4] = 1

    result = auto(tensor)

    assert blocks_of(result)
    assert homogeneity_score(groups[9:], result.modes[0].labels[9:]) > 0.9


def with_dropout(tensor, rng):
    for row in tensor[::2]:
        row[:, rng.integers(3, tensor.shape[2]) :] = np.nan
    return tensor


@pytest.mark.parametrize("seed", range(8))
def test_a_pattern_of_gaps_in_noise_gives_nothing(seed):
    rng = np.random.default_rng(seed)
    ones = 1.0 * (rng.random((66, 54, 58)) < 0.12)
    ones[:22, :36] = np.nan

    for tensor in ones, with_dropout(rng.standard_normal((66, 20, 24)), rng):
        result = cluster(tensor, method="partition", missing="impute")
        assert clusters_of(result) == [[], [], []]


@pytest.mark.parametrize("seed", range(5))
def test_those_who_drop_out_join_their_groups(seed):
    rng, rises = np.random.default_rng(seed), np.arange(60) < 20
    tensor = rng.standard_normal((60, 5, 10))
    tensor[rises, 0] += 1.2 * np.arange(10)

    mode = cluster(with_dropout(tensor, rng), method="partition", missing="impute").modes[0]

    assert len(mode.clusters) == 2
    assert adjusted_rand_score(rises, mode.labels) > 0.8


def test_a_group_that_drops_out_as_a_whole_is_kept():
    rng, groups = np.random.default_rng(0), np.arange(60) // 20
    tensor = rng.standard_normal((60, 5, 10)) + 2 * rng.standard_normal((3, 5, 10))[groups]
    tensor[40:, :, 6:] = np.nan

    assert adjusted_rand_score(groups, auto(tensor).modes[0].labels) == 1


def test_a_stuck_sensor_does_not_split_the_days():
    rng, is_weekend = np.random.default_rng(0), np.arange(28) % 7 > 4
    by_day = np.sin(np.linspace(0, np.pi, 24)) * 5
    tensor = 18 + by_day + rng.normal(0, 0.4, (30, 28, 24))
    tensor[:10, ~is_weekend, 8:18] += 3
    tensor[20, 14:] = 18

    sensors, days, _ = auto(tensor).modes

    assert sensors.outliers == [20]
    assert adjusted_rand_score(is_weekend, days.labels) == 1
