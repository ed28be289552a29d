"""What HTTP adds to the library: submit to result on an idle service, and the time to cancel.

python -m benchmarks.http_latency
"""

import io
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from msc_dbscan import cluster, warm_up
from msc_dbscan.datasets import make_planted
from tests.support.jobs import EXAMPLE, worker_of
from tests.support.server import Server, npy_bytes


def in_one_request(server: Server, body: bytes) -> None:
    # As a file, which httpx sends in pieces. It copies one large bytes object over and over.
    answer = server.http.post("/v1/jobs?wait=60", content=io.BytesIO(body))
    assert answer.json()["result"]["modes"]


def in_three_requests(server: Server, body: bytes) -> None:
    job = server.http.post("/v1/jobs", files={"file": io.BytesIO(body)}).json()
    assert server.result(job["id"])["modes"]


def median_seconds(calls: list[Callable[[], object]], repeats: int) -> list[float]:
    """Take turns, so that a change in the machine's load reaches every call alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, record in zip(calls, times, strict=True):
            started = time.perf_counter()
            call()
            record.append(time.perf_counter() - started)
    return [statistics.median(record[1:]) for record in times]


def seconds_to_free_a_worker(server: Server, body: bytes) -> float:
    """From the cancel of a running job to the result of the next, on the only worker."""
    job_id = server.submit(body)
    worker_of(server, job_id)
    started = time.perf_counter()
    server.http.post(f"/v1/jobs/{job_id}/cancel").raise_for_status()
    in_one_request(server, npy_bytes(EXAMPLE))
    return time.perf_counter() - started


def main() -> None:
    warm_up()
    with tempfile.TemporaryDirectory() as directory:
        with Server(Path(directory, "idle"), workers="") as server:
            print("Median ms     library   raw body with wait   form, poll, result")
            for side, repeats in ((50, 50), (200, 7)):
                tensor = make_planted((side,) * 3, strength=2.0 * side).tensor
                body = npy_bytes(tensor)
                calls = [partial(way, server, body) for way in (in_one_request, in_three_requests)]
                library, *served = median_seconds([partial(cluster, tensor), *calls], repeats)
                cells = [f"{1e3 * each:.0f} (+{1e3 * (each - library):.0f})" for each in served]
                print(f"{side:>3}³ float64 {1e3 * library:8.0f} {cells[0]:>20} {cells[1]:>20}")
        with Server(Path(directory, "single"), workers=1) as server:
            slowest = max(seconds_to_free_a_worker(server, body) for _ in range(5))
            print(f"Cancel to the next job's result, slowest of 5: {1e3 * slowest:.0f} ms")


if __name__ == "__main__":
    main()
