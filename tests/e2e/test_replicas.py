"""Two replicas and two workers, on a real PostgreSQL and an S3 server."""

import io
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import psutil
import pytest

from tests.support.fleet import StoppableS3, fleet
from tests.support.jobs import EXAMPLE, EXAMPLE_BLOCKS, finds, problem
from tests.support.peer import Peer
from tests.support.postgres import Postgres
from tests.support.server import Server, eventually, is_running, npy_bytes

STORAGE = "s3://replicas/msc"
NPY = npy_bytes(EXAMPLE)


class World:
    """Has a database of its own, since some tests stop it."""

    def __init__(self, database, s3, peer, replicas, workers):
        self.database, self.s3, self.peer, self.workers = database, s3, peer, workers
        self.first, self.second = replicas
        self.members = [*replicas, *workers]

    def hold(self, content=NPY, **parameters):
        """A job that runs until its source is released, and the worker that has it."""
        source = self.peer.source(content)
        job_id = self.first.submit(b"", source=source.url, **parameters)
        assert source.asked.wait(60)
        (worker,) = (each for each in self.workers if each.events(containing=job_id))
        return job_id, source, worker

    def files(self, job_id):
        return self.s3.keys(f"{STORAGE}/jobs/{job_id}")

    def all_answer(self, status, route="/readyz"):
        return all(member.http.get(route).status_code == status for member in self.members)


@pytest.fixture(scope="module")
def _world(postgres, tmp_path_factory):
    with Postgres() as database, closing(StoppableS3()) as s3, Peer() as peer:
        s3.client.create_bucket(Bucket="replicas")
        with fleet(
            tmp_path_factory.mktemp("fleet"),
            s3.env,
            database_url=database.new_database(),
            storage_url=STORAGE,
            output_roots="s3://replicas/out,s3://absent",
            lease_seconds=4,
            shutdown_grace_seconds=100,
            max_queued_per_key=3,
            api_keys="first-key,second-key",
            **peer.settings,
        ) as members:
            yield World(database, s3, peer, *members)


@pytest.fixture
def world(_world):
    for member in _world.members:
        if member.process.poll() is not None:
            member.launch()
    for member in _world.members:
        member.wait_until_up()
    yield _world
    assert not [member.log() for member in _world.members if "Traceback" in member.log()]


def test_any_replica_answers_for_any_job_and_deletes_all_of_it(world):
    first, second = world.first, world.second
    keyed = {"content": NPY, "headers": {"Idempotency-Key": "once"}}
    job_id = first.http.post("/v1/jobs", **keyed).json()["id"]
    path = f"/v1/jobs/{job_id}"

    assert second.http.post("/v1/jobs", **keyed).json()["id"] == job_id
    assert finds(second.result(job_id), EXAMPLE_BLOCKS)
    assert second.http.get(f"{path}/labels.csv").text.count("\n") == 1 + sum(EXAMPLE.shape)
    assert np.load(io.BytesIO(second.http.get(f"{path}/similarity/0.npy").content)).shape == (
        30,
        30,
    )
    drawn = second.http.get(f"{path}/plots/triclusters.png").raise_for_status().content
    assert first.http.get(f"{path}/plots/triclusters.png").content == drawn
    assert len(world.s3.keys(f"{STORAGE}/jobs/{job_id}")) == 4

    again = second.submit(b"", from_job=job_id)
    assert first.http.delete(path).status_code == 204
    problem(second.http.get(path), 404, "job_not_found")
    assert not world.s3.keys(f"{STORAGE}/jobs/{job_id}")
    assert finds(first.result(again), EXAMPLE_BLOCKS)
    assert first.metric("msc_workers") == 0
    problem(world.workers[0].http.get("/v1/jobs"), 404, "not_found")


