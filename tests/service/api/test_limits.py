"""Each limit refuses early, leaves nothing behind, and lets the service go on."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

import pytest

from tests.support.jobs import (
    EXAMPLE,
    EXAMPLE_BLOCKS,
    finds,
    hold_running,
    leftovers,
    problem,
    slow_tensor,
)
from tests.support.server import Server, eventually, npy_bytes

MAX_UPLOAD = 40 * 2**20


@pytest.fixture(scope="module")
def small_server(tmp_path_factory, new_backing):
    with Server(
        tmp_path_factory.mktemp("limits"),
        workers=1,
        max_upload_bytes="40MiB",
        max_json_bytes="1kB",
        max_queued=2,
        max_waiting=1,
        upload_idle_seconds=1.5,
        allowed_hosts="Lab-Box",
        **new_backing(),
    ) as running:
        yield running


@pytest.fixture
def limited(small_server):
    yield small_server
    eventually(lambda: not leftovers(small_server))
    assert finds(small_server.result(small_server.submit(EXAMPLE)), EXAMPLE_BLOCKS)
    assert "Traceback" not in small_server.log()


@contextmanager
def _request(server: Server, line: str, *headers: str) -> Iterator[socket.socket]:
    """A connection that has sent a request's head, and none of its body."""
    with socket.create_connection(("127.0.0.1", server.settings["port"]), timeout=60) as peer:
        peer.sendall(
            "\r\n".join([f"{line} HTTP/1.1", "Host: localhost", *headers, "\r\n"]).encode()
        )
        yield peer


def _status(peer: socket.socket) -> int:
    return int(peer.recv(4096).split()[1])


def test_an_announced_size_is_refused_before_the_body(limited):
    headers = (f"Content-Length: {MAX_UPLOAD + 1}", "Expect: 100-continue")
    with _request(limited, "POST /v1/jobs", *headers) as peer:
        assert _status(peer) == 413


def test_a_bad_parameter_is_refused_before_the_body(limited):
    with _request(limited, "POST /v1/jobs?epsilon=x", "Content-Length: 1000") as peer:
        assert _status(peer) == 422


def test_bytes_are_counted_without_a_content_length(limited):
    response = limited.http.post("/v1/jobs", content=(bytes(2**20) for _ in range(41)))

    assert "MSC_MAX_UPLOAD_BYTES" in problem(response, 413, "upload_too_large")


def test_json_has_a_limit_of_its_own(limited):
    response = limited.http.post("/v1/jobs", json={"tensor": EXAMPLE.tolist()})

    assert "MSC_MAX_JSON_BYTES" in problem(response, 413, "json_too_large")


def test_a_dropped_upload_leaves_nothing(limited):
    with _request(limited, "POST /v1/jobs", f"Content-Length: {len(slow_tensor())}") as peer:
        peer.sendall(slow_tensor()[: 5 * 2**20])
        eventually(lambda: any(p.stat().st_size for p in limited.spooled("*/input")))

    eventually(lambda: any(event.get("status") == 400 for event in limited.events()))


def test_stalled_uploads_hold_their_places_only_for_a_while(limited):
    with (
        _request(limited, "POST /v1/jobs", "Content-Length: 1000") as first,
        _request(limited, "POST /v1/jobs", "Content-Length: 1000") as second,
        _request(limited, "POST /v1/jobs", "Content-Length: 1000") as third,
    ):
        assert sorted(map(_status, (first, second, third))) == [408, 408, 429]


def test_a_full_queue_refuses_new_jobs_but_answers_repeats(limited):
    _, worker = hold_running(limited)
    keyed = {"content": npy_bytes(EXAMPLE), "headers": {"Idempotency-Key": "k"}}
    kept = limited.http.post("/v1/jobs", **keyed).json()["id"]
    dropped = limited.submit(EXAMPLE)

    refused = limited.post(EXAMPLE)
    problem(refused, 429, "queue_full")
    assert int(refused.headers["retry-after"]) > 0
    with _request(limited, "POST /v1/jobs", "Content-Length: 1000") as peer:
        assert _status(peer) == 429
    assert limited.http.post("/v1/jobs", **keyed).json()["id"] == kept
    assert limited.metric("msc_jobs_queued") == 2

    limited.http.post(f"/v1/jobs/{dropped}/cancel")
    last = limited.submit(EXAMPLE)
    worker.resume()
    assert limited.wait(last)["started_at"] > limited.job(kept)["started_at"]
    assert limited.job(dropped)["attempts"] == 0


def test_waits_are_bounded_and_a_client_that_leaves_frees_its_place(limited):
    job_id, worker = hold_running(limited)

    with _request(limited, f"GET /v1/jobs/{job_id}?wait=200"):
        eventually(lambda: limited.metric("msc_waiting_requests") == 1)
        problem(limited.http.get(f"/v1/jobs/{job_id}?wait=1"), 429, "too_many_waiting")
        assert limited.job(job_id)["status"] == "running"
        assert limited.post(EXAMPLE, wait=200).json()["status"] == "queued"

    eventually(lambda: limited.metric("msc_waiting_requests") == 0)
    worker.resume()


def test_the_operator_can_allow_another_host_name(limited):
    assert limited.http.get("/v1/jobs", headers={"Host": "lab-box:8000"}).is_success
    problem(limited.http.get("/v1/jobs", headers={"Host": "other-box"}), 403, "foreign_host")
