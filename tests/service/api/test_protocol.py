"""What other people's HTTP software does: offer HTTP/2, and serve under a prefix."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import httpx
import pytest

from tests.support.jobs import EXAMPLE, EXAMPLE_BLOCKS, finds
from tests.support.server import PATIENCE_SECONDS, Server, eventually, npy_bytes

# As Java's HttpClient and curl --http2 send them.
H2C = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
NGINX = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
    access_log off; client_max_body_size 0; proxy_request_buffering off; proxy_buffering off;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t;
    scgi_temp_path t;
    server {{ listen unix:{socket}; location /tools/msc/ {{ proxy_pass {target}; }} }}
}}
"""


def test_a_request_that_offers_http2_keeps_its_body_and_its_connection(server):
    body = npy_bytes(EXAMPLE)

    for content in body, iter([body[:1000], body[1000:]]):
        answer = server.http.post("/v1/jobs", content=content, headers=H2C)
        assert answer.status_code == 202, answer.text
        assert finds(server.result(answer.json()["id"]), EXAMPLE_BLOCKS)
    assert "upgrade" not in server.log().lower()


@pytest.fixture(scope="module")
def prefixed(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("prefixed"), workers=1, root_path="/tools/msc") as running:
        yield running


def check_everything_stays_under_the_prefix(http):
    submitted = http.post("/tools/msc/v1/jobs?wait=170", content=npy_bytes(EXAMPLE))
    location = submitted.headers["Location"]
    assert location == f"/tools/msc/v1/jobs/{submitted.json()['id']}"
    result = http.get(f"{location}/result")
    assert finds(result.json(), EXAMPLE_BLOCKS)
    assert result.headers["Cache-Control"] == "no-store"
    for document in "openapi.json", "docs/openapi.json":
        assert http.get(f"/tools/msc/{document}").json()["servers"] == [{"url": "/tools/msc"}]
    for path in "/tools/msc/", "/tools/msc/docs":
        page = http.get(path)
        links = re.findall(r'(?:src|href)="([^"#]+)"', page.text)
        assert len(links) >= 2
        for url in map(page.url.join, links):
            assert url.path.startswith("/tools/msc/")
            assert http.get(url).is_success, url


def test_the_prefix_may_be_sent_or_left_out(prefixed):
    check_everything_stays_under_the_prefix(prefixed.http)
    assert prefixed.http.get("/tools/msc").headers["Location"] == "/tools/msc/"
    assert prefixed.http.get("/docs/assets/swagger-ui.css").is_success
    assert prefixed.http.put("/v1/jobs").headers["Allow"] == "GET, POST"


@pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed")
@pytest.mark.parametrize("ending", ["/", ""], ids=["takes the prefix off", "passes it on"])
def test_behind_nginx(prefixed, ending):
    # Not tmp_path, which may be too long for a socket's name.
    with tempfile.TemporaryDirectory() as folder:
        socket, config = Path(folder, "socket"), Path(folder, "nginx.conf")
        config.write_text(NGINX.format(socket=socket, target=prefixed.url + ending))
        nginx = subprocess.Popen(["nginx", "-p", folder, "-c", config, "-e", "stderr"])
        try:
            eventually(socket.exists)
            transport = httpx.HTTPTransport(uds=str(socket), retries=5)
            with httpx.Client(
                base_url="http://localhost", transport=transport, timeout=PATIENCE_SECONDS
            ) as http:
                check_everything_stays_under_the_prefix(http)
        finally:
            nginx.terminate()
            nginx.wait()