def test_progress_wait_cancel_and_the_webhook_cross_replicas(world):
    job_id, _, worker = world.hold(webhook=f"{world.peer.url}/hooks/a")
    process = psutil.Process(worker.events(containing=job_id)[0]["worker_pid"])
    eventually(lambda: world.second.job(job_id)["stage"] == "reading")

    with ThreadPoolExecutor(1) as threads:
        waiting = threads.submit(world.first.wait, job_id)
        eventually(lambda: world.first.metric("msc_waiting_requests") == 1)
        assert world.second.http.post(f"/v1/jobs/{job_id}/cancel").is_success

    assert waiting.result()["status"] == "cancelled"
    eventually(lambda: not is_running(process))
    eventually(lambda: world.first.job(job_id)["webhook"]["status"] == "delivered")
    assert [post.event["type"] for post in world.peer.posts_of(job_id)] == ["job.cancelled"]


def test_limits_and_turns_between_keys_hold_across_replicas(world):
    (_, freed, _), (_, kept, _) = world.hold(), world.hold()
    other_key = {"Authorization": "Bearer second-key"}
    greedy = [replica.submit(NPY) for replica in (world.first, world.second, world.first)]
    assert "MSC_MAX_QUEUED_PER_KEY" in problem(world.second.post(NPY), 429, "queue_full")
    modest = world.second.http.post("/v1/jobs", content=NPY, headers=other_key).json()["id"]

    freed.released.set()

    starts = [world.first.wait(job_id)["started_at"] for job_id in greedy]
    kept.released.set()
    served = world.first.http.get(f"/v1/jobs/{modest}", headers=other_key).json()
    assert served["finished_at"] < min(starts)


def test_a_paused_worker_cannot_overwrite_its_successor(world):
    # The two attempts are given different tensors, so that it shows whose result is served.
    job_id, source, paused = world.hold(npy_bytes(EXAMPLE[:20]), output="s3://replicas/out/paused")
    late, source.released, source.content = source.released, threading.Event(), NPY
    source.released.set()
    paused.process.send_signal(signal.SIGSTOP)
    try:
        result = world.second.result(job_id)
        late.set()
        # The process that computes was not paused, and saves its result.
        eventually(lambda: len(world.files(job_id)) == 4)
    finally:
        paused.process.send_signal(signal.SIGCONT)

    eventually(lambda: len(world.files(job_id)) == 2)
    assert (result["shape"], world.first.job(job_id)["attempts"]) == (list(EXAMPLE.shape), 2)
    served = world.first.http.get(f"/v1/jobs/{job_id}/result")
    written = world.s3.client.get_object(Bucket="replicas", Key="out/paused/result.json")
    assert (served.json(), served.content) == (result, written["Body"].read())
    assert "Job succeeded" not in {event["message"] for event in paused.events(containing=job_id)}


def test_a_failover_that_loses_a_claim_loses_no_result(world):
    (_, freed, doomed), (_, later, _) = world.hold(), world.hold()
    source = world.peer.source(npy_bytes(EXAMPLE[:20]))
    job_id = world.first.submit(b"", source=source.url)
    world.database.back_up()
    freed.released.set()
    assert source.asked.wait(60)
    late, source.released, source.content = source.released, threading.Event(), NPY
    source.released.set()

    doomed.process.send_signal(signal.SIGSTOP)
    try:
        world.database.fail_over()
        later.released.set()
        eventually(lambda: world.first.http.get(f"/v1/jobs/{job_id}/result").is_success)
        late.set()
        eventually(lambda: len(world.files(job_id)) == 4)
    finally:
        doomed.process.send_signal(signal.SIGCONT)

    eventually(lambda: len(world.files(job_id)) == 2)
    assert world.first.job(job_id)["attempts"] == 1
    assert world.first.result(job_id)["shape"] == list(EXAMPLE.shape)


def test_an_output_to_a_missing_bucket_fails_the_job(world):
    error = world.first.wait(world.first.submit(NPY, output="s3://absent/x"))["error"]

    assert (error["code"], "bucket" in error["detail"]) == ("output_unwritable", True)


