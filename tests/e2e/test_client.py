"""The Python client against a real server, and through a proxy that misbehaves."""

import subprocess
import sys
import threading
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import dataclass, field
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from msc_dbscan import InvalidParameterError, InvalidTensorError, cluster
from msc_service.client import Client, ServiceError, _connection
from tests.support.jobs import EXAMPLE, EXAMPLE_BLOCKS, finds, hold_running
from tests.support.named import GENES, named_json
from tests.support.server import Server

LOSE_THE_ANSWER = (0, {})


@pytest.fixture
def client(server: Server) -> Iterator[Client]:
    with Client(server.url) as connected:
        yield connected


@dataclass
class Proxy:
    url: str = ""
    faults: list[tuple[int, dict[str, str]]] = field(default_factory=list)
    """What to answer the next requests with, in place of the service's answer."""
    pauses: list[float] = field(default_factory=list)
    """The client's waits between attempts, which take no real time."""


@pytest.fixture
def proxy(server: Server, monkeypatch: pytest.MonkeyPatch) -> Iterator[Proxy]:
    state = Proxy()
    clock = SimpleNamespace(sleep=state.pauses.append, monotonic=lambda: 1 + sum(state.pauses))
    monkeypatch.setattr(_connection, "time", clock)

    class Handler(BaseHTTPRequestHandler):
        def relay(self) -> None:
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            fault = state.faults.pop(0) if state.faults else None
            status, headers, content = *(fault or (0, {})), b"<html>busy</html>"
            if not status:
                path = self.path.removeprefix("/prefix")
                answer = server.http.request(
                    self.command, path, content=body, headers=dict(self.headers)
                )
                if fault is LOSE_THE_ANSWER:
                    return
                status, content = answer.status_code, answer.content
            self.send_response_only(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = relay

    with HTTPServer(("127.0.0.1", 0), Handler) as listener:
        state.url = f"http://127.0.0.1:{listener.server_port}/prefix"
        threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
        yield state
        listener.shutdown()


@pytest.mark.parametrize(
    "tensor",
    [EXAMPLE, np.asfortranarray(EXAMPLE.astype(">f4")), EXAMPLE[::-1, :25, ::2], EXAMPLE.tolist()],
    ids=["plain", "fortran-big-endian", "strided", "lists"],
)
def test_an_array_gives_the_librarys_result(client: Client, tensor):
    remote = client.cluster(tensor, method="msc", epsilon=0.001)
    local = cluster(tensor, method="msc", epsilon=0.001)
    assert remote.parameters == local.parameters
    for theirs, ours in zip(remote.modes, local.modes, strict=True):
        np.testing.assert_array_equal(theirs.labels, ours.labels)
        np.testing.assert_allclose(theirs.diagnostics.marginals, ours.diagnostics.marginals, 1e-5)


def test_masked_cells_are_sent_as_missing(client: Client):
    masked = np.ma.masked_greater(EXAMPLE, np.sort(EXAMPLE, axis=None)[-4])
    assert client.cluster(masked, missing="impute").missing_cells == 3


def test_a_file_keeps_its_names_and_reports_progress(client: Client, tmp_path: Path):
    (path := tmp_path / "génes & co.json").write_bytes(named_json())
    steps = []
    result = client.cluster(path, progress=lambda *step: steps.append(step))
    assert result.modes[0].slice_names == GENES
    assert (steps[0], steps[-1]) == ((1.0, "uploading"), (1.0, "succeeded"))


def test_an_upload_holds_no_copy_of_the_array(client: Client):
    tensor = np.broadcast_to(np.arange(200.0), (200, 200, 200))
    tracemalloc.start()
    try:
        job = client.submit(tensor)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    client.delete(job.id)
    assert peak < tensor.nbytes / 5


def test_a_job_can_be_run_again_drawn_and_deleted(client: Client):
    first = client.submit(EXAMPLE)
    again = client.submit(from_job=first.id, method="partition", n_clusters=(3, None, np.int64(2)))
    assert client.wait(again.id).parameters.n_clusters == (3, None, 2)
    assert client.similarity(again.id, 1).shape == (30, 30)
    assert client.plot(again.id, "marginals").startswith(b"\x89PNG")
    client.delete(again.id)
    with pytest.raises(ServiceError, match="no such job"):
        client.job(again.id)


def test_the_services_problem_becomes_the_exception(client: Client, server: Server):
    with pytest.raises(ServiceError, match="Did you mean epsilon") as refused:
        client.cluster(EXAMPLE, epsilom=1)
    assert (refused.value.code, refused.value.status) == ("invalid_parameter", 422)

    with pytest.raises(ServiceError) as failed:
        client.cluster(np.full((3, 3, 3), np.nan))
    problem = server.job(failed.value.job_id)["error"]
    assert (failed.value.code, failed.value.detail) == (problem["code"], problem["detail"])

    with pytest.raises(ServiceError, match="MSC_SOURCE_ROOTS"):
        client.cluster("file:///data/x.npy")


def test_what_cannot_be_sent_is_refused_at_once(client: Client, tmp_path: Path):
    for tensor in ([[[1], [1, 2]]], np.array([[["a"]]]), tmp_path):
        with pytest.raises(InvalidTensorError):
            client.cluster(tensor)
    with pytest.raises(FileNotFoundError):
        client.cluster(tmp_path / "absent.npy")
    with pytest.raises(InvalidParameterError, match="http://"):
        Client("127.0.0.1:8000")
    with pytest.raises(InvalidParameterError) as refused:
        Client(api_key="secret\nkey")
    assert "secret" not in str(refused.value)


def test_a_key_is_sent(guarded_server: Server):
    with Client(guarded_server.url, api_key="second-key") as client:
        assert finds(client.cluster(EXAMPLE).to_dict(), EXAMPLE_BLOCKS)
        with pytest.raises(ServiceError, match="MSC_MAX_UPLOAD_BYTES"):
            client.cluster(np.zeros((200, 200, 100)))
    with Client(guarded_server.url) as client, pytest.raises(ServiceError, match="API key"):
        client.cluster(EXAMPLE)


def test_a_timeout_leaves_the_job_and_an_interrupt_can_cancel_it(client: Client, server: Server):
    def interrupt(*_: object) -> None:
        raise KeyboardInterrupt

    job_id, _ = hold_running(server)
    with pytest.raises(TimeoutError):
        client.wait(job_id, timeout=0.05)
    assert client.job(job_id).status == "running"
    with pytest.raises(KeyboardInterrupt):
        client.wait(job_id, progress=interrupt, cancel_on_interrupt=True)
    with pytest.raises(ServiceError, match="cancelled"):
        client.wait(job_id)


def test_a_lost_answer_makes_no_second_job(proxy: Proxy, server: Server):
    proxy.faults += [LOSE_THE_ANSWER, (502, {}), LOSE_THE_ANSWER]
    with Client(proxy.url) as client:
        assert finds(client.cluster(EXAMPLE, filename="once.npy").to_dict(), EXAMPLE_BLOCKS)
    assert len(proxy.pauses) == 3
    assert server.http.get("/v1/jobs").text.count("once.npy") == 1


def test_retry_after_is_honoured_in_seconds_and_as_a_date(proxy: Proxy):
    date = formatdate(time.time() + 1000, usegmt=True)
    proxy.faults += [(429, {"Retry-After": "7"}), (503, {"Retry-After": date})]
    with Client(proxy.url, retry_seconds=2000) as client:
        client.submit(EXAMPLE)
    assert proxy.pauses == [pytest.approx(7.1, abs=0.1), pytest.approx(900, abs=101)]


def test_retrying_ends(proxy: Proxy):
    proxy.faults += [(503, {})] * 100
    with Client(proxy.url, retry_seconds=20) as client, pytest.raises(ServiceError) as gave_up:
        client.submit(EXAMPLE)
    assert (gave_up.value.status, sum(proxy.pauses)) == (503, pytest.approx(20))


def test_another_kind_of_server_is_named_as_such(proxy: Proxy):
    proxy.faults += [(200, {})]
    with Client(proxy.url) as client, pytest.raises(ServiceError, match="Check the address"):
        client.submit(EXAMPLE)


def test_importing_the_client_loads_no_server_and_no_mathematics():
    script = "import sys, msc_service.client; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "httpx" in loaded
    assert not loaded & {"fastapi", "sqlalchemy", "matplotlib", "numba", "sklearn", "scipy"}
