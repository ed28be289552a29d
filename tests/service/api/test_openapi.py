"""The OpenAPI file is current, and true of the running service."""

import json
import re
import subprocess
import sys
from pathlib import Path

from msc_dbscan import Parameters
from msc_service.formats import ReadOptions
from tests.support.jobs import finds

OPENAPI = Path(__file__).parents[3] / "openapi" / "openapi.json"


def test_the_committed_document_is_current(server):
    assert json.loads(OPENAPI.read_text()) == server.http.get("/openapi.json").json(), (
        "run: python -m msc_service.api > openapi/openapi.json"
    )


def test_every_parameter_is_described_for_every_form():
    document = json.loads(OPENAPI.read_text())
    schemas = document["components"]["schemas"]
    names = {*Parameters.model_fields, *ReadOptions.model_fields, "source", "from_job", "wait"}

    assert names <= {p["name"] for p in document["paths"]["/v1/jobs"]["post"]["parameters"]}
    assert names <= set(schemas["JsonSubmission"]["properties"])
    assert names <= set(schemas["FormSubmission"]["properties"])


def test_a_generated_client_sends_only_what_its_user_gave(server):
    document = server.http.get("/openapi.json").json()
    schemas = document["components"]["schemas"]
    fields = [
        *(p["schema"] for p in document["paths"]["/v1/jobs"]["post"]["parameters"]),
        *schemas["JsonSubmission"]["properties"].values(),
        *schemas["FormSubmission"]["properties"].values(),
    ]

    assert [field for field in fields if "default" in field or "example" in field] == []


def test_every_operation_states_its_security_and_an_answer_that_generators_can_parse(server):
    for path, operations in server.http.get("/openapi.json").json()["paths"].items():
        for operation in operations.values():
            assert "security" in operation, path
            kinds = list(operation["responses"].get("200", {}).get("content", {}))
            assert not kinds or any(not kind.startswith("image/") for kind in kinds), path


def test_the_examples_find_what_they_promise(server):
    body = json.loads(OPENAPI.read_text())["paths"]["/v1/jobs"]["post"]["requestBody"]
    examples = body["content"]["application/json"]["examples"].values()

    jobs = [server.http.post("/v1/jobs", json=example["value"]).json() for example in examples]

    assert [finds(server.result(job["id"]), [[0, 1, 2]]) for job in jobs] == [True, True]


def test_the_docs_page_needs_no_other_host(server):
    page = server.http.get("/docs").text
    assets = re.findall(r'(?:src|href)="([^"]+)"', page)

    assert len(assets) >= 2
    assert all(asset.startswith("/") and server.http.get(asset).is_success for asset in assets)


def test_generated_requests_get_no_500_and_nothing_off_the_schema(start_server, tmp_path):
    # Waits are cut short, since the generator asks for very long ones.
    server = start_server(workers=1, max_wait_seconds=0.05)
    checks = (
        "not_a_server_error,status_code_conformance,content_type_conformance,"
        "response_headers_conformance,response_schema_conformance,use_after_free"
    )
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run", OPENAPI, "--url", server.url),
        *("--checks", checks, "--seed", "1", "--max-examples", "15", "--no-color"),
        *("--phases", "examples,fuzzing", "--generation-database", "none"),
    ]

    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    assert run.returncode == 0, run.stdout + run.stderr
    assert server.metric("msc_jobs_submitted_total") > 0
    assert "Traceback" not in server.log()
