"""`auto` gives the answer of the method that suits the data, and says which that was."""

import numpy as np
import pytest
from sklearn.datasets import load_digits

from benchmarks.background_cases import on_background
from benchmarks.cases import BLOCKS, GROUPS, NOISE
from msc_dbscan import MSCDBSCAN, InvalidTensorError, Parameters, cluster
from msc_dbscan.datasets import make_example, make_groups, make_planted
from tests.support.scoring import clusters_of, triclusters_of, warning_codes


def digits_with_a_block():
    images = load_digits().images[:300].copy()
    images[:20, 2:4, 2:5] += 60
    return images


TENSORS = {
    "refined": {
        "faint blocks": lambda: BLOCKS["gamma 20"](0).tensor,
        "many blocks": lambda: BLOCKS["ten blocks, 80³"](0).tensor,
        "a block that the probe misses": lambda: (
            make_planted((90, 90, 90), sizes=(3,), strength=60, shuffle=True).tensor
        ),
        "a season": lambda: on_background("a season, stronger in some slices", 0).tensor,
        "counts": lambda: on_background("counts with unequal totals, about 5", 0).tensor,
    },
    "partition": {
        "a checkerboard": lambda: make_groups((70, 60, 50)).tensor,
        "one large group": lambda: GROUPS["sizes 50, 4 and 2"](0).tensor,
        "real classes beside a block": digits_with_a_block,
    },
}


@pytest.mark.parametrize(
    ("method", "name"), [(method, name) for method, named in TENSORS.items() for name in named]
)
def test_the_answer_is_that_of_the_method_that_suits(method, name):
    tensor = TENSORS[method][name]()

    result, expected = cluster(tensor, method="auto"), cluster(tensor, method=method)

    assert (result.method_used, result.parameters.method) == (method, "auto")
    assert any(clusters_of(result))
    assert clusters_of(result) == clusters_of(expected)
    assert f"The method is {method}" in result.notes[0]


@pytest.mark.parametrize("noise", ["normal", "Cauchy", "binary, 2%"])
def test_noise_gives_nothing(noise):
    result = cluster(NOISE[noise](np.random.default_rng(0)), method="auto")

    assert clusters_of(result) == [[], [], []]
    assert not result.triclusters
    assert "no_signal" in warning_codes(result)


def test_missing_cells_are_accepted_unless_that_is_turned_off():
    example = make_example()
    example.tensor[20, 20, 20] = np.nan

    assert (
        triclusters_of(MSCDBSCAN(method="auto").fit(example.tensor).result_) == example.triclusters
    )
    assert Parameters(method="auto").missing == "impute"
    with pytest.raises(InvalidTensorError, match="1 cell missing"):
        cluster(example.tensor, method="auto", missing="error")


def test_a_given_count_asks_for_groups():
    result = cluster(make_example().tensor, method="auto", n_clusters=2)

    assert result.method_used == "partition"
    assert [len(mode.clusters) for mode in result.modes] == [2, 2, 2]
