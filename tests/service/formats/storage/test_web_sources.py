"""Sources on a web server that is slow, busy or broken."""

import functools
import itertools
import socket

import fsspec
import numpy as np
import pytest
import s3fs
import zarr
from fsspec.implementations.http import HTTPFileSystem
from numpy.testing import assert_array_equal
from zarr.core.sync import sync

from msc_service.formats import FormatError, read_source
from msc_service.formats.storage import failures, remote
from tests.support.s3 import S3
from tests.support.tensor_files import file_bytes
from tests.support.web import web_server

TENSOR = np.random.default_rng(0).normal(size=(20, 30, 40))
NAMES = ["x.npy", "x.npz", "x.zarr"]


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", [0.01] * 3)
    np.save(tmp_path / "x.npy", TENSOR)
    file_bytes(tmp_path, "x.npz", TENSOR)
    zarr.create_array(tmp_path / "x.zarr", data=TENSOR, chunks=(10, 30, 40))
    with web_server(tmp_path) as server:
        yield server
    # Sessions keep their time limits, and fsspec closes only the synchronous ones.
    for filesystem in HTTPFileSystem._cache.values():
        if filesystem.asynchronous and filesystem._session is not None:
            sync(filesystem._session.close())
    HTTPFileSystem.clear_instance_cache()


@pytest.fixture
def fetch(web, scratch):
    read = functools.partial(read_source, roots=[web.url], scratch=scratch)
    return lambda name, **options: read(f"{web.url}/{name}", **options).values


def is_data(request):
    return request.command == "GET" and ("/c/" in request.path or ".np" in request.path)


def twice(fault, applies=lambda request: True):
    count = itertools.count()
    return lambda request: fault if applies(request) and next(count) < 2 else None


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("fault", [503, 429, "cut"])
def test_a_failure_that_passes_is_outlasted(web, fetch, name, fault):
    for web.fault in twice(fault), twice(fault, is_data):
        assert_array_equal(fetch(name), TENSOR)


@pytest.mark.parametrize("takes_ranges", [True, False])
def test_a_broken_download_goes_on_where_it_was(web, fetch, takes_ranges):
    web.fault, web.takes_ranges = twice("cut", is_data), takes_ranges

    assert_array_equal(fetch("x.npy"), TENSOR)
    assert web.requests[-1].headers["Range"] not in (None, "bytes=0-")


def test_only_silence_ends_a_download_not_its_length(web, fetch, monkeypatch):
    monkeypatch.setattr(remote, "SILENCE_SECONDS", 1)
    monkeypatch.setattr(failures, "PAUSES", [])
    web.fault = lambda request: "drip"
    assert_array_equal(fetch("x.npy"), TENSOR)

    web.fault = lambda request: "stall"
    with pytest.raises(FormatError, match="timed out"):
        fetch("x.npy")


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("status", "cause"),
    [
        (503, "HTTP 503 Service Unavailable"),
        (403, r"may not be read .*HTTP 403"),
        (302, r"redirects \(HTTP 302"),
    ],
)
def test_a_failure_that_lasts_is_named(web, fetch, name, status, cause):
    for applies in (lambda request: True), is_data:
        web.fault = lambda request, applies=applies: status if applies(request) else None
        with pytest.raises(FormatError, match=f"'{name}' .*{cause}") as caught:
            fetch(name)
        assert caught.value.code == "source_unreadable"
    assert not any(request.path.startswith("/moved") for request in web.requests)


def test_what_will_not_pass_is_not_asked_again(web, fetch):
    with pytest.raises(FormatError, match="does not exist"):
        fetch("absent.npy")

    assert [request.command for request in web.requests] == ["HEAD", "GET"]


def test_a_server_that_is_down_is_not_called_an_absent_file(web, scratch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/x.npy"
        with pytest.raises(FormatError, match="refuses connections"):
            read_source(url, roots=None, scratch=scratch)


def test_a_redirect_is_followed_where_there_are_no_roots(web, fetch):
    (web.folder / "moved").symlink_to(web.folder)
    web.fault = lambda request: None if request.path.startswith("/moved") else 302

    assert_array_equal(fetch("x.npy", roots=None), TENSOR)


@pytest.mark.parametrize("name", ["x.npy", "x.zarr"])
def test_a_worker_that_reads_blocks_retries_and_names_the_cause(web, fetch, name):
    stored = fetch(name, lazy_from=0)

    web.fault = twice(503)
    assert_array_equal(stored[2:4, :, :], TENSOR[2:4])
    web.fault = lambda request: 503
    with pytest.raises(OSError, match="HTTP 503") as caught:
        stored[2:4, :, :]
    assert "HTTP 503" in caught.value.strerror


def test_blocks_need_a_server_that_takes_ranges(web, fetch):
    web.takes_ranges = False

    with pytest.raises(OSError, match="no byte ranges"):
        fetch("x.npy", lazy_from=0)[2:4, :, :]


@pytest.mark.parametrize("fault", [503, "cut"])
def test_s3_is_retried_too_and_a_lasting_failure_is_named(web, scratch, monkeypatch, fault):
    # The web server stands in for an S3 endpoint. Its driver's own few retries are turned off.
    for name, value in (S3(web.url).env | {"AWS_MAX_ATTEMPTS": "1"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"skip_instance_cache": True})
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    (web.folder / "lake").symlink_to(web.folder)
    read = functools.partial(read_source, "s3://lake/x.npy", roots=None, scratch=scratch)

    web.fault = twice(fault, is_data)
    assert_array_equal(read().values, TENSOR)
    web.fault = lambda request: fault
    with pytest.raises(FormatError, match={503: "HTTP 503", "cut": "connection"}[fault]):
        read()
