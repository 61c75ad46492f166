"""The OpenAPI document is complete, and Schemathesis finds no answer that departs from it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from openapi_spec_validator import validate

from tests.support.api import train, upload

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
ON_POSTGRES = bool(os.environ.get("A2BAS_TEST_POSTGRES_URL"))
# Raise it for a longer search.
EXAMPLES = os.environ.get("A2BAS_TEST_EXAMPLES", "10")
# Most requests name things that exist, or they would all end at a 404.
CONFIGURATION = """
[dictionaries.names]
values = ["ratings"]
[dictionaries.jobs]
values = ["{job}"]
[dictionaries.numbers]
values = [1]
[parameters]
"path.name" = {{ dictionary = "names", probability = 0.9 }}
"path.id" = {{ dictionary = "jobs", probability = 0.9 }}
"path.version" = {{ dictionary = "numbers", probability = 0.9 }}
"path.n" = {{ dictionary = "numbers", probability = 0.9 }}
"query.wait" = 0
"""


def test_every_route_has_a_summary_an_id_of_its_own_typed_answers_and_its_errors(sqlite_client):
    document = sqlite_client.get("/openapi.json").json()
    validate(document)
    for path, operations in document["paths"].items():
        for operation in operations.values():
            assert operation["summary"] != operation["operationId"].replace("_", " ").title(), path
            assert "403" in operation["responses"], path
            for status, response in operation["responses"].items():
                schemas = [content.get("schema") for content in response.get("content", {}).values()]
                assert status == "204" or (schemas and all(schemas)), f"{path} {status}"


def test_a_download_is_first_described_as_bytes_which_is_how_generated_clients_read_it(sqlite_client):
    paths = sqlite_client.get("/openapi.json").json()["paths"]
    for path in "/v1/matrices/{name}/entries", "/v1/models/{name}/completed", "/v1/models/{name}/export":
        assert next(iter(paths[path]["get"]["responses"]["200"]["content"])) == "application/octet-stream"


# The search is slow, so it runs once, on the database that refuses more: NUL in text, and wide integers.
@pytest.mark.parametrize("database_url", ["postgres" if ON_POSTGRES else "sqlite"], indirect=True)
@pytest.mark.release
def test_generated_requests_get_no_500_and_only_documented_answers(database_url, tmp_path, start_server):
    server = start_server(database_url)
    body = server.client.get("/openapi.json").json()["paths"]["/v1/matrices"]["post"]["requestBody"]
    upload(server.client, "ratings", body["content"]["application/json"]["example"]["entries"])
    job = train(server.client, "ratings", factors=2, regularization=0.05, max_epochs=3)
    # With no worker from here on, a generated job of a million epochs costs nothing.
    server.stop()
    server.arguments += ["--job-workers", "0"]
    server.start()
    (tmp_path / "schemathesis.toml").write_text(CONFIGURATION.format(job=job["id"]))
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    options = [f"--checks={CHECKS}", f"--max-examples={EXAMPLES}", "--seed=0", "--phases=examples,fuzzing"]
    # Deletions go last, so that the other routes have something to work on.
    for methods in "--exclude-method=DELETE", "--include-method=DELETE":
        search = subprocess.run(
            [*command, *options, methods, "--suppress-health-check=all", "--no-shrink", "--no-color"],
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert search.returncode == 0, search.stdout + search.stderr
    assert "Traceback" not in server.log()
