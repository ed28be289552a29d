"""A service with source roots and a real Dask cluster on loopback."""

import numpy as np
import pytest

from tests.support.jobs import EXAMPLE, EXAMPLE_BLOCKS, finds, leftovers, problem
from tests.support.server import Server, eventually
from tests.support.web import web_server

distributed = pytest.importorskip("distributed")

SMALL = EXAMPLE.astype("float32")


@pytest.fixture(scope="module")
def dask_client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("root")


@pytest.fixture(scope="module")
def web(root):
    with web_server(root) as running:
        yield running


@pytest.fixture(scope="module")
def platform(tmp_path_factory, dask_client, root, web):
    with Server(
        tmp_path_factory.mktemp("platform"),
        workers=1,
        source_roots=f"{root.as_uri()},{web.url}",
        dask_scheduler=dask_client.scheduler.address,
        dask_min_bytes=EXAMPLE.nbytes,
        dask_timeout_seconds=4,
    ) as running:
        yield running


def _tasks_seen(client) -> int:
    return client.cluster.scheduler.n_tasks


def _submit(server, **body):
    return server.http.post("/v1/jobs", json=body | {"wait": 100})


def test_only_tensors_of_the_set_size_go_to_dask(platform, dask_client):
    before = _tasks_seen(dask_client)
    assert finds(platform.result(platform.submit(SMALL)), EXAMPLE_BLOCKS)
    assert _tasks_seen(dask_client) == before

    assert finds(platform.result(platform.submit(EXAMPLE)), EXAMPLE_BLOCKS)
    assert _tasks_seen(dask_client) > before


@pytest.mark.parametrize("tensor", [SMALL, EXAMPLE], ids=["threads", "dask"])
def test_a_source_runs_again_and_outlives_its_jobs(platform, root, tensor):
    path = root / "x.npy"
    np.save(path, tensor)

    first = _submit(platform, source=path.as_uri()).json()
    again = _submit(platform, from_job=first["id"], method="msc").json()
    for job in (first, again):
        platform.http.delete(f"/v1/jobs/{job['id']}")

    assert finds(first["result"], EXAMPLE_BLOCKS)
    assert finds(again["result"], [list(range(12))])
    assert again["source"] == path.as_uri()
    np.testing.assert_array_equal(np.load(path), tensor)


def test_a_source_outside_the_roots_is_refused_and_an_absent_one_fails(platform, root):
    outside = _submit(platform, source=f"{root.as_uri()}/../x.npy")
    absent = _submit(platform, source=f"{root.as_uri()}/absent.npy").json()

    problem(outside, 403, "source_not_allowed")
    assert absent["error"]["code"] == "source_unreadable"


def test_dask_workers_outlast_a_busy_server_and_name_a_refusal(platform, root, web):
    np.save(root / "web.npy", EXAMPLE)
    faults = [503, 503]

    # Only the workers ask for ranges.
    web.fault = lambda request: faults.pop() if faults and "Range" in request.headers else None
    outlasted = _submit(platform, source=f"{web.url}/web.npy").json()
    web.fault = lambda request: 403 if "Range" in request.headers else None
    refused = _submit(platform, source=f"{web.url}/web.npy").json()["error"]

    assert not faults
    assert finds(outlasted["result"], EXAMPLE_BLOCKS)
    assert refused["code"] == "dask_cannot_read"
    assert "'web.npy' may not be read" in refused["detail"]


def test_cancel_withdraws_the_work_from_dask(platform, dask_client):
    scheduler = dask_client.cluster.scheduler
    gate = distributed.Event("gate", client=dask_client)
    threads = sum(dask_client.nthreads().values())
    busy = [dask_client.submit(gate.wait, pure=False, priority=100) for _ in range(threads)]
    eventually(lambda: sum(map(len, dask_client.call_stack().values())) == threads)
    job_id = platform.submit(EXAMPLE)
    eventually(lambda: len(scheduler.tasks) > threads)

    assert platform.http.post(f"/v1/jobs/{job_id}/cancel").json()["status"] == "cancelled"

    eventually(lambda: len(scheduler.tasks) == threads)
    gate.set()
    dask_client.gather(busy)


def test_a_cluster_without_workers_fails_large_jobs_only(platform, dask_client):
    dask_client.cluster.scale(0)
    eventually(lambda: not dask_client.nthreads())
    try:
        error = platform.wait(platform.submit(EXAMPLE))["error"]
        assert (error["code"], error["status"]) == ("dask_no_workers", 502)
        assert finds(platform.result(platform.submit(SMALL)), EXAMPLE_BLOCKS)
        assert not leftovers(platform)
    finally:
        dask_client.cluster.scale(1)
        dask_client.wait_for_workers(1)
