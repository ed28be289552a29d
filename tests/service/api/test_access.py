"""API keys, and what stands in for them on loopback."""

import httpx
import pytest

from tests.support.jobs import EXAMPLE, problem
from tests.support.server import Server, npy_bytes

KEY, OTHER_KEY = "first-secret-key", "second-secret-key"
OTHER = {"Authorization": f"Bearer {OTHER_KEY}"}


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    settings = {"api_keys": f"{KEY}, {OTHER_KEY}", "workers": 1, "log_level": "debug"}
    with Server(tmp_path_factory.mktemp("keyed"), **settings) as running:
        yield running


def _routes(server, job_id):
    """Every documented route under /v1, so that a new one cannot escape these tests."""
    paths = server.http.get("/openapi.json").json()["paths"]
    values = {"id": job_id, "name": "marginals", "format": "png", "axis": 0}
    return [
        (method, path.format_map(values))
        for path, operations in paths.items()
        for method in operations
        if path.startswith("/v1/jobs")
    ]


@pytest.mark.parametrize("header", [None, "Bearer wrong", f"Bearer {KEY}x", f"Basic {KEY}"])
def test_every_job_route_needs_a_key(keyed, header):
    headers = {"Authorization": header} if header else {}
    with httpx.Client(base_url=keyed.url, headers=headers, trust_env=False) as stranger:
        for method, path in _routes(keyed, keyed.submit(EXAMPLE)):
            response = stranger.request(method, path)
            problem(response, 401, "unauthorized")
            assert response.headers["www-authenticate"] == "Bearer"
        assert stranger.get("/readyz").is_success


def test_a_key_cannot_tell_the_jobs_of_another_from_none(keyed):
    job_id = keyed.post(EXAMPLE, wait=60).json()["id"]
    routes = [(method, path) for method, path in _routes(keyed, job_id) if job_id in path]
    assert len(routes) >= 5

    for method, path in [*routes, ("post", f"/v1/jobs?from_job={job_id}")]:
        foreign = keyed.http.request(method, path, headers=OTHER)
        absent = keyed.http.request(method, path.replace(job_id, "0" * 32), headers=OTHER)
        assert problem(foreign, 404, "job_not_found") == problem(absent, 404, "job_not_found")
    assert job_id not in keyed.http.get("/v1/jobs", headers=OTHER).text
    assert keyed.job(job_id)["status"] == "succeeded"


def test_idempotency_keys_belong_to_one_api_key(keyed):
    def submit(headers):
        headers = headers | {"Idempotency-Key": "1"}
        return keyed.http.post("/v1/jobs", content=npy_bytes(EXAMPLE), headers=headers).json()["id"]

    assert submit({}) == submit({}) != submit(OTHER)


def test_keys_are_neither_logged_nor_stored(keyed):
    keyed.result(keyed.submit(EXAMPLE))
    keyed.http.get("/v1/jobs", params={"api_key": KEY})

    for path in [keyed.log_path, *keyed.data_dir.glob("jobs.sqlite*")]:
        assert b"secret-key" not in path.read_bytes(), path


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Origin": "https://elsewhere.example"}, "foreign_origin"),
        ({"Origin": "null"}, "foreign_origin"),
        ({"Origin": "http://127.0.0.1:1"}, "foreign_origin"),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}, "foreign_origin"),
        ({"Sec-Fetch-Site": "same-site"}, "foreign_origin"),
        ({"Host": "rebound.example", "Sec-Fetch-Site": "same-origin"}, "foreign_host"),
        ({"Host": "localhost.rebound.example"}, "foreign_host"),
    ],
)
def test_without_keys_a_foreign_page_can_neither_submit_nor_read(server, headers, code):
    for method, path in _routes(server, "0" * 32):
        response = server.http.request(method, path, headers=headers)
        problem(response, 403, code)
        assert "access-control-allow-origin" not in response.headers


def test_a_foreign_form_is_refused_but_a_link_is_followed(server):
    navigation = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}

    problem(server.http.post("/v1/jobs", headers=navigation), 403, "foreign_origin")
    assert server.http.get("/v1/jobs", headers=navigation).is_success


def test_the_own_page_is_let_in(server):
    for headers in (
        {"Origin": server.url},
        {"Sec-Fetch-Site": "same-origin", "Host": "localhost:9000"},
        {"Host": "[::1]:8000"},
    ):
        assert server.http.get("/v1/jobs", headers=headers).is_success
