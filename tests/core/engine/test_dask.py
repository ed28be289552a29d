"""A real scheduler and worker processes give what the threads give."""

import os
import signal
import socket

import numpy as np
import pytest

from msc_dbscan import ComputeError, InvalidTensorError, cluster
from msc_dbscan._engine.algebra import contract
from msc_dbscan._engine.opening import open_tensor
from msc_dbscan.datasets import make_planted
from msc_dbscan.distributed import connect
from tests.support.dask_cluster import CountedArray, UnavailableArray, loopback_cluster
from tests.support.scoring import clusters_of, triclusters_of
from tests.support.server import eventually

dask_array = pytest.importorskip("dask.array")
pytest.importorskip("distributed")

TENSOR = make_planted((36, 32, 28), sizes=(6, 6), strength=130, shuffle=True).tensor


@pytest.fixture(scope="module")
def client():
    # Without a memory limit no tensor counts as small enough to keep, so each pass reads storage.
    with (
        loopback_cluster(2, memory_limit=0) as running,
        connect(running.scheduler_address) as client,
    ):
        client.wait_for_workers(2)
        yield client


@pytest.fixture
def stored(tmp_path):
    def store(tensor, chunks):
        np.save(tmp_path / "x.npy", tensor)
        return CountedArray(tmp_path / "x.npy", chunks)

    return store


def assert_same(result, expected):
    assert len(expected.triclusters) == 2
    assert clusters_of(result) == clusters_of(expected)
    assert triclusters_of(result) == triclusters_of(expected)
    for found, known in zip(result.triclusters, expected.triclusters, strict=True):
        assert (found.mean, found.strength) == pytest.approx((known.mean, known.strength))


@pytest.mark.parametrize("method", ["msc-dbscan", "refined", "partition"])
def test_dask_and_threads_agree(client, method):
    chunked = dask_array.from_array(TENSOR, chunks=(20, 32, 15))

    assert_same(cluster(chunked, method=method, client=client), cluster(TENSOR, method=method))


@pytest.mark.parametrize("whole", [(), (0,), (0, 2)], ids=str)
def test_a_large_chunk_is_visited_in_tiles_that_each_know_their_place(client, whole):
    shape = (210, 160, 150)
    opened = open_tensor(dask_array.zeros(shape, chunks=-1, dtype=np.int8), client=client)

    def places(_tile, spans):
        i, j, k = np.ogrid[spans]
        return (i + 3 * j + 7 * k).astype(np.uint8)

    def is_in_place(tile, spans):
        return tile.size * np.array_equal(tile, places(tile, spans))

    answers = list(opened.encoded(places).map(is_in_place, whole=whole))

    assert len(answers) > 1
    assert sum(cells for _, cells in answers) == np.prod(shape)
    assert all(spans[axis] == slice(0, shape[axis]) for spans, _ in answers for axis in whole)


def test_a_dask_array_needs_no_cluster():
    assert_same(cluster(dask_array.from_array(TENSOR, chunks=11)), cluster(TENSOR))


@pytest.mark.parametrize("chunks", [(1, 32, 28), (36, 32, 1), (12, 16, 14)], ids=str)
def test_each_mode_reads_the_data_once_whatever_the_chunking(client, stored, chunks):
    array = stored(TENSOR, chunks)
    read_by_stage = {}

    def note(_fraction, stage):
        read_by_stage.setdefault(stage, array.bytes_read())

    assert_same(cluster(array, client=client, progress=note), cluster(TENSOR))
    assert read_by_stage["clusters"] == 3 * TENSOR.nbytes


def test_a_tensor_that_fits_the_workers_is_read_once_in_all(stored):
    array = stored(TENSOR, (1, 32, 28))
    with (
        loopback_cluster(1, memory_limit="4GiB", processes=False) as running,
        connect(running.scheduler_address) as client,
    ):
        assert_same(cluster(array, client=client), cluster(TENSOR))

    assert array.bytes_read() == TENSOR.nbytes


def test_a_missing_cell_is_located_by_the_workers(client):
    tensor = TENSOR.copy()
    tensor[30, 2, 1] = np.nan

    with pytest.raises(InvalidTensorError, match=r"\(30, 2, 1\)"):
        cluster(tensor, client=client)


def test_workers_that_cannot_see_the_file_say_so(client, stored):
    array = stored(TENSOR, (1, 32, 28))
    array.path.unlink()

    with pytest.raises(ComputeError, match="same path") as raised:
        cluster(array, client=client)

    assert raised.value.code == "dask_cannot_read"


def test_stopping_withdraws_the_tasks(client, stored):
    def stop(fraction, _stage):
        if fraction > 0.32:
            raise InterruptedError("stop")

    with pytest.raises(InterruptedError):
        cluster(stored(TENSOR, (1, 32, 28)), client=client, progress=stop)

    eventually(
        lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )


def test_killing_a_worker_mid_job_leaves_the_result_right(client, stored):
    victims = [next(iter(client.run(os.getpid).values()))]

    def kill(fraction, _stage):
        if fraction > 0.31 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    result = cluster(stored(TENSOR, (1, 32, 28)), client=client, progress=kill)

    assert not victims
    assert_same(result, cluster(TENSOR))


def test_codes_keep_their_latest_chunks_and_outlive_a_worker(client, stored):
    client.wait_for_workers(2)
    opened = open_tensor(stored(TENSOR, (1, 32, 28)), client=client)
    codes = opened.encoded(lambda tile, _: (tile > 0).astype(np.uint8))

    def gathered(**options):
        tiles = list(codes.map(lambda tile, _: tile, **options))
        whole = np.full(TENSOR.shape, 2)
        for spans, tile in tiles:
            whole[spans] = tile
        assert np.array_equal(whole, TENSOR > 0)
        return [spans for spans, _ in tiles]

    assert gathered() != gathered(whole=(0,)) == gathered()
    os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
    assert gathered(whole=(1,)) == gathered()


def test_an_absent_scheduler_and_one_without_workers_are_told_apart():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(ComputeError) as absent, connect(address, timeout=0.5):
            pass
    with (
        loopback_cluster(0) as running,
        pytest.raises(ComputeError) as empty,
        connect(running.scheduler_address, timeout=3),
    ):
        pass

    assert (absent.value.code, empty.value.code) == ("dask_unreachable", "dask_no_workers")


def test_a_failure_of_the_storage_keeps_its_cause(client, stored):
    with pytest.raises(ComputeError, match="answered 503") as raised:
        cluster(UnavailableArray(stored(TENSOR, None).path, (1, 32, 28)), client=client)

    assert raised.value.code == "dask_cannot_read"
    assert "mount" not in raised.value.detail


@pytest.mark.filterwarnings("error:Sending large graph")
def test_large_arrays_and_arguments_stay_out_of_the_graph(client):
    values = np.random.default_rng(0).standard_normal((4, 4, 100_000))
    factors = [np.ones((length, 16)) for length in values.shape]

    sums = contract(open_tensor(values, client), 0, factors)

    np.testing.assert_allclose(sums[:, 0], values.sum(axis=(1, 2)))
