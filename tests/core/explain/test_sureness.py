"""Confidence and stability tell the right from the wrong, and groups from noise."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from msc_dbscan import cluster
from msc_dbscan._engine.opening import open_tensor
from msc_dbscan._explain import explain
from msc_dbscan._explain.sureness import sureness
from msc_dbscan.datasets import make_groups, make_planted
from tests.support.grouped import unexplained


def stabilities(tensor, **options) -> list[float]:
    modes = cluster(tensor, **options).modes
    return [group.stability for mode in modes for group in mode.clusters]


@pytest.mark.parametrize("options", [{"method": "partition", "n_clusters": 3}, {"method": "msc"}])
def test_groups_forced_on_noise_are_unstable(options):
    noise = np.random.default_rng(0).standard_normal((60, 50, 40))

    assert np.mean(stabilities(noise, **options)) < 0.5


def test_real_groups_and_blocks_are_stable():
    assert min(stabilities(make_groups().tensor, method="partition")) > 0.9
    assert min(stabilities(make_planted(strength=150).tensor)) > 0.9
    assert min(stabilities(make_planted(strength=150, signed=True).tensor, method="refined")) > 0.9


def test_wrong_slices_have_the_lower_confidence():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=400)
    points = rng.standard_normal((400, 5)) + 2.0 * truth[:, None] * np.eye(5)[0]
    labels = (points[:, 0] > 1).astype(int)

    confidence, _ = sureness(points, labels)

    assert roc_auc_score(labels == truth, confidence) > 0.75


def test_a_few_slices_are_stable_among_very_many_if_they_stand_apart():
    points = np.random.default_rng(0).standard_normal((20_000, 4))
    labels = np.full(20_000, -1)
    labels[:5], labels[5:10], labels[10] = 0, 1, 2
    points[:5] += 9

    confidence, (apart, ordinary, lone) = sureness(points, labels)

    assert apart > 0.95 > 0.3 > max(ordinary, lone)
    assert confidence[:5].min() > 0.9


def test_a_methods_own_confidence_is_kept():
    tensor = make_planted((12, 6, 6), sizes=(3,)).tensor
    result = unexplained(tensor, [0, 1] * 6)
    first = result.modes[0].model_copy(update={"confidence": np.full(12, 0.25)})
    result = result.model_copy(update={"modes": (first, *result.modes[1:])})

    assert set(explain(result, open_tensor(tensor)).modes[0].confidence) == {0.25}