def test_an_outage_of_the_database_is_a_503_and_costs_no_work(world, tmp_path):
    job_id, source, _ = world.hold()
    world.database.stop()
    try:
        for answer in (world.first.post(NPY), world.second.http.get(f"/v1/jobs/{job_id}")):
            problem(answer, 503, "database_unavailable")
        eventually(lambda: world.all_answer(503))
        source.released.set()
        settings = world.first.settings | {"port": 0}
        newcomer = Server(tmp_path, env=world.s3.env, **settings).start(until="/healthz")
    finally:
        world.database.start()

    with closing(newcomer):
        newcomer.wait_until_up()
        assert finds(newcomer.result(job_id), EXAMPLE_BLOCKS)
        assert newcomer.job(job_id)["attempts"] == 1


def test_an_outage_of_the_storage_is_a_503_and_loses_no_job(world):
    done = world.first.post(NPY, wait=60).json()["id"]
    (saving, source, _), (blocking, _, _) = world.hold(), world.hold()
    queued = world.first.submit(NPY)
    world.s3.close()
    try:
        source.released.set()
        for answer in (world.first.post(NPY), world.second.http.get(f"/v1/jobs/{done}/result")):
            problem(answer, 503, "storage_unavailable")
        eventually(lambda: world.all_answer(503))
        # Only now: a worker that is free before it knows of the outage does try the next job.
        world.first.http.post(f"/v1/jobs/{blocking}/cancel").raise_for_status()
        waited = world.second.job(queued, wait=3)
        assert world.all_answer(200, "/readyz?exclude=storage")
        assert (waited["status"], waited["attempts"]) == ("queued", 0)
        problem(world.second.http.delete(f"/v1/jobs/{done}"), 503, "storage_unavailable")
    finally:
        world.s3.start()

    eventually(lambda: world.all_answer(200))
    assert all(finds(world.second.result(each), EXAMPLE_BLOCKS) for each in (done, saving, queued))


def test_jobs_wait_while_the_storage_is_full_and_it_can_be_emptied(world):
    done = world.first.post(NPY, wait=60).json()["id"]
    (saving, source, worker), (blocking, _, _) = world.hold(), world.hold()
    queued = world.first.submit(NPY)
    full = ("400 Bad Request", "QuotaExceeded")
    world.s3.refusal = lambda request: full if request["REQUEST_METHOD"] == "PUT" else None
    try:
        source.released.set()
        world.first.http.post(f"/v1/jobs/{blocking}/cancel").raise_for_status()
        assert world.first.post(NPY).status_code in (503, 507)
        for member in (world.first, worker):
            eventually(lambda member=member: member.http.get("/readyz").status_code == 503)
        assert finds(world.first.result(done), EXAMPLE_BLOCKS)
        assert world.first.http.delete(f"/v1/jobs/{done}").status_code == 204
    finally:
        world.s3.refusal = lambda _: None

    assert all(finds(world.second.result(each), EXAMPLE_BLOCKS) for each in (saving, queued))
    eventually(lambda: world.all_answer(200))


def test_a_replica_that_is_told_to_stop_finishes_an_upload(world):
    halfway = threading.Event()

    def body():
        yield NPY[:100]
        halfway.wait(100)
        yield NPY[100:]

    with ThreadPoolExecutor(1) as threads:
        answer = threads.submit(world.first.http.post, "/v1/jobs", content=body())
        eventually(lambda: world.first.spooled("*/input"))
        world.first.process.terminate()
        eventually(lambda: world.first.http.get("/readyz").status_code == 503)
        halfway.set()

    assert finds(world.second.result(answer.result().json()["id"]), EXAMPLE_BLOCKS)
    assert world.first.process.wait(60) == 0


def test_a_killed_workers_job_runs_again_and_sigterm_lets_one_finish(world):
    job_id, source, killed = world.hold()
    (survivor,) = set(world.workers) - {killed}
    source.asked.clear()
    killed.kill()
    assert source.asked.wait(60)

    os.killpg(survivor.process.pid, signal.SIGTERM)
    eventually(lambda: survivor.http.get("/readyz").status_code == 503)
    source.released.set()

    assert finds(world.second.result(job_id), EXAMPLE_BLOCKS)
    assert (survivor.process.wait(60), world.first.job(job_id)["attempts"]) == (0, 2)
    assert not survivor.spooled()
