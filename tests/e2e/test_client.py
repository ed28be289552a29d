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
import scipy.sparse
import sparse

import msc_service
from msc_dbscan import InvalidParameterError, InvalidTensorError, cluster
from msc_service.client import Client, ServiceError, _client, _connection
from tests.support.jobs import EXAMPLE, EXAMPLE_BLOCKS, finds, hold_running
from tests.support.named import GENES, named_json
from tests.support.server import Server
from tests.support.tensor_files import labelled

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


def test_a_data_array_keeps_its_names_also_in_the_services_files(client: Client):
    days = np.arange("2024-01-01", "2024-01-31", dtype="datetime64[D]")
    tensor = labelled(EXAMPLE).rename(time="día").assign_coords(día=days)

    job = client.submit(tensor, idempotency_key="named")

    remote, local = client.wait(job.id), cluster(tensor)
    for theirs, ours in zip(remote.modes, local.modes, strict=True):
        assert (theirs.name, theirs.slice_names) == (ours.name, ours.slice_names)
    assert finds(remote.to_dict(), EXAMPLE_BLOCKS)
    assert "\n2,29,2024-01-30,-1" in client.labels(job.id)
    assert client.labels(job.id, level=0, extra=["confidence"]).split()[0].endswith(",confidence")
    assert client.submit(tensor, idempotency_key="named").id == job.id


def test_what_was_read_here_arrives_with_its_notes(client: Client, tmp_path: Path):
    np.savez(tmp_path / "x.npz", level=EXAMPLE[:, None])
    tensor = msc_service.read(tmp_path / "x.npz")

    assert tensor.notes
    assert client.cluster(tensor).input == cluster(tensor).input


@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, sparse.GCXS.from_numpy])
def test_a_sparse_array_is_sent_as_its_entries(guarded_server: Server, kind):
    # Dense, it would be over this server's limit on uploads.
    dense = np.pad(np.where(EXAMPLE > 4, EXAMPLE, 0), (0, 30))

    with Client(guarded_server.url, api_key="second-key") as client:
        result = client.cluster(kind(dense))

    assert result.shape == (60, 60, 60)
    assert finds(result.to_dict(), EXAMPLE_BLOCKS)


def test_a_folder_or_several_files_are_one_tensor(client: Client, tmp_path: Path):
    for number, matrix in enumerate(EXAMPLE):
        np.savetxt(tmp_path / f"s{number:02}.csv", matrix, delimiter=",")
    files = sorted(tmp_path.iterdir())
    (tmp_path / ".env").write_text("not for upload")

    for tensor in tmp_path, files:
        result = client.cluster(tensor)
        assert finds(result.to_dict(), EXAMPLE_BLOCKS)
        assert result.modes[0].slice_names[:2] == ["s00", "s01"]


def test_a_readers_question_is_answered_without_a_second_upload(client: Client, tmp_path: Path):
    np.savez(tmp_path / "two.npz", first=EXAMPLE, second=EXAMPLE[:20])
    with pytest.raises(ServiceError) as asked:
        client.cluster(tmp_path / "two.npz")

    result = client.cluster(None, input_of=asked.value.job_id, **asked.value.choices[1].options)

    assert result.shape == (20, 30, 30)


def test_jobs_are_listed_across_pages(client: Client, monkeypatch: pytest.MonkeyPatch):
    monkeypatch.setattr(_client, "_PAGE_SIZE", 2)
    ids = [client.submit(EXAMPLE, metadata={"n": n, "é": [None]}).id for n in range(3)]
    client.wait(ids[0])

    listed = client.jobs(limit=3)

    assert [job.id for job in listed] == ids[::-1]
    assert listed[0].metadata == {"n": 2, "é": [None]}
    assert ids[0] in [job.id for job in client.jobs(status="succeeded")]
    assert ids[0] not in [job.id for job in client.jobs(status="failed")]


@pytest.mark.parametrize("wrap", [np.asarray, labelled])
def test_an_upload_holds_no_copy_of_the_array(client: Client, wrap):
    tensor = wrap(np.broadcast_to(np.arange(200.0), (200, 200, 200)))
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
    with pytest.raises(InvalidTensorError, match="read"):
        client.cluster(labelled(EXAMPLE).to_dataframe())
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
