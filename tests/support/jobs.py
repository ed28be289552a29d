"""Tensors with known answers, and ways to catch a real job in the middle of its run."""

from functools import cache
from typing import Any

import httpx
import psutil

from msc_dbscan.datasets import make_example, make_planted
from tests.support.server import Server, eventually, npy_bytes

EXAMPLE = make_example().tensor
EXAMPLE_BLOCKS = [list(range(6)), list(range(6, 12))]
SLOW_BLOCKS = [list(range(10))]


@cache
def slow_tensor() -> bytes:
    """A .npy file that keeps a worker busy for long enough to be caught at it."""
    tensor = make_planted((200, 200, 200), sizes=(10,), strength=400.0).tensor
    return npy_bytes(tensor.astype("float32"))


def finds(result: dict[str, Any], blocks: list[list[int]]) -> bool:
    """Whether every mode's clusters are exactly `blocks`."""
    return all(
        sorted(cluster["indices"] for cluster in mode["clusters"]) == blocks
        for mode in result["modes"]
    )


def problem(response: httpx.Response, status: int, code: str) -> str:
    """Check that `response` is this problem, and return its detail."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    body = response.json()
    assert (body["status"], body["code"]) == (status, code), body
    return str(body["detail"])


def worker_of(server: Server, job_id: str, attempt: int = 1) -> psutil.Process:
    """The process that runs this attempt at the job, once it has begun."""

    def pids() -> list[int]:
        events = server.events(containing=job_id)
        return [event["worker_pid"] for event in events if "worker_pid" in event][attempt - 1 :]

    return psutil.Process(eventually(pids)[0])


def hold_running(server: Server) -> tuple[str, psutil.Process]:
    """Submit a job and freeze its worker, so that it runs for as long as the test likes."""
    for _ in range(5):
        job_id = server.submit(slow_tensor())
        worker = worker_of(server, job_id)
        worker.suspend()
        job = server.job(job_id)
        if job["status"] == "running" and job["progress"] < 0.5:
            return job_id, worker
        worker.resume()
        server.wait(job_id)
    raise AssertionError("every job ended before it could be frozen")


def leftovers(server: Server) -> list[str]:
    """Temporary files, and the files of jobs that the service does not list."""
    listed = {job["id"] for job in server.http.get("/v1/jobs?limit=500").json()["jobs"]}
    orphans = [path for path in server.jobs_dir.iterdir() if path.name not in listed]
    return [str(path) for path in [*orphans, *server.spooled()]]
