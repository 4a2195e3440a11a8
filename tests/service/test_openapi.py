import os
import re
import subprocess
import sys

import pytest

from pannier.jobs.schema import job_schema
from pannier.service.response_schemas import REFERENCE
from tests.optional import need
from tests.service.jobs import job_for

jsonschema = need("jsonschema")


@pytest.fixture(scope="module")
def document(http):
    return http.get("/openapi.json").json()


def check(document, response, path):
    operation = document["paths"][path][response.request.method.lower()]
    schema = operation["responses"][str(response.status_code)]["content"]["application/json"]["schema"]
    jsonschema.Draft202012Validator(schema | {"components": document["components"]}).validate(response.json())


def test_the_schema_is_the_job_files_own_and_has_no_loose_ends(document, http):
    schemas = document["components"]["schemas"]
    assert job_schema(files=False, ref_template=REFERENCE)["$defs"].items() <= schemas.items()
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', http.get("/openapi.json").text)) <= schemas.keys()
    assert "File" not in schemas


@pytest.mark.parametrize(
    "command", ["price", "greeks", "approximate", "validate", "var", "solve", "backtest", "explain"]
)
def test_answers_are_as_described(document, http, client, command):
    path, book = f"/v1/{command}", job_for(command, paths=4096)
    book["trades"] += [book["trades"][0] | {"id": "ladder", "strike": [170, 190]}, {"id": "bad"}]
    book["risk"]["skip_failed"] = True
    example = document["paths"][path]["post"]["requestBody"]["content"]["application/json"]["example"]
    for body, status in ((book, 200), (example, 200), ({}, 422)):
        response = http.post(path, json=body)
        assert response.status_code == status
        check(document, response, path)
    job_id = client.submit(command, book)
    client.wait(job_id)
    check(document, http.post(f"/v1/jobs/{job_id}/cancel"), "/v1/jobs/{id}/cancel")
    for route in ("/v1/jobs", "/ready", "/health"):
        check(document, http.get(route), route)
    for method in ("GET", "DELETE", "GET"):
        check(document, http.request(method, f"/v1/jobs/{job_id}"), "/v1/jobs/{id}")


def test_a_seeded_schemathesis_run_finds_no_server_error(strict_server, strict_client, tmp_path):
    """On the server with low bounds, so that a generated job cannot run for long."""
    need("schemathesis")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    options = {
        "--seed": "1",
        "--max-examples": os.environ.get("PANNIER_FUZZ_EXAMPLES", "5"),
        "--phases": "examples,fuzzing",
        "--checks": checks,
        "--header": f"Authorization: Bearer {strict_client.token}",
        "--suppress-health-check": "all",
        "--generation-database": "none",
    }
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{strict_server.url}/openapi.json", "--no-shrink"]
    before = len(strict_server.events("request"))
    run = subprocess.run(
        [*command, *(word for option in options.items() for word in option)],
        cwd=tmp_path,
        env=os.environ | {"NO_PROXY": "*"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    statuses = {entry["status"] for entry in strict_server.events("request")[before:]}
    assert {200, 202, 404, 422} <= statuses
    assert max(statuses) < 500
