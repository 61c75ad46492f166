import gzip
import http.client
import json
import re
import resource
import socket
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing

import psutil
import pytest

from app.settings import Settings
from tests.support.api import upload
from tests.support.processes import Server, wait_until

LIMITS = {
    "max_upload_bytes": 200_000,
    "max_unpacked_bytes": 400_000,
    "max_line_bytes": 50_000,
    "max_upload_silence_seconds": 2,
    "max_completed_cells": 100,
    "max_body_bytes": 100_000,
    "max_json_depth": 8,
    "max_id_bytes": 16,
    "max_batch_pairs": 5,
    "max_n": 3,
    "max_factors": 30,
    "max_queued_jobs": 2,
    "max_concurrent_uploads": 1,
    "max_waiting_polls": 1,
}
LINES = b"".join(b"%d,%d,1.5\n" % (number % 50, number % 41) for number in range(2000))
PREDICT = "/v1/models/model/predict"


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    """A server with low limits and no job worker, holding a trained model. Its memory is capped."""
    file = tmp_path_factory.mktemp("limited") / "a2bas.sqlite3"
    with Server(f"sqlite:///{file}", **LIMITS) as server:
        upload(server.client, "model")
        job = server.client.post(
            "/v1/matrices/model/train", json={"max_epochs": 2, "regularization": 0.1}
        ).json()
        wait_until(lambda: server.client.get(f"/v1/jobs/{job['id']}").json()["state"] == "succeeded", 240)
        server.stop()
        server.arguments += ["--job-workers", "0"]
        server.start()
        if hasattr(psutil.Process, "rlimit"):
            psutil.Process(server.pid).rlimit(resource.RLIMIT_DATA, (1024**3, 1024**3))
        server.client.timeout = 30
        yield server


def assert_refused(status, problem, limit, expected_status=413):
    assert status == expected_status, problem
    assert {f"A2BAS_{limit.upper()}", str(LIMITS[limit])} <= set(re.findall(r"\w+", problem["detail"]))


def begin_post(server, path, length):
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)
    connection.putrequest("POST", path)
    connection.putheader("Content-Length", length)
    connection.endheaders()
    return connection


def answer_to(connection):
    with closing(connection):
        response = connection.getresponse()
        return response.status, json.load(response)


def test_every_limit_has_a_test_here():
    assert {name for name in Settings.model_fields if name.startswith("max_")} == {
        *LIMITS,
        "max_answer_bytes",
        "max_memory_bytes",
        "max_pending_events",
        "max_job_seconds",
        "max_job_silence_seconds",
    }


@pytest.mark.parametrize(
    ("limit", "path", "body"),
    [
        ("max_unpacked_bytes", "/v1/matrices", gzip.compress(LINES * 100)),
        ("max_line_bytes", "/v1/matrices", b"a,b,1\n" + b"x" * 100_000),
        ("max_id_bytes", PREDICT, {"rows": ["é" * 9], "columns": ["c1"]}),
        ("max_id_bytes", f"{PREDICT}?row={'x' * 17}&column=c1", None),
        ("max_id_bytes", "/v1/models/model/recommend", {"row": "x" * 17, "n": 1}),
        ("max_json_depth", PREDICT, b"[" * 90_000),
        ("max_json_depth", "/v1/matrices/model/train", b'{"a":' * 9 + b"1" + b"}" * 9),
        ("max_batch_pairs", PREDICT, {"rows": ["r1"] * 6, "columns": ["c1"] * 6}),
        ("max_n", "/v1/models/model/recommend", {"row": "r1", "n": 4}),
        ("max_n", "/v1/models/model/similar", {"row": "r1", "n": 4}),
        ("max_factors", "/v1/matrices/model/train", {"factors": 31}),
        ("max_factors", "/v1/matrices/model/compare", {"recipes": [{"name": "a", "factors": 31}]}),
        ("max_completed_cells", "/v1/models/model/completed", None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_request_over_a_limit_is_refused_with_its_name_and_value(limited, limit, path, body):
    content = json.dumps(body) if isinstance(body, dict) else body
    response = limited.client.request("GET" if body is None else "POST", path, content=content)
    assert_refused(response.status_code, response.json(), limit)


def test_a_long_id_in_a_file_is_a_bad_line_that_names_the_limit(limited):
    response = limited.client.post("/v1/matrices", content=b"row,column,value\n" + b"x" * 17 + b",b,1\n")
    assert_refused(response.status_code, response.json(), "max_id_bytes", 422)
    assert response.json()["line"] == 2


SIZED = pytest.mark.parametrize(
    ("limit", "path"),
    [
        ("max_upload_bytes", "/v1/matrices"),
        ("max_upload_bytes", "/v1/matrices/model/entries"),
        ("max_upload_bytes", "/v1/models/other/import"),
        ("max_body_bytes", PREDICT),
        ("max_body_bytes", "/v1/matrices/model/train"),
    ],
)


@SIZED
def test_a_declared_terabyte_is_refused_before_any_of_it_is_sent(limited, limit, path):
    assert_refused(*answer_to(begin_post(limited, path, 10**12)), limit)


@SIZED
def test_a_body_with_no_end_is_cut_off(limited, limit, path):
    response = limited.client.post(path, content=iter(lambda: LINES, None))
    assert_refused(response.status_code, response.json(), limit)


def test_headers_with_no_end_are_cut_off(limited):
    with socket.create_connection(("127.0.0.1", limited.port), timeout=30) as connection:
        connection.sendall(b"GET /health/live HTTP/1.1\r\nX-Long: ")
        with pytest.raises(ConnectionError):
            for _ in range(100):
                connection.sendall(b"x" * 1024**2)
        assert b"headers are over" in connection.recv(4096)


def test_a_silent_upload_holds_its_place_only_until_it_is_dropped(limited):
    silent = begin_post(limited, "/v1/matrices?name=silent", 1000)
    limited.client.get("/health/live")
    crowded = limited.client.post("/v1/matrices?name=next", content=b"a,b,1\n")
    assert_refused(crowded.status_code, crowded.json(), "max_concurrent_uploads", 429)
    assert int(crowded.headers["retry-after"]) > 0
    assert_refused(*answer_to(silent), "max_upload_silence_seconds", 408)
    upload(limited.client, "next")
    assert [matrix["name"] for matrix in limited.client.get("/v1/matrices").json()["items"]] == [
        "model",
        "next",
    ]


def test_the_queue_and_the_waiting_polls_are_bounded(limited):
    *queued, refused = [limited.client.post("/v1/matrices/model/train") for _ in range(3)]
    assert_refused(refused.status_code, refused.json(), "max_queued_jobs", 429)
    job = queued[0].headers["location"]
    with ThreadPoolExecutor(2) as pool:
        polls = as_completed([pool.submit(limited.client.get, job, params={"wait": 20}) for _ in range(2)])
        first = next(polls).result()
        assert_refused(first.status_code, first.json(), "max_waiting_polls", 429)
        for response in queued:
            limited.client.post(f"{response.headers['location']}/cancel")
        assert next(polls).result().json()["state"] == "cancelled"


def test_work_that_would_not_fit_in_memory_is_refused_before_it_starts(sqlite_url, start_app):
    client = start_app(sqlite_url, job_workers=0, max_memory_bytes="512MiB").client
    upload(client, "wide", [[number, number, 1.0] for number in range(100_000)])
    refused = client.post("/v1/matrices/wide/train", json={"factors": 512})
    assert (refused.status_code, refused.json().get("limit")) == (413, "A2BAS_MAX_MEMORY_BYTES")
    assert client.get("/v1/jobs").json()["items"] == []
