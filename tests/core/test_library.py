"""The estimator, the result, progress and the generators."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from sklearn.base import clone, is_clusterer
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags
from threadpoolctl import threadpool_info

from msc_dbscan import (
    MSCDBSCAN,
    InvalidParameterError,
    MSCError,
    NoSignalWarning,
    Parameters,
    Result,
    cluster,
)
from msc_dbscan.datasets import make_example, make_planted

EXAMPLE = make_example().tensor


def test_the_estimator_gives_what_the_function_gives():
    model = clone(MSCDBSCAN(method="msc").set_params(epsilon=0.001))

    labels = model.fit_predict(EXAMPLE)

    assert model.result_.modes == cluster(EXAMPLE, method="msc", epsilon=0.001).modes
    assert [axis.tolist() for axis in labels] == [[0] * 12 + [-1] * 18] * 3
    assert pickle.loads(pickle.dumps(model)).result_ == model.result_


def test_the_estimator_has_every_parameter_with_its_default():
    assert MSCDBSCAN().get_params() == {**dict(Parameters()), "threads": None}


def test_a_result_survives_json_but_its_similarities_do_not():
    result = cluster(EXAMPLE, method="partition", n_clusters=(3, None, 3))

    restored = Result.from_dict(result.to_dict())

    assert restored == result
    assert restored.modes[0].labels.dtype == np.int64
    with pytest.raises(MSCError, match="no similarities"):
        restored.similarity(0)


def test_names_reach_the_clusters():
    names = [f"gene {index}" for index in range(30)]

    result = cluster(EXAMPLE).with_names(["sample", "gene", None], [None, names, None])

    assert result.modes[1].name == "gene"
    assert sorted(group.names[0] for group in result.modes[1].clusters) == ["gene 0", "gene 6"]
    with pytest.raises(InvalidParameterError, match="30 slices but 2 names"):
        result.with_names(slice_names=[["a", "b"], None, None])


def test_an_xarray_brings_its_names():
    xarray = pytest.importorskip("xarray")
    days = np.datetime64("2024-01-01") + np.arange(30)

    result = cluster(xarray.DataArray(EXAMPLE, {"day": days}, dims=("site", "gas", "day")))

    assert [mode.name for mode in result.modes] == ["site", "gas", "day"]
    assert result.modes[2].slice_names[1] == "2024-01-02"


@pytest.mark.parametrize("method", ["msc-dbscan", "refined", "partition"])
def test_progress_rises_to_one_through_the_timed_stages(method):
    reports = []

    result = cluster(EXAMPLE, method=method, progress=lambda *report: reports.append(report))

    fractions, stages = zip(*reports, strict=True)
    assert list(fractions) == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert set(stages) - {"done"} == set(result.timings) - {"total"}


def test_a_callback_can_stop_the_work_and_blas_gets_its_threads_back():
    before = threadpool_info()

    def stop(fraction, stage):
        if fraction > 0.1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cluster(np.random.default_rng(0).random((90, 90, 90)), threads=2, progress=stop)

    assert threadpool_info() == before


def test_planted_tensors_are_seeded_and_match_the_papers_experiment():
    tensor = make_planted(noise=0).tensor

    assert np.count_nonzero(tensor) == 2000
    np.testing.assert_allclose(tensor[10:20, 10:20, 10:20], 80 / 10**1.5)
    np.testing.assert_array_equal(make_planted(seed=4).tensor, make_planted(seed=4).tensor)
    assert not np.array_equal(make_planted(seed=4).tensor, make_planted(seed=5).tensor)


def test_the_types_load_without_the_compiler():
    code = "import sys; from msc_dbscan import Parameters, Result; print('numba' in sys.modules)"

    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_the_estimator_warns_on_noise_alone():
    with pytest.warns(NoSignalWarning):
        MSCDBSCAN().fit(np.random.default_rng(0).standard_normal((20, 20, 20)))
    with warnings.catch_warnings(action="error", category=NoSignalWarning):
        MSCDBSCAN().fit(EXAMPLE)


def test_scikit_learn_sees_a_clusterer_of_three_way_arrays():
    model = clone(MSCDBSCAN(transform="rank")).set_params(transform="log1p")
    takes = get_tags(model).input_tags

    assert model.get_params()["transform"] == "log1p"
    assert is_clusterer(model)
    assert not hasattr(make_pipeline(model), "transform")
    assert (takes.three_d_array, takes.two_d_array, takes.allow_nan) == (True, False, False)
    for options, allowed in (
        ({"missing": "impute"}, True),
        ({"method": "auto"}, True),
        ({"method": "auto", "missing": "error"}, False),
    ):
        assert get_tags(clone(MSCDBSCAN(**options))).input_tags.allow_nan is allowed
